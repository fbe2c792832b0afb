"""What counts as failure, stated on a solver's outputs. Limits run in the driver and cost nothing.

A limit is a tree. Its leaves give *margins*, each of which fails at 0 or less.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import Array
from ..errors import InputError, MlsisError
from .outputs import checked_entries
from .signatures import Signature, signature_of

Values = Mapping[str, Array]
"""Outputs or inputs by name, each (N,) or (N, K)."""

_SHAPES = "A limit gets a batch: each number as (N,), and each vector as (N, K)."


class Limit(ABC):
    """A condition of failure. `above`, `below`, `series` and `parallel` make one."""

    @abstractmethod
    def leaves(self) -> list["Leaf"]: ...

    @abstractmethod
    def combine(self, least: Iterator[Array]) -> Array:
        """This limit's margin (N,), from the least margin (N,) of each of its leaves in turn."""


class Leaf(Limit):
    def leaves(self) -> list["Leaf"]:
        return [self]

    def combine(self, least: Iterator[Array]) -> Array:
        return next(least)

    @abstractmethod
    def reads(self, inputs: Sequence[str], who: str) -> list[str]:
        """Those of the `inputs` that it names."""

    @abstractmethod
    def check(self, outputs: Collection[str], inputs: Collection[str], who: str) -> None:
        """Refuse a name that it needs, and that is not among these."""

    @abstractmethod
    def margins(self, outputs: Values, inputs: Values, who: str) -> Array:
        """(N, K)."""


@dataclass(frozen=True)
class Bound(Leaf):
    output: str
    limit: float | tuple[float, ...] | str
    above: bool
    magnitude: bool = False

    def __repr__(self) -> str:
        options = ", magnitude=True" if self.magnitude else ""
        return f"{'above' if self.above else 'below'}({self.output!r}, {self.limit!r}{options})"

    def reads(self, inputs: Sequence[str], who: str) -> list[str]:
        if not isinstance(self.limit, str):
            return []
        if self.limit not in inputs:
            raise InputError(
                f"{who} compares {self.output!r} with {self.limit!r}, which is not one of the "
                f"inputs. {checks.suggestion(self.limit, inputs)}"
            )
        return [self.limit]

    def check(self, outputs: Collection[str], inputs: Collection[str], who: str) -> None:
        if self.output not in outputs:
            raise InputError(
                f"{who} is on {self.output!r}, which is not one of the solver's outputs. "
                + checks.suggestion(self.output, outputs)
            )

    def margins(self, outputs: Values, inputs: Values, who: str) -> Array:
        self.check(outputs, inputs, who)
        value = _as_rows(outputs[self.output])
        limit: Any = _as_rows(inputs[self.limit]) if isinstance(self.limit, str) else self.limit
        if not isinstance(limit, float) and np.shape(limit)[-1] not in (1, value.shape[1]):
            raise InputError(
                f"{who} has {np.shape(limit)[-1]} values, but the output {self.output!r} has "
                f"{value.shape[1]}. Give one number, or one for each entry."
            )
        value = abs(value) if self.magnitude else value
        return limit - value if self.above else value - limit


@dataclass(frozen=True)
class Formula(Leaf):
    """A user's function of outputs and inputs."""

    function: Callable[..., Any]

    @cached_property
    def signature(self) -> Signature:
        return signature_of(self.function)

    def __mlsis_identity__(self) -> object:
        return self.function

    def reads(self, inputs: Sequence[str], who: str) -> list[str]:
        if not self.signature.names and not self.signature.open:
            raise InputError(f"{who} must take outputs and inputs by name, but it takes nothing")
        return [name for name in self.signature.names if name in inputs]

    def check(self, outputs: Collection[str], inputs: Collection[str], who: str) -> None:
        known = [*outputs, *inputs]
        for name in self.signature.required:
            if name not in known:
                raise InputError(
                    f"{who} needs {name!r}, which is neither an output of the solver nor an "
                    f"input. {checks.suggestion(name, known)}"
                )

    def margins(self, outputs: Values, inputs: Values, who: str) -> Array:
        self.check(outputs, inputs, who)
        given = {name: x for name, x in {**outputs, **inputs}.items() if self.signature.takes(name)}
        for name in given.keys() & outputs.keys() & inputs.keys():
            raise InputError(f"{who} takes {name!r}, which is both an output and an input")
        count = len(next(iter(outputs.values())))
        # With as many points as entries, a mix-up of the two axes would go unseen.
        if count > 1 and any(x.shape[1:] == (count,) for x in given.values()):
            parts = [self._call(given, 0, 1, who), self._call(given, 1, count, who)]
        else:
            parts = [self._call(given, 0, count, who)]
        width = parts[-1].shape[1]
        if 1 < width == len(parts[-1]) or len(parts) > 1:
            alone = self._call(given, 0, 1, who).shape[1]
            if alone != width:
                raise InputError(
                    f"{who} gives {alone} margins for one point alone, but {width} for each point "
                    f"of a batch. {_SHAPES} Write x[:, None] to combine a number with a vector."
                )
        return parts[0] if len(parts) == 1 else np.vstack(parts)

    def _call(self, given: Values, start: int, stop: int, who: str) -> Array:
        try:
            # It gets copies, since it may write into its arguments.
            margins = self.function(**{name: x[start:stop].copy() for name, x in given.items()})
        except MlsisError:
            raise
        except Exception as error:
            raise InputError(f"{who} raised {type(error).__name__}: {error}\n{_SHAPES}") from error
        return _as_rows(checked_entries(margins, stop - start, who, _SHAPES))


@dataclass(frozen=True)
class Combined(Limit):
    kind: str
    """Either "series" or "parallel"."""
    parts: tuple[Limit, ...]

    def leaves(self) -> list[Leaf]:
        return [leaf for part in self.parts for leaf in part.leaves()]

    def combine(self, least: Iterator[Array]) -> Array:
        pick = np.minimum if self.kind == "series" else np.maximum
        return reduce(pick, [part.combine(least) for part in self.parts])


@dataclass(frozen=True)
class Limits:
    """Limits by name. The problem fails where any of them does."""

    named: Mapping[str, Limit]

    @property
    def leaves(self) -> list[tuple[str, Leaf]]:
        """Each leaf, after what a message calls it."""
        named = self.named.items()
        return [(f"the limit {name!r}", leaf) for name, limit in named for leaf in limit.leaves()]

    def __mlsis_identity__(self) -> object:
        return list(self.named.values())

    def margins(self, outputs: Values, inputs: Values) -> list[Array]:
        """(N, K) for each leaf."""
        with np.errstate(invalid="ignore"):
            return [leaf.margins(outputs, inputs, who) for who, leaf in self.leaves]

    def each(self, margins: Sequence[Array]) -> list[Array]:
        """The margin (N,) of each named limit."""
        least = (x[:, 0] if x.shape[1] == 1 else x.min(axis=1) for x in margins)
        return [limit.combine(least) for limit in self.named.values()]

    def g(self, margins: Sequence[Array]) -> Array:
        return reduce(np.minimum, self.each(margins))

    def why_nan(self, margins: Sequence[Array], row: int) -> str:
        gaps = [np.isnan(x[row]).any() for x in margins]
        return f"{self.leaves[gaps.index(True)][0]} gave NaN for the solver's outputs"


def above(output: str, limit: ArrayLike | str, *, magnitude: bool = False) -> Bound:
    """A limit that fails where any entry of the output is at or above a value.

    Args:
        output: The name of one of the solver's outputs.
        limit: A number, one number for each entry, or the name of an input.
        magnitude: Whether to compare the output's absolute value.
    """
    return _bound(output, limit, magnitude, above=True)


def below(output: str, limit: ArrayLike | str, *, magnitude: bool = False) -> Bound:
    """A limit that fails where any entry of the output is at or below a value.

    Args:
        output: The name of one of the solver's outputs.
        limit: A number, one number for each entry, or the name of an input.
        magnitude: Whether to compare the output's absolute value.
    """
    return _bound(output, limit, magnitude, above=False)


def _bound(output: object, limit: Any, magnitude: bool, *, above: bool) -> Bound:
    if not isinstance(output, str) or not output:
        raise InputError(f"a limit begins with the name of an output, not {output!r:.80}")
    checks.flag("magnitude", magnitude)
    if isinstance(limit, str):
        return Bound(output, limit, above, magnitude)
    limit = limit.tolist() if hasattr(limit, "tolist") else limit
    is_vector = isinstance(limit, list | tuple) and len(limit) > 0
    name = f"the limit on {output!r}"
    numbers = tuple(checks.number(name, x) for x in (limit if is_vector else [limit]))
    if magnitude and min(numbers) < 0:
        raise InputError(f"{name} is {min(numbers):g}, but a magnitude is never negative")
    return Bound(output, numbers if is_vector else numbers[0], above, magnitude)


def _as_rows(values: Array) -> Array:
    return values[:, None] if values.ndim == 1 else values
