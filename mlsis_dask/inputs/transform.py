"""The map from independent standard normals to a problem's inputs in physical units.

Coordinates are handed out level by level: first the scalars that a level is the first to use,
then each field's new modes. So every level reads a leading part of a point, and a coarse and a
fine level see the same realisation.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np

from .. import checks
from ..arrays import Array, Indices
from ..errors import InputError
from .dependence.groups import Group, copula_groups, pearson_group
from .marginals import Marginal, marginal
from .measured.fitting import measured_among
from .nataf import normal_factor, pearson_matrix

Arguments = Array | dict[str, Array]
"""Inputs in physical units: (N, dim), or by name (N,) and (N, points). Some are int64."""


class StandardInputs:
    """Independent standard normals, which need no transform."""

    named = False
    fields: Collection[str] = ()
    factor = None

    def __init__(self, count: int, used: Sequence[int | None]) -> None:
        self.dims = self.counts = _counts(used, count)
        self.width = count

    @property
    def names(self) -> list[str]:
        return _numbered(self.dims[-1])

    @cached_property
    def coordinates(self) -> dict[str, Indices]:
        return dict(zip(self.names, np.arange(self.dims[-1])[:, None], strict=True))

    def arguments(self, u: Array, level: int) -> Array:
        return u[:, : self.dims[level]].copy()

    def physical(self, u: Array, names: list[str], level: int) -> dict[str, Array]:
        return {name: u[:, self.coordinates[name][0]].copy() for name in names}

    def numbers(self, level: int) -> int:
        return self.dims[level]

    def identity(self, level: int) -> object:
        return self.dims[level]


class PhysicalInputs:
    """Distributions, constants and random fields."""

    def __init__(
        self,
        given: Mapping[str, Any],
        named: bool,
        correlation: object,
        used: Sequence[int | None],
        copula: object,
    ) -> None:
        self.named = named
        self.counts = _counts(used, len(given))
        self.names = list(given)[: self.counts[-1]]
        self._constants: dict[str, float] = {}
        self._integers: dict[str, int] = {}
        self.fields: dict[str, Any] = {}
        self._marginals: dict[str, Marginal] = {}
        self._sort_by_kind(given)
        self.dims, self.coordinates = self._interleave(len(used))
        self.measured = measured_among({name: given[name] for name in self.names})
        self.width = self.dims[-1] + len(self._marginals.keys() - self.names)
        self.factor: Array | None = None
        self.groups: list[Group] = []
        self._link(list(given), correlation, copula)
        self._numbers: dict[int, int] = {}

    def _link(self, names: list[str], correlation: object, copula: object) -> None:
        barred = dict.fromkeys(self._constants, "is a constant")
        barred |= dict.fromkeys(self.fields, "is a random field")
        if correlation is not None:
            pearson = pearson_matrix(correlation, names, list(self._marginals))
            self.factor = normal_factor(pearson, self._marginals)
            if self.factor is not None:
                self.groups.append(pearson_group(self.factor, list(self._marginals)))
            named = self.groups[0].names if self.groups else []
            if isinstance(correlation, Mapping):
                named = [name for pair in correlation for name in pair]
            both = "is named in correlation too. State its dependence in only one of the two."
            barred = dict.fromkeys(named, both) | barred
        if copula is not None:
            self.groups += copula_groups(copula, names, barred)

    def _sort_by_kind(self, given: Mapping[str, Any]) -> None:
        seen: dict[int, Marginal] = {}
        for name, value in given.items():
            if isinstance(value, Real):
                self._constants[name] = checks.number(f"the constant {name!r}", value)
                if self.named and isinstance(value, Integral) and abs(int(value)) < 2**63:
                    self._integers[name] = int(value)
            elif hasattr(value, "modes_on"):
                if not self.named:
                    raise InputError("a random field needs a name: give the inputs as a dict")
                self.fields[name] = value
            else:
                if id(value) not in seen:
                    seen[id(value)] = marginal(name, value)
                self._marginals[name] = seen[id(value)]

    def _interleave(self, levels: int) -> tuple[tuple[int, ...], dict[str, Indices]]:
        coordinates = dict.fromkeys(self.names, np.empty(0, dtype=np.intp))
        dims, taken = [], 0
        for level in range(levels):
            names = self.names[: self.counts[level]]
            wanted = {name: 1 for name in names if name in self._marginals}
            for name in filter(self.fields.__contains__, names):
                try:
                    wanted[name] = self.fields[name].modes_on(level, levels)
                except InputError as error:
                    raise InputError(f"field {name!r}: {error}") from None
            for name, count in wanted.items():
                new = count - len(coordinates[name])
                coordinates[name] = np.append(coordinates[name], np.arange(taken, taken + new))
                taken += new
            dims.append(taken)
        if not dims[0]:
            raise InputError("all inputs are constants: at least one must be a distribution")
        checks.whole("the number of random variables", taken, high=checks.MAX_DIMENSION)
        return tuple(dims), coordinates

    def arguments(self, u: Array, level: int) -> Arguments:
        values = self.physical(u, self.names[: self.counts[level]], level)
        for name in self._integers.keys() & values.keys():
            values[name] = np.full(len(u), self._integers[name], dtype=np.int64)
        return values if self.named else np.column_stack(list(values.values()))

    def physical(self, u: Array, names: list[str], level: int) -> dict[str, Array]:
        values = self._scalars(u, level)
        for name in names:
            if name in self._constants:
                values[name] = np.full(len(u), self._constants[name])
            elif name in self.fields:
                values[name] = self.fields[name].realise(u[:, self._modes(name, level)], level)
        return {name: values[name] for name in names}

    def _scalars(self, u: Array, level: int) -> dict[str, Array]:
        names = [name for name in self.names[: self.counts[level]] if name in self._marginals]
        z = u.T[[self.coordinates[name][0] for name in names]]
        row_of = {name: row for row, name in enumerate(names)}
        for group in self.groups:
            if len(rows := [row_of[name] for name in group.names if name in row_of]) > 1:
                z[rows] = group.transform.scores(z[rows])
        alike: dict[Marginal, list[int]] = {}
        for row, name in enumerate(names):
            alike.setdefault(self._marginals[name], []).append(row)
        for law, rows in alike.items():
            z[rows] = law.physical(z[rows])
        return dict(zip(names, z, strict=True))

    def _modes(self, name: str, level: int) -> Indices:
        return self.coordinates[name][self.coordinates[name] < self.dims[level]]

    def numbers(self, level: int) -> int:
        """How many numbers the level's function gets for one point."""
        if level not in self._numbers:
            names = self.names[: self.counts[level]]
            one = self.physical(np.zeros((1, self.dims[level])), names, level)
            self._numbers[level] = sum(x.size for x in one.values())
        return self._numbers[level]

    def identity(self, level: int) -> object:
        names = self.names[: self.counts[level]]
        # 3 and 3.0 share their stored solves. Only an integer that a float would round is kept.
        rounded = {name: n for name, n in self._integers.items() if n != self._constants[name]}
        laws = self._constants | rounded | self._marginals
        laws |= {name: (field, level) for name, field in self.fields.items()}  # type: ignore[misc]
        scalars = sum(name in self._marginals for name in names)
        # The factor is rounded, since its last bits depend on the BLAS library.
        factor = None if self.factor is None else self.factor[:scalars, :scalars].round(12) + 0.0
        described = [(name, laws[name], self._modes(name, level).tolist()) for name in names]
        sizes = [(group, len(set(group.names) & set(names))) for group in self.groups]
        copulas = [group.identity(size) for group, size in sizes if group.copula and size > 1]
        return self.named, described, factor, *copulas


def inputs_for(
    inputs: Any, correlation: object, used: Sequence[int | None], copula: object = None
) -> StandardInputs | PhysicalInputs:
    """`used`: how many leading inputs each level takes, or None for all."""
    if isinstance(inputs, Real):
        count = checks.whole("the number of inputs", inputs, high=checks.MAX_DIMENSION)
        if correlation is None and copula is None:
            return StandardInputs(count, used)
        from .distributions import normal

        inputs = [normal(0, std=1)] * count
    if isinstance(inputs, str) or not isinstance(inputs, Mapping | Sequence | np.ndarray):
        raise InputError(
            "inputs must be a number of standard normals, a list of distributions or a dict of "
            f"named ones, not {inputs!r:.80}"
        )
    checks.whole("the number of inputs", len(inputs), high=checks.MAX_DIMENSION)
    if not isinstance(inputs, Mapping):
        numbered = dict(zip(_numbered(len(inputs)), inputs, strict=True))
        return PhysicalInputs(numbered, False, correlation, used, copula)
    for name in inputs:
        if not isinstance(name, str) or not name:
            raise InputError(f"an input's name must be text that is not empty, not {name!r}")
    return PhysicalInputs(inputs, True, correlation, used, copula)


def _numbered(count: int) -> list[str]:
    return [f"x{k + 1}" for k in range(count)]


def _counts(used: Sequence[int | None], available: int) -> tuple[int, ...]:
    counts = tuple(count or available for count in used)
    if max(counts) > available:
        raise InputError(f"a level has dim={max(counts)}, but there are only {available} inputs")
    if list(counts) != sorted(counts):
        raise InputError(
            f"the levels use {', '.join(map(str, counts))} inputs, but dim must not fall from one "
            "level to the next. List the levels from coarse to fine."
        )
    return counts
