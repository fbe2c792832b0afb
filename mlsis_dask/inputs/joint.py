"""The joint law of a problem's scalar inputs: from standard normals to values, and back.

The way forward has three stages. The groups turn the independent u into dependent normal scores,
each marginal law turns a score into a value, and the conditional inputs follow their parents.
"""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .. import checks
from ..arrays import Array, Mask
from ..errors import InputError
from .conditionals import Conditional, parents_first
from .dependence.dependent_inputs import DependentInputs, copula_groups, pearson_group
from .inverse import draw_between, preimage
from .kinds import has_steps, is_whole, scalar_law
from .marginals import Marginal
from .nataf import normal_factor, pearson_matrix
from .words import in_words

_LARGEST_COUNT = 2**31
"""A parent that can be larger is passed as floats, since its products would overflow."""


class JointLaw:
    """`given` holds all inputs. Fields are left to the caller, but are named in messages."""

    def __init__(self, given: Mapping[str, Any], correlation: object, copula: object) -> None:
        self.constants: dict[str, float] = {}
        self.whole_constants: dict[str, int] = {}
        self.marginals: dict[str, Marginal] = {}
        self.conditionals: dict[str, Conditional] = {}
        self.words: dict[str, str] = {}
        """The law of each random scalar in words. Its keys are in the order of the inputs."""
        self._sort_by_kind(given)
        self.stepped = {name for name, law in self.marginals.items() if has_steps(law)}
        self.whole = {name for name in self.stepped if is_whole(self.marginals[name])}
        ends = {name: self.marginals[name].physical(np.array([-7.0, 7.0])) for name in self.whole}
        self._counts = {name for name in self.whole if abs(ends[name]).max() < _LARGEST_COUNT}
        self.factor: Array | None = None
        """The Cholesky factor that the Pearson correlations give to all random scalars."""
        self.pearson: Array | None = None
        """Those correlations as they were stated."""
        self.groups: list[DependentInputs] = []
        self._link(list(given), correlation, copula)
        parents = {name: law.parents_among(name, given) for name, law in self.conditionals.items()}
        self.parents = {name: parents[name] for name in parents_first(parents)}
        """Each conditional input's parents, in an order in which they can be worked out."""
        if parents:
            self._try_conditionals()

    def _sort_by_kind(self, given: Mapping[str, Any]) -> None:
        seen: dict[int, tuple[Marginal, str]] = {}
        for name, value in given.items():
            if isinstance(value, Real):
                self.constants[name] = checks.number(f"the constant {name!r}", value)
                if isinstance(value, Integral) and abs(int(value)) < 2**63:
                    self.whole_constants[name] = int(value)
            elif isinstance(value, Conditional):
                self.conditionals[name], self.words[name] = value, "conditional"
            elif not hasattr(value, "modes_on"):
                if id(value) not in seen:
                    seen[id(value)] = scalar_law(name, value), in_words(value)
                self.marginals[name], self.words[name] = seen[id(value)]

    def _link(self, names: list[str], correlation: object, copula: object) -> None:
        barred = {name: "is a random field" for name in names if name not in self.words}
        barred |= dict.fromkeys(self.constants, "is a constant")
        barred |= dict.fromkeys(
            self.conditionals, "is conditional: its function states its dependence"
        )
        if correlation is not None:
            self._correlate(pearson_matrix(correlation, names, list(self.words)))
            named = self.groups[0].names if self.groups else []
            if isinstance(correlation, Mapping):
                named = [name for pair in correlation for name in pair]
            both = "is named in correlation too. State its dependence in only one of the two."
            barred = dict.fromkeys(named, both) | barred
        if copula is not None:
            self.groups += copula_groups(copula, names, barred)

    def _correlate(self, pearson: Array) -> None:
        for name, row in zip(self.words, pearson, strict=True):
            if name in self.conditionals and np.count_nonzero(row) > 1:
                raise InputError(
                    f"input {name!r} is conditional, so it cannot have a correlation: its function "
                    "states its dependence"
                )
        laws: dict[str, Any] = {name: self.marginals.get(name) for name in self.words}
        self.pearson, self.factor = pearson, normal_factor(pearson, laws)
        if self.factor is not None:
            self.groups.append(pearson_group(self.factor, list(self.words)))

    def _try_conditionals(self) -> None:
        """Call each function once, so that its faults show now, and see what kind of law it has."""
        names = list(self.words)
        # The number of points is one that a function's own arrays are unlikely to have.
        values = self._marginal_values(
            np.cos(np.outer(1 + np.arange(len(names)), range(13))), names
        )
        for name, parents in self.parents.items():
            for parent in set(parents).difference(self.words, self.constants):
                raise InputError(
                    f"input {name!r} is conditional on the random field {parent!r}, but can depend "
                    "only on scalar inputs"
                )
            law = self._law_given(name, values, 13)
            values[name] = law.physical(values[name])
            if has_steps(law):
                self.stepped.add(name)
            if is_whole(law):
                self.whole.add(name)
                if abs(values[name]).max() < _LARGEST_COUNT:
                    self._counts.add(name)

    def values(self, u: Array, names: list[str]) -> dict[str, Array]:
        """The leading random scalars `names` at `u`, a row for each, which is overwritten."""
        values = self._marginal_values(u, names)
        for name in filter(values.__contains__, self.parents):
            values[name] = self._law_given(name, values, u.shape[1]).physical(values[name])
        return values

    def _marginal_values(self, u: Array, names: list[str]) -> dict[str, Array]:
        """Conditional inputs are left as standard normals."""
        row_of = {name: row for row, name in enumerate(names)}
        for group in self.groups:
            if len(rows := [row_of[name] for name in group.names if name in row_of]) > 1:
                u[rows] = group.transform.scores(u[rows])
        alike: dict[Marginal, list[int]] = {}
        for name in filter(self.marginals.__contains__, names):
            alike.setdefault(self.marginals[name], []).append(row_of[name])
        for law, rows in alike.items():
            u[rows] = law.physical(u[rows])
        return dict(zip(names, u, strict=True))

    def _law_given(self, name: str, values: Mapping[str, Array], count: int) -> Marginal:
        parents: dict[str, Any] = {}
        for parent in self.parents[name]:
            if parent in self.constants:
                parents[parent] = np.full(count, self.constants[parent])
            else:
                parents[parent] = values[parent].astype(int if parent in self._counts else float)
        return self.conditionals[name].law(name, parents)

    def standard(
        self, known: Mapping[str, Array], names: list[str], count: int, rng: np.random.Generator
    ) -> tuple[dict[str, Array], Mask]:
        """The u of each of the leading random scalars `names`, and which points are possible.

        The u of inputs that are not `known`, and those within a step, are drawn.
        """
        u = dict(zip(names, rng.standard_normal((len(names), count)), strict=True))
        possible, bounds = np.ones(count, dtype=bool), {}

        def invert(name: str, law: Marginal) -> None:
            low, high, allowed = preimage(law, known[name], name in self.stepped)
            bounds[name], u[name] = (low, high), draw_between(low, high, rng)
            possible[~allowed] = False

        for name in names:
            if name in known and name in self.marginals:
                invert(name, self.marginals[name])
        for group in self.groups:
            if len(members := [name for name in group.names if name in u]) > 1:
                u |= _in_group(group, members, u, bounds, self.stepped, rng)
        if any(name in known for name in self.parents):
            values = self._marginal_values(np.array(list(u.values())), names)
            for name in filter(u.__contains__, self.parents):
                law = self._law_given(name, values, count)
                if name in known:
                    invert(name, law)
                values[name] = law.physical(u[name])
        return u, possible


def _in_group(
    group: DependentInputs,
    members: list[str],
    start: Mapping[str, Array],
    bounds: Mapping[str, tuple[Array, Array]],
    stepped: Collection[str],
    rng: np.random.Generator,
) -> dict[str, Array]:
    """The u of a group's leading members, from the `bounds` on the scores of those that are known.

    The members are taken with the best known first, so that each is drawn given those before it.
    `start` has the scores of the known ones, and independent standard normals for the rest.
    """
    order = np.argsort([(n in stepped) if n in bounds else 2 for n in members], kind="stable")
    names, transform = [members[k] for k in order], group.transform.reordered(order)
    z, known = np.array([start[name] for name in names]), sum(name in bounds for name in names)
    for k in range(1, known):
        if names[k] in stepped:
            low, high = bounds[names[k]]
            ends = [transform.independent(np.vstack([z[:k], end])) for end in (low, high)]
            ends[0][k] = draw_between(ends[0][k], ends[1][k], rng)
            # The margin keeps rounding from carrying a score over the edge of its step.
            margin = 1e-6 * np.minimum(high - low, 1)
            z[k] = transform.scores(ends[0])[k].clip(low + margin, high - margin)
    if 0 < known < len(z):
        independent = np.vstack([transform.independent(z[:known]), z[known:]])
        z[known:] = transform.scores(independent)[known:]
    u = group.transform.independent(z[np.argsort(order)]) if known else z
    return dict(zip(members, u, strict=True))
