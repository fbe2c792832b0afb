"""A model that UM-Bridge servers solve.

The protocol is a few JSON requests. They are made here because the reference client has no time
limit and no retries, and loses the server's message.
"""

import json
import os
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from itertools import count
from typing import Any, Self
from urllib.parse import quote, urlsplit

import numpy as np

from .. import checks
from ..definition.faults import fault_of_program, machine_fault
from ..definition.signatures import Signature
from ..errors import ClusterError, InputError, SolveError
from .outside import VALUE, OutsideSolver
from .positions import fits, identity_of, pick, position_of

_ANSWER_SECONDS = 30
"""Allowed for connecting and for the list of models, which even a busy server gives at once."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30
"""Seconds between attempts: short for a dropped connection, and doubling for a restart."""
_NOT_FINITE = re.compile(r"(?<=[-\[ ,])(nan|inf)(?=[\],])")
_AS_JSON = {"nan": "NaN", "inf": "Infinity"}
_next_server = count(os.getpid())  # Each process starts at another server.

_Vectors = list[list[float | None]]


class _Unreachable(Exception):
    """The server did not begin the solve."""


class _ServerError(Exception):
    """The server failed on the point, perhaps only this once."""


class UMBridge(OutsideSolver):
    """One level of a model on UM-Bridge servers.

    The inputs are sent in their order, split into the vectors that the model asks for.

    Args:
        url: A server's address, or a list of servers of the same model, which take turns.
        name: The model's name on the server.
        config: Sent with each request; it selects the level, as in ``{"level": 2}``.
        inputs: The names of the inputs to send, in the model's order. By default all are sent but
            those that a limit reads.
        output: Which of the model's output numbers is the value, counted from 0 through all its
            vectors. Needed only if there are several.
        outputs: Several values from one solve, for the problem's `limits`, as ``{name: position}``
            or, for a vector, ``{name: slice(start, stop)}``.
        fails_above, fails_below: The value's limit, as a number or the name of an input, which is
            then not sent. With neither, the value is g.
        timeout: Seconds to wait for a solve, including any wait in a load balancer's queue.
        retries: Further attempts after a lost connection or a server error.
        version: A label that stands for the model in the cache, in place of the servers' addresses.
    """

    def __init__(
        self,
        url: str | Sequence[str],
        name: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        inputs: Sequence[str] | None = None,
        output: int | None = None,
        outputs: Mapping[str, int | slice] | None = None,
        fails_above: float | str | None = None,
        fails_below: float | str | None = None,
        timeout: float | None = None,
        retries: int = 3,
        version: str | None = None,
    ) -> None:
        urls = url if isinstance(url, list | tuple) and url else [url]
        self._urls = [_checked_url(each) for each in urls]
        if not isinstance(name, str) or not isinstance(version, str | None):
            raise InputError(f"name and version must be text, not {name!r} and {version!r}")
        self._request = {"name": name, "config": _as_json(config)}
        self._output = None if output is None else checks.whole("output", output, low=0)
        self._inputs = _checked_names(inputs)
        single = {"output": output, "fails_above": fails_above, "fails_below": fails_below}
        super().__init__(outputs, position_of, self._output or 0, **single)
        self._timeout = None if timeout is None else checks.number("timeout", timeout, 0, 1e9)
        self._retries = checks.whole("retries", retries, low=0, high=100)
        self.version = version
        self._sizes: list[int] | None = None
        self._output_sizes: list[int] | None = None

    def __repr__(self) -> str:
        return f"UMBridge({self._urls}, {self._request['name']!r})"

    def in_words(self) -> tuple[str, Mapping[str, Any]]:
        request: Any = self._request
        return f"the UM-Bridge model {request['name']} at {self._urls[0]}", request["config"]

    def _launch(self, point: Any, readers: Sequence[Self], timeout: float | None) -> list[Any]:
        inputs = point if isinstance(point, dict) else {}
        names = self._inputs or [name for name in inputs if name not in self._threshold_names]
        sent = [inputs[name] for name in names] if inputs else [point]
        url, vectors = self._solve_with_retries(np.hstack(sent, dtype=float), names, timeout)
        return [reader._outputs_in(vectors, url) for reader in readers]

    def input_signature(self) -> Signature:
        names = (*self._inputs, *self._threshold_names)
        return Signature(names, names, open=not self._inputs, array=not names)

    def __mlsis_identity__(self) -> object:
        named = sorted((name, identity_of(place)) for name, place in self._outputs.items())
        chosen = named if self._named else self._output
        model = self.version or sorted(self._urls)
        return model, self._request, chosen, self._threshold_identity, *self._inputs

    def fixed_values(self) -> Any:
        return self._request["config"]

    def launch_key(self) -> object:
        return sorted(self._urls), json.dumps(self._request, sort_keys=True), self._inputs

    def _solve_with_retries(
        self, point: np.ndarray, names: Sequence[str], timeout: float | None
    ) -> tuple[str, _Vectors]:
        """The server that answered, and its output."""
        first, servers = next(_next_server), len(self._urls)
        unreachable: dict[str, str] = {}
        faults: list[str] = []
        # A server that is down uses up no retry while there is another to try.
        for attempt in range(servers * (self._retries + 1)):
            if attempt and attempt % servers == 0:
                time.sleep(min(_FIRST_PAUSE * 2 ** (attempt // servers - 1), _LONGEST_PAUSE))
            url = self._urls[(first + attempt) % servers]
            try:
                return url, self._solve(url, point, names, timeout)
            except _Unreachable as error:
                unreachable[url] = f"{url}: {error}"
            except _ServerError as error:
                unreachable.pop(url, None)
                faults.append(f"the UM-Bridge server {url} {error}")
                if len(faults) > self._retries:
                    break
        # A server that broke off and has been gone since may have reached its wall time.
        if len(unreachable) < len(set(self._urls)):
            if fault_of_program(None, faults[-1]):
                raise machine_fault(faults[-1])
            raise SolveError(f"{faults[-1]} (attempts: {len(faults)})")
        raise ClusterError(
            f"no UM-Bridge server could be reached in {self._retries + 1} attempts: "
            f"{'; '.join(unreachable.values())}. Is it running, and open to the workers?"
        )

    def _solve(
        self, url: str, point: np.ndarray, names: Sequence[str], timeout: float | None
    ) -> _Vectors:
        sizes = self._sizes = self._sizes or self._input_sizes(url)
        if sum(sizes) != len(point):
            advice = (
                f", from {', '.join(names):.200}. An input that a limit reads is not sent, unless "
                "the option inputs lists all those to send."
            )
            raise InputError(
                f"the UM-Bridge model {self._request['name']!r} takes vectors of sizes {sizes}, "
                f"but the inputs are {len(point)} numbers{advice if names else ''}"
            )
        vectors = [part.tolist() for part in np.split(point, np.cumsum(sizes)[:-1])]
        answer = _ask(url, "Evaluate", self._request | {"input": vectors}, timeout)
        try:
            return [[None if y is None else float(y) for y in ys] for ys in answer["output"]]
        except (KeyError, TypeError, ValueError):
            raise _ServerError(f"sent no output: {answer!r:.300}") from None

    def _outputs_in(self, vectors: _Vectors, url: str) -> dict[str, Any]:
        numbers = [number for vector in vectors for number in vector]
        gives = f"the UM-Bridge model {self._request['name']!r} gives {len(numbers)} numbers"
        returned = f"the UM-Bridge server {url} returned"
        if not self._named:
            position = self._output or 0
            if len(numbers) <= position or (self._output is None and len(numbers) > 1):
                raise InputError(
                    f"{gives}. Set output to the position of the one to use, counted from 0."
                )
            return {VALUE: pick(numbers, position, returned)}
        for name, place in self._outputs.items():
            if not fits(place, len(numbers)):
                raise InputError(
                    f"{gives}, too few for the output {name!r} at {place}. Positions count from 0."
                )
        # If a vector changed its length, the positions after it would mean other quantities.
        sizes = [len(vector) for vector in vectors]
        self._output_sizes = self._output_sizes or sizes
        if sizes != self._output_sizes:
            raise InputError(
                f"{returned} vectors of sizes {sizes}, but {self._output_sizes} in an earlier "
                "solve. The outputs need the same sizes in every solve of a level."
            )
        return {
            name: pick(numbers, place, f"for the output {name!r}, {returned}")
            for name, place in self._outputs.items()
        }

    def _input_sizes(self, url: str) -> list[int]:
        try:
            models = list(map(str, _ask(url, "Info", None, _ANSWER_SECONDS)["models"]))
            if self._request["name"] not in models:
                advice = checks.suggestion(self._request["name"], models)
                raise InputError(f"{url} has no model {self._request['name']!r}. {advice}")
            # A load balancer starts a queue job to answer this, just as it does for a solve.
            seconds = self._timeout and max(self._timeout, _ANSWER_SECONDS)
            answer = _ask(url, "InputSizes", self._request, seconds)
            return [checks.whole("an input size", size, low=0) for size in answer["inputSizes"]]
        except (_ServerError, SolveError) as error:
            raise _Unreachable(f"asked for the model's input sizes, it {error}") from None
        except (KeyError, TypeError):
            raise InputError(f"{url} does not answer as a UM-Bridge server does") from None


def _ask(url: str, action: str, request: object, timeout: float | None) -> Any:
    address = urlsplit(url)
    kind = HTTPSConnection if address.scheme == "https" else HTTPConnection
    with closing(kind(address.netloc, timeout=_ANSWER_SECONDS)) as connection:
        try:
            connection.connect()
        except OSError as error:
            raise _Unreachable(error) from None
        connection.sock.settimeout(timeout)
        try:
            connection.request(
                "GET" if request is None else "POST",
                f"{quote(address.path, safe='/%')}/{action}",
                None if request is None else json.dumps(request).encode(),
                {"Content-Type": "application/json"},
            )
            response = connection.getresponse()
            text = response.read(checks.MAX_FILE_BYTES).decode(errors="replace")
        except TimeoutError:
            # The server is still at work on this request, so a retry would only queue behind it.
            after = f" after {timeout:g} s" if timeout else ""
            raise SolveError(f"the UM-Bridge server {url} timed out{after}") from None
        except (OSError, HTTPException) as error:
            raise _ServerError(f"broke the connection: {error!r}") from None
    # The C++ server sends an exception's text in this header, with an empty body.
    words = f"{response.getheader('EXCEPTION_WHAT', '')} {text[:2000]}".split()
    said = f"answered {action} with status {response.status}: {' '.join(words)[:500]}"
    if response.status in (429, 502, 503):
        raise _Unreachable(f"it {said}")
    if response.status >= 500:
        raise _ServerError(said)
    if response.status != 200:
        raise InputError(f"the UM-Bridge server {url} {said}")
    try:
        # The reference server writes nan and inf as Python does, which is not JSON.
        return json.loads(_NOT_FINITE.sub(lambda word: _AS_JSON[word[0]], text))
    except ValueError:
        raise _ServerError(said) from None


def _checked_url(url: object) -> str:
    try:
        address = urlsplit(url if isinstance(url, str) else "")
        valid = address.scheme in ("http", "https") and address.hostname and address.port != 0
    except ValueError:
        valid = False
    if not valid or address.query or address.fragment or set(address.netloc) & set("@ "):
        raise InputError(f"a UM-Bridge address looks like 'http://localhost:4242', not {url!r}")
    return address.geturl().rstrip("/")


def _checked_names(inputs: object) -> tuple[str, ...]:
    if inputs is None:
        return ()
    names = tuple(inputs) if isinstance(inputs, list | tuple) else ()
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"inputs must be a list of the names of inputs, not {inputs!r:.80}")
    return names


def _as_json(config: object) -> dict[str, Any]:
    """A copy made of JSON's own types."""
    if not isinstance(config, Mapping | None):
        raise InputError(f"config must be a dict such as {{'level': 2}}, not {config!r}")
    try:
        return json.loads(json.dumps(dict(config or {}), default=lambda item: item.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"config must hold only what JSON can: {config!r}") from None
