"""The map from independent standard normals to a problem's inputs in physical units.

Coordinates are handed out level by level: first the scalars that a level is the first to use,
then each field's new modes. So every level reads a leading part of a point, and a coarse and a
fine level see the same realisation.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from .. import checks
from ..arrays import Array, Indices, Mask
from ..errors import InputError
from .joint import JointLaw
from .measured.fitting import measured_among
from .summaries import TAIL, Summary, summary

Arguments = Array | dict[str, Array]
"""Inputs in physical units: (N, dim), or by name (N,) and (N, points). Some are int64."""


class StandardInputs:
    """Independent standard normals, which need no transform."""

    named = False
    fields: Mapping[str, Any] = {}
    measured: Mapping[str, Any] = {}
    stepped: Collection[str] = ()
    factor = joint = None

    def __init__(self, count: int, used: Sequence[int | None]) -> None:
        self.dims = self.counts = _counts(used, count)
        self.width = count
        self.constants: dict[str, float] = {}

    @property
    def names(self) -> list[str]:
        return _numbered(self.dims[-1])

    def names_on(self, level: int) -> list[str]:
        return _numbered(self.dims[level])

    @cached_property
    def coordinates(self) -> dict[str, Indices]:
        return dict(zip(self.names, np.arange(self.dims[-1])[:, None], strict=True))

    def arguments(self, u: Array, level: int) -> Array:
        return u[:, : self.dims[level]].copy()

    def physical(self, u: Array, names: Sequence[str], level: int) -> dict[str, Array]:
        return {name: u[:, self.coordinates[name][0]].copy() for name in names}

    def describe(self, name: str) -> str:
        return "normal"

    def dependence(self, name: str) -> str:
        return ""

    def summary(self, name: str) -> Summary:
        return 0.0, 1.0, float(ndtri(TAIL)), -float(ndtri(TAIL))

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
        self.fields = {name: value for name, value in given.items() if hasattr(value, "modes_on")}
        if self.fields and not named:
            raise InputError("a random field needs a name: give the inputs as a dict")
        self.joint = joint = JointLaw(given, correlation, copula)
        self.constants, self.stepped, self.factor = joint.constants, joint.stepped, joint.factor
        self.integers = {*joint.whole_constants, *joint.whole} if named else set()
        """The inputs that reach a model as integers."""
        self.dims, self.coordinates = self._interleave(len(used))
        self.width = self.dims[-1] + len(joint.words.keys() - self.names)
        self._check_parents()
        self.measured = measured_among({name: given[name] for name in self.names})
        self._numbers: dict[int, int] = {}

    def names_on(self, level: int) -> list[str]:
        return self.names[: self.counts[level]]

    def _check_parents(self) -> None:
        for level, count in enumerate(self.counts if self.joint.parents else ()):
            names = self.names_on(level)
            for name in filter(self.joint.parents.__contains__, names):
                for parent in set(self.joint.parents[name]).difference(names, self.constants):
                    raise InputError(
                        f"input {name!r} is conditional on {parent!r}, but level {level} has "
                        f"dim={count} and does not read that. List {parent!r} before {name!r}."
                    )

    def _interleave(self, levels: int) -> tuple[tuple[int, ...], dict[str, Indices]]:
        coordinates = dict.fromkeys(self.names, np.empty(0, dtype=np.intp))
        dims, taken = [], 0
        for level in range(levels):
            names = self.names_on(level)
            wanted = {name: 1 for name in names if name in self.joint.words}
            for name in filter(self.fields.__contains__, names):
                with checks.at(f"field {name!r}"):
                    wanted[name] = self.fields[name].modes_on(level, levels)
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
        values = self.physical(u, self.names_on(level), level)
        exact = self.joint.whole_constants
        for name in self.integers & values.keys():
            values[name] = np.full(len(u), exact.get(name, values[name]), dtype=np.int64)
        return values if self.named else np.column_stack(list(values.values()))

    def physical(self, u: Array, names: Sequence[str], level: int) -> dict[str, Array]:
        if not names:
            return {}
        scalars = self._random_scalars(level)
        rows = u.T[[self.coordinates[name][0] for name in scalars]]
        values = self.joint.values(np.ascontiguousarray(rows), scalars)
        for name in names:
            if name in self.constants:
                values[name] = np.full(len(u), self.constants[name])
            elif name in self.fields:
                values[name] = self.fields[name].realise(u[:, self._modes(name, level)], level)
        return {name: values[name] for name in names}

    def standard(
        self, values: Mapping[str, Array], level: int, rng: np.random.Generator
    ) -> tuple[Array, Mask]:
        """Standard normal points at which the inputs have these values, and which are possible.

        `values` has any of the level's scalars, and for a field its standard normals (N, modes).
        What they leave open is drawn. An impossible row gets the nearest point.
        """
        count, names = len(next(iter(values.values()))), self.names_on(level)
        known = {name: np.asarray(values[name], dtype=float) for name in names if name in values}
        scalars, possible = self.joint.standard(known, self._random_scalars(level), count, rng)
        u = np.empty((count, self.dims[level]))
        for name in names:
            own = self._modes(name, level)
            if name in scalars:
                u[:, own[0]] = scalars[name]
            elif name in self.fields:
                u[:, own] = known[name] if name in known else rng.standard_normal((count, len(own)))
            elif name in known:
                possible &= known[name] == self.constants[name]
        return u, possible

    def describe(self, name: str) -> str:
        """The input's law in words."""
        if name in self.fields:
            return self.fields[name]._in_words()
        return self.joint.words.get(name, "constant")

    def dependence(self, name: str) -> str:
        """How the input depends on others, in words; empty if it does not."""
        if name in self.joint.parents:
            return f"given {', '.join(self.joint.parents[name])}"
        return next((g.describe(name) for g in self.joint.groups if name in g.names), "")

    def summary(self, name: str) -> Summary:
        return summary(self.joint, name)

    def _random_scalars(self, level: int) -> list[str]:
        return [name for name in self.names_on(level) if name in self.joint.words]

    def _modes(self, name: str, level: int) -> Indices:
        return self.coordinates[name][self.coordinates[name] < self.dims[level]]

    def numbers(self, level: int) -> int:
        """How many numbers the level's function gets for one point."""
        if level not in self._numbers:
            one = self.physical(np.zeros((1, self.dims[level])), self.names_on(level), level)
            self._numbers[level] = sum(x.size for x in one.values())
        return self._numbers[level]

    def identity(self, level: int) -> object:
        names = self.names_on(level)
        # 3 and 3.0 share their stored solves. Only an integer that a float would round is kept.
        joint = self.joint
        exact = joint.whole_constants if self.named else {}
        rounded = {name: n for name, n in exact.items() if n != self.constants[name]}
        laws: dict[str, Any] = self.constants | rounded | joint.marginals
        laws |= {name: (field, level) for name, field in self.fields.items()}
        for name, parents in joint.parents.items():
            laws[name] = joint.conditionals[name], [(p, self.constants.get(p)) for p in parents]
        scalars = len(self._random_scalars(level))
        # The factor is rounded, since its last bits depend on the BLAS library.
        factor = None if self.factor is None else self.factor[:scalars, :scalars].round(12) + 0.0
        described = [(name, laws[name], self._modes(name, level).tolist()) for name in names]
        sizes = [(group, len(set(group.names) & set(names))) for group in joint.groups]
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
