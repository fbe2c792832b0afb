"""One limit-state function, with what the runtime must know about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise
from typing import Any

from .. import checks
from ..errors import InputError
from .solver import as_solver


@dataclass(frozen=True)
class Level:
    """One limit-state function g. Failure is ``g <= 0``.

    Args:
        function: Gets a batch (N, dim), or one keyword argument per named input, and returns (N,).
            If the problem has limits, it returns a dict of named outputs instead, each (N,) or (N,
            K).
        dim: How many of the leading inputs it uses; by default all. A field counts as one input.
        cost: Relative cost of one solve; measured where omitted.
        vectorized: If false, the function gets one point and returns one number.
        resources: Dask resources that each solve holds, such as ``{"cores": 4}``.
        version: A label that stands for the function's code in a store. While it stays the same, an
            edit keeps the stored solves: it is your word that the edit changed no value. It
            never stands for parameters, such as the arguments of a `functools.partial`, for
            numbers that the function captures, or for the value that a sweep or design varies.
        size: The size of the mesh's elements, or of the time step, in any unit. With sizes for
            three levels, a result also gives the mesh error.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    dim: int | None = None
    cost: float | None = None
    vectorized: bool = True
    resources: Mapping[str, float] | None = None
    version: str | None = None
    size: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a limit state must be a function, not {self.function!r}")
        if self.version is not None and not (isinstance(self.version, str) and self.version):
            raise InputError(f"version must be text, such as '1', not {self.version!r}")
        solver = as_solver(self.function)
        checked: dict[str, object] = {
            "resources": checked_resources(self.resources) or solver.resources,
            "vectorized": checks.flag("vectorized", self.vectorized) and solver.takes_batches,
        }
        if self.dim is not None:
            checked["dim"] = checks.whole("dim", self.dim, high=checks.MAX_DIMENSION)
        if self.cost is not None:
            checked["cost"] = checks.number("cost", self.cost, above=0)
        if self.size is not None:
            checked["size"] = checks.number("size", self.size, above=0)
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def checked_resources(resources: object) -> dict[str, float] | None:
    if resources is None:
        return None
    if not isinstance(resources, Mapping) or not all(isinstance(key, str) for key in resources):
        raise InputError(f"resources must be a dict such as {{'cores': 4}}, not {resources!r}")
    amounts = {key: checks.number(f"resource {key!r}", n, above=0) for key, n in resources.items()}
    return amounts or None


def largest_needs(needs: Sequence[Mapping[str, float] | None]) -> dict[str, float]:
    """The least resources that meet each of these needs."""
    largest: dict[str, float] = {}
    for need in needs:
        for name, amount in (need or {}).items():
            largest[name] = max(amount, largest.get(name, 0))
    return largest


def as_levels(levels: Any) -> tuple[Level, ...]:
    """A function, a `Level` or a list of them, as a hierarchy."""
    listed = levels if isinstance(levels, list | tuple) else [levels]
    if not listed:
        raise InputError("the list of levels is empty: give at least one limit-state function")
    hierarchy = tuple(level if isinstance(level, Level) else Level(level) for level in listed)
    sizes = [level.size for level in hierarchy if level.size]
    if sizes and hierarchy[-1].size is None:
        raise InputError("coarser levels have a size, but the finest has none. Give it one too.")
    if any(fine >= coarse for coarse, fine in pairwise(sizes)):
        raise InputError(
            f"the levels' sizes must fall from coarse to fine, but they are {sizes}. A size is "
            "that of an element, such as 1/16, and not a number of elements."
        )
    return hierarchy


def sized_levels(levels: Sequence[Level]) -> list[int]:
    """The three finest levels that have a size, which give the mesh error. Or none."""
    sized = [index for index, level in enumerate(levels) if level.size]
    return sized[-3:] if len(sized) >= 3 else []
