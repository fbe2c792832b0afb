"""A reliability problem: a hierarchy of limit states over uncertain inputs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import Array, Indices
from ..errors import InputError, SolveError
from ..inputs.dependence.stated import Copula
from ..inputs.fields.omitted import OmittedVariance, UntruncatedInputs, omitted_by_default
from ..inputs.transform import inputs_for
from .level import Level, as_levels
from .limits import Limit, Limits
from .split import SplitLevel, split_level
from .systems import checked_limits

LimitState = Callable[..., Any] | Level


class Problem:
    """The event ``g(inputs) <= 0``, with g known at one or more levels of accuracy.

    Args:
        levels: A function, a `Level`, or a list of them from coarse to fine.
        inputs: A number of standard normals or a list of distributions, and g gets an array; or a
            dict of named distributions and random fields, and g gets keyword arguments. A number in
            place of a distribution is a constant.
        correlation: Pearson correlations of the distributions, as a matrix in their order or as
            ``{("R", "S"): 0.3}``.
        copula: Copulas for groups of inputs, as ``{("a", "b"): copulas.gumbel(tau=0.5)}``.
        limits: What counts as failure, by name: `above`, `below`, or a function of outputs and
            inputs that returns margins. The levels then return a dict of named outputs in place of
            g, and the problem fails where any limit does.
        name: The name that summaries, the dashboard and the report show.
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
        limits: Mapping[str, Limit | LimitState] | None = None,
        name: str | None = None,
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r}")
        self.name = name
        self.levels = as_levels(levels)
        self._inputs = inputs_for(inputs, correlation, [level.dim for level in self.levels], copula)
        self._limits = None if limits is None else checked_limits(limits)
        self._splits = [
            split_level(level, index, self._inputs, self._limits)
            for index, level in enumerate(self.levels)
        ]

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, levels={len(self.levels)}, dim={self.dim})"

    @property
    def dims(self) -> tuple[int, ...]:
        """How many leading standard normals each level reads."""
        return self._inputs.dims

    @property
    def dim(self) -> int:
        """How many standard normals the finest level reads."""
        return self.dims[-1]

    @property
    def coordinates(self) -> dict[str, Indices]:
        """Which standard normals belong to each input. A constant has none, and a field many."""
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
        """Solve in this process, and return g (N,). A failed solve raises `SolveError`.

        Args:
            u: Standard normal points (N, n).
            level: The level, as an index into a list from coarse to fine. By default the finest.
        """
        index = self._index(level)
        points = self._points(u, index)
        values, failures = self.solve(points, index)
        if failures:
            row, who = min(failures), self._splits[index].who
            raise SolveError(
                f"{who} gave no value at {len(failures)} of {len(values)} points. "
                f"The first is row {row}, with {self.describe(points[row], index)}: {failures[row]}"
            )
        return values

    def solve(self, u: ArrayLike, level: int = -1) -> tuple[Array, dict[int, str]]:
        """Like `evaluate`, but a failed solve gives NaN, and its message under its row."""
        split = self._splits[self._index(level)]
        points = self._points(u, split.index)
        each, failures = split.judged(points, split.solve(points))
        return each.min(axis=0), failures

    def physical(
        self, u: ArrayLike, level: int = -1, *, only: Collection[str] | None = None
    ) -> dict[str, Array]:
        """The inputs in physical units, by name: (N,), or (N, points) for a field.

        Args:
            u: Standard normal points (N, n).
            level: The level, as an index into a list from coarse to fine. By default the finest.
            only: The names of the inputs that are wanted. By default all that the level reads.
        """
        index = self._index(level)
        names = self._inputs.names_on(index)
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
        """All that decides a level's g at a standard normal point, to be fingerprinted."""
        index = self._index(level)
        chosen = self.levels[index]
        identity = chosen.function, chosen.vectorized, self._inputs.identity(index)
        return identity if self._limits is None else (*identity, self._limits)

    def _index(self, level: int) -> int:
        count = len(self.levels)
        return checks.whole("level", level, low=-count, high=count - 1) % count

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


def splits(problem: Problem) -> list[SplitLevel]:
    """Each level as a solver and the limits on its outputs."""
    return problem._splits


def limit_names(problem: Problem) -> list[str]:
    """The limits whose own probabilities a result gives: those stated, or a series' components."""
    named = problem._splits[-1].limits.named
    return list(named) if problem._limits or len(named) > 1 else []


def without_limits(problem: Problem) -> Problem:
    """What a worker needs. Limits run in the driver, so they may hold what cannot be sent."""
    bare = copy(problem)
    bare._limits = None
    bare._splits = [replace(split, limits=Limits({})) for split in problem._splits]
    return bare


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
    whole._splits = [replace(split, inputs=whole._inputs) for split in problem._splits]
    return whole, omitted
