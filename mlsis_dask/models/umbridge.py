"""A limit state that UM-Bridge servers solve.

The protocol is a few JSON requests. They are made here because the reference client has no time
limit and no retries, and loses the server's message.
"""

import json
import math
import os
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from itertools import count
from typing import Any
from urllib.parse import quote, urlsplit

import numpy as np

from .. import checks
from ..definition.level import Solver
from ..definition.signatures import Signature
from ..errors import ClusterError, InputError, SolveError
from .threshold import Threshold

_ANSWER_SECONDS = 30
"""Allowed for connecting and for the list of models, which even a busy server gives at once."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30
"""Seconds between attempts: short for a dropped connection, and doubling for a restart."""
_NOT_FINITE = re.compile(r"(?<=[-\[ ,])(nan|inf)(?=[\],])")
_AS_JSON = {"nan": "NaN", "inf": "Infinity"}
_next_server = count(os.getpid())  # Each process starts at another server.


class _Unreachable(Exception):
    """The server did not begin the solve."""


class _ServerError(Exception):
    """The server failed on the point, perhaps only this once."""


class UMBridge(Solver):
    """One level of a model on UM-Bridge servers.

    The inputs are sent in their order, split into the vectors that the model asks for.

    url: a server's address, or a list of servers of the same model, which take turns.
    name: the model's name on the server.
    config: sent with each request; it selects the level, as in ``{"level": 2}``.
    output: which of the model's output numbers is the value, counted from 0 through all its
        vectors. Needed only if there are several.
    fails_above, fails_below: the value's limit, as a number or the name of an input, which is
        then not sent. With neither, the value is g.
    timeout: seconds to wait for a solve, including any wait in a load balancer's queue.
    retries: further attempts after a lost connection or a server error.
    version: a label that stands for the model in the cache, in place of the servers' addresses.
    """

    def __init__(
        self,
        url: str | Sequence[str],
        name: str = "forward",
        *,
        config: Mapping[str, Any] | None = None,
        output: int | None = None,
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
        self._threshold = Threshold.of(fails_above, fails_below)
        self._timeout = None if timeout is None else checks.number("timeout", timeout, 0, 1e9)
        self._retries = checks.whole("retries", retries, low=0, high=100)
        self._version = version
        self._sizes: list[int] | None = None

    def __repr__(self) -> str:
        return f"UMBridge({self._urls}, {self._request['name']!r})"

    def __call__(self, x: Any = None, /, **inputs: Any) -> float:
        """g at one point, given as an array or by name."""
        sent = [value for name, value in inputs.items() if name not in self._threshold.names]
        point = np.hstack(sent if x is None else [x], dtype=float)
        return self._threshold.margin(self._solve_with_retries(point), inputs)

    def __mlsis_signature__(self) -> Signature:
        names = self._threshold.names
        return Signature(names, names, array=not names)

    def __mlsis_identity__(self) -> object:
        return self._version or sorted(self._urls), self._request, self._output, self._threshold

    def _solve_with_retries(self, point: np.ndarray) -> float:
        first, servers = next(_next_server), len(self._urls)
        unreachable, faults = {}, []
        # A server that is down uses up no retry while there is another to try.
        for attempt in range(servers * (self._retries + 1)):
            if attempt and attempt % servers == 0:
                time.sleep(min(_FIRST_PAUSE * 2 ** (attempt // servers - 1), _LONGEST_PAUSE))
            url = self._urls[(first + attempt) % servers]
            try:
                return self._solve(url, point)
            except _Unreachable as error:
                unreachable[url] = f"{url}: {error}"
            except _ServerError as error:
                faults.append(f"the UM-Bridge server {url} {error}")
                if len(faults) > self._retries:
                    break
        if faults:
            raise SolveError(f"{faults[-1]} (attempts: {len(faults)})")
        raise ClusterError(
            f"no UM-Bridge server could be reached in {self._retries + 1} attempts: "
            f"{'; '.join(unreachable.values())}. Is it running, and open to the workers?"
        )

    def _solve(self, url: str, point: np.ndarray) -> float:
        sizes = self._sizes = self._sizes or self._input_sizes(url)
        if sum(sizes) != len(point):
            raise InputError(
                f"the UM-Bridge model {self._request['name']!r} takes vectors of sizes {sizes}, "
                f"but the inputs are {len(point)} numbers"
            )
        vectors = [part.tolist() for part in np.split(point, np.cumsum(sizes)[:-1])]
        answer = _ask(url, "Evaluate", self._request | {"input": vectors}, self._timeout)
        try:
            values = [None if y is None else float(y) for ys in answer["output"] for y in ys]
        except (KeyError, TypeError, ValueError):
            raise _ServerError(f"sent no output: {answer!r:.300}") from None
        if len(values) <= (self._output or 0) or (self._output is None and len(values) > 1):
            raise InputError(
                f"the UM-Bridge model {self._request['name']!r} gives {len(values)} numbers. "
                "Set output to the position of the one to use, counted from 0."
            )
        value = values[self._output or 0]
        if value is None:
            raise SolveError(
                f"the UM-Bridge server {url} returned null, which C++ servers write for NaN and "
                "for infinity of either sign. If the value is infinite, let the model return a "
                "large number with its sign, such as 1e300."
            )
        if math.isnan(value):
            raise SolveError(f"the UM-Bridge server {url} returned NaN")
        return value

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


def _as_json(config: object) -> dict[str, Any]:
    """A copy made of JSON's own types."""
    if not isinstance(config, Mapping | None):
        raise InputError(f"config must be a dict such as {{'level': 2}}, not {config!r}")
    try:
        return json.loads(json.dumps(dict(config or {}), default=lambda item: item.tolist()))
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"config must hold only what JSON can: {config!r}") from None
