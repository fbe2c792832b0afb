"""The groups of inputs that depend on each other, by a copula or by Pearson correlations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import checks
from ...arrays import Array, Indices
from ...errors import InputError
from .elliptical import GaussianCopula
from .stated import Copula, Rosenblatt

_MOST_MEMBERS = 1000
"""The work for a point grows as the square of a group's size."""


@dataclass(frozen=True, eq=False)
class DependentInputs:
    names: list[str]
    """In the order of the problem's inputs, as are the rows of `transform`."""
    transform: Rosenblatt
    copula: Copula | None = None
    """None for Pearson correlations."""
    order: Indices | None = None
    """The position of each of `names` in the copula's key, which a matrix of τ follows."""

    @property
    def gaussian(self) -> bool:
        return isinstance(self.transform, GaussianCopula)

    def score_correlation(self) -> Array:
        if isinstance(self.transform, GaussianCopula):
            return self.transform.factor @ self.transform.factor.T
        assert self.copula is not None and self.order is not None
        return self.copula.score_correlation(self.names, self.order)

    def describe(self, name: str) -> str:
        """How one member depends on the others, in words."""
        others = [other for other in self.names if other != name]
        if self.copula is None and isinstance(self.transform, GaussianCopula):
            factor = self.transform.factor
            links = abs(factor @ factor[self.names.index(name)]) > 1e-9
            others = [n for n, link in zip(self.names, links, strict=True) if link and n != name]
        more = f" and {len(others) - 5} more" if len(others) > 5 else ""
        return f"{self.copula or 'correlated'} with {', '.join(others[:5])}{more}"

    def identity(self, count: int) -> object:
        """What decides the scores of a copula's first `count` members."""
        assert self.copula is not None and self.order is not None
        value, own = self.copula.value, self.order[:count]
        pairs = np.array(value)[np.ix_(own, own)] if isinstance(value, tuple) else value
        kind = Copula, self.copula.family, self.copula.measure, self.copula.df
        return self.names[:count], kind, pairs


def pearson_group(factor: Array, names: list[str]) -> DependentInputs:
    """The inputs among `names` that the Cholesky `factor` links to another."""
    links = np.tril(factor, -1) != 0
    rows = np.flatnonzero(links.any(axis=0) | links.any(axis=1))
    return DependentInputs([names[row] for row in rows], GaussianCopula(factor[np.ix_(rows, rows)]))


def copula_groups(given: Any, names: list[str], barred: Mapping[str, str]) -> list[DependentInputs]:
    """The checked groups. `barred` says why some of the inputs `names` cannot be in one."""
    if not isinstance(given, Mapping):
        raise InputError(
            "copula must be a dict from groups of inputs to copulas, such as "
            f"{{('a', 'b'): copulas.gumbel(tau=0.5)}}, not {given!r:.80}"
        )
    position, barred, groups = {name: k for k, name in enumerate(names)}, dict(barred), []
    for key, copula in given.items():
        if not (isinstance(key, tuple) and len(key) >= 2):
            raise InputError(
                f"a copula's key must name two inputs or more, such as ('a', 'b'), not {key!r}"
            )
        who = f"the copula of {', '.join(map(repr, key[:10]))}"
        checks.whole(f"the number of inputs in {who}", len(key), high=_MOST_MEMBERS)
        for name in key:
            if name not in position:
                raise InputError(f"{who} names no input {name!r}. {checks.suggestion(name, names)}")
            if key.count(name) > 1:
                raise InputError(f"{who} names {name!r} twice")
            if name in barred:
                raise InputError(f"{who} cannot hold {name!r}, which {barred[name]}")
            barred[name] = f"is already in {who}. Groups must not overlap."
        if not isinstance(copula, Copula):
            raise InputError(
                f"{who} must be one such as copulas.gumbel(tau=0.5), not {copula!r:.80}"
            )
        order = np.argsort([position[name] for name in key])
        with checks.at(who):
            transform = copula.transform(list(key), order)
        groups.append(DependentInputs([key[k] for k in order], transform, copula, order))
    return sorted(groups, key=lambda group: position[group.names[0]])
