"""A reliability problem: a hierarchy of limit states over uncertain inputs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import Array, Indices
from ..errors import InputError, SolveError
from ..inputs.dependence.families import Copula
from ..inputs.fields.omitted import OmittedVariance, UntruncatedInputs, omitted_by_default
from ..inputs.transform import inputs_for
from .calls import Caller, Solved, in_parts
from .level import Level, as_levels
from .signatures import check_signature

LimitState = Callable[..., Any] | Level

_BATCH_NUMBERS = 2**24
"""The most numbers that a function gets at once: a field on a fine mesh is large."""


class Problem:
    """The event ``g(inputs) <= 0``, with g known at one or more levels of accuracy.

    levels: a function, a `Level`, or a list of them from coarse to fine.
    inputs: a number of standard normals or a list of distributions, and g gets an array; or a
        dict of named distributions and random fields, and g gets keyword arguments. A number in
        place of a distribution is a constant.
    correlation: Pearson correlations of the distributions, as a matrix in their order or as
        ``{("R", "S"): 0.3}``.
    copula: copulas for groups of inputs, as ``{("a", "b"): copulas.gumbel(tau=0.5)}``.
    """

    recipe: dict[str, Any] | None = None
    """How to build a built-in problem again; None for any other."""

    def __init__(
        self,
        levels: LimitState | Sequence[LimitState],
        inputs: int | Sequence[Any] | Mapping[str, Any],
        *,
        correlation: ArrayLike | Mapping[tuple[str, str], float] | None = None,
        copula: Mapping[tuple[str, ...], Copula] | None = None,
        name: str | None = None,
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r}")
        self.name = name
        self.levels = as_levels(levels)
        self._inputs = inputs_for(inputs, correlation, [level.dim for level in self.levels], copula)
        for index, count in enumerate(self._inputs.counts):
            names = self._inputs.names[:count] if self._inputs.named else None
            check_signature(self.levels[index].function, names, self._title(index))

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, levels={len(self.levels)}, dim={self.dim})"

    @property
    def dims(self) -> tuple[int, ...]:
        """How many leading standard normals each level reads."""
        return self._inputs.dims

    @property
    def dim(self) -> int:
        return self.dims[-1]

    @property
    def coordinates(self) -> dict[str, Indices]:
        """Which standard normals belong to each input: none for a constant, many for a field."""
        return self._inputs.coordinates

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the inputs that are random fields."""
        return tuple(name for name in self._inputs.fields if name in self.coordinates)

    @property
    def normal_factor(self) -> Array | None:
        """The Cholesky factor that correlates the random scalars' normals, in their order."""
        if self._inputs.factor is None:
            return None
        count = sum(len(own) for name, own in self.coordinates.items() if name not in self.fields)
        return self._inputs.factor[:count, :count]

    def evaluate(self, u: ArrayLike, level: int = -1) -> Array:
        """g (N,) at standard normal points (N, n). `level` indexes like a list."""
        index = self._index(level)
        points = self._points(u, index)
        values, failures = self.solve(points, index)
        if failures:
            row = min(failures)
            raise SolveError(
                f"{self._title(index)} gave no value at {len(failures)} of {len(values)} points. "
                f"The first is row {row}, with {self.describe(points[row], index)}: {failures[row]}"
            )
        return values

    def solve(self, u: ArrayLike, level: int = -1) -> Solved:
        """Like `evaluate`, but a failed solve gives NaN, and its message under its row."""
        index = self._index(level)
        arguments = partial(self._inputs.arguments, level=index)
        caller = Caller(self.levels[index], arguments, self._title(index))
        rows = max(1, _BATCH_NUMBERS // self._inputs.numbers(index))
        return in_parts(caller.solve, self._points(u, index), rows)

    def physical(
        self, u: ArrayLike, level: int = -1, *, only: Collection[str] | None = None
    ) -> dict[str, Array]:
        """A level's inputs at points (N, n), by name: (N,), or (N, points) for a field."""
        index = self._index(level)
        names = self._inputs.names[: self._inputs.counts[index]]
        if only is not None:
            for name in set(only).difference(self.coordinates):
                raise InputError(f"there is no input {name!r}. {checks.suggestion(name, names)}")
            names = list(filter(set(only).__contains__, names))
        return self._inputs.physical(self._points(u, index), names, index)

    def describe(self, point: Array, level: int = -1) -> str:
        """One standard normal point (n,) in physical units, short enough for a message."""
        values = self.physical(point[None], level)
        shown = [
            f"{name} = {x[0]:.9g}" if x.ndim == 1 else f"{name} from {x.min():.6g} to {x.max():.6g}"
            for name, x in list(values.items())[:12]
        ]
        more = len(values) - len(shown)
        return ", ".join(shown) + (f" and {more} more" if more else "")

    def identity(self, level: int) -> object:
        """All that decides a level's values, for the cache to fingerprint."""
        index = self._index(level)
        chosen = self.levels[index]
        return chosen.function, chosen.vectorized, self._inputs.identity(index)

    def _index(self, level: int) -> int:
        count = len(self.levels)
        return checks.whole("level", level, low=-count, high=count - 1) % count

    def _title(self, index: int) -> str:
        return "the limit state" + (f" of level {index}" if len(self.levels) > 1 else "")

    def _points(self, u: ArrayLike, index: int) -> Array:
        try:
            points = np.asarray(u, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"points must be an array of numbers (N, n): {error}") from None
        low, high = self.dims[index], self._inputs.width
        if points.ndim != 2 or not low <= points.shape[1] <= high:
            wanted = f"(N, {low})" if low == high else f"(N, n) with n from {low} to {high}"
            raise InputError(f"points must have shape {wanted}, not {points.shape}")
        if not np.isfinite(points).all():
            raise InputError("points must be finite, but they hold NaN or infinity")
        return points


def untruncated(problem: Problem) -> tuple[Problem, dict[str, OmittedVariance]] | None:
    """The problem with the variance put back that the default share left out, and that variance.

    Its finest level reads more coordinates, after those of `problem`. Where they are 0, it gives
    the same values. None if the user chose the truncation of every field.
    """
    inputs: Any = problem._inputs
    omitted = omitted_by_default({name: inputs.fields[name] for name in problem.fields})
    if not omitted:
        return None
    whole: Any = copy(problem)
    whole._inputs = UntruncatedInputs(inputs, omitted)
    return whole, omitted
