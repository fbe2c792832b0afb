"""How the inputs' joint law changes with one input's moments, while all else stays as stated.

A copula stays as it is. So does a Pearson correlation, which means that the correlation of the
normal scores has to follow a law's shape. A conditional input follows its parents' values.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ...arrays import Array, Indices
from ...definition.problem import Problem
from ...inputs.dependence.dependent_inputs import DependentInputs
from ...inputs.dependence.elliptical import GaussianCopula
from ...inputs.marginals import ClosedForm, Marginal
from ...inputs.nataf import expansion
from ..failure_modes.scores import Scores
from .law_changes import LawChange, law_change

_STEP = 1e-3
"""Of a normal score, in central differences."""
_STANDARD_NORMAL = ClosedForm("norm", (), 0.0, 1.0)


@dataclass(frozen=True)
class _Input:
    row: int
    """Its place among all the inputs."""
    name: str
    coordinate: int
    change: LawChange
    group: DependentInputs | None


class JointChange:
    """Points are standard normal, (N, dim). Pairs are for the mean and the standard deviation."""

    def __init__(self, problem: Problem) -> None:
        self._coordinates, self._joint = problem.coordinates, problem._inputs.joint
        self._space = None if self._joint is None else Scores(self._joint, self._coordinates)
        self._expansion: Callable[..., Array] = cache(expansion)

    def scores(self, u: Array) -> Iterator[tuple[int, Array]]:
        """For each input that has them, its row and the derivatives (N, 2) of the log density."""
        z = self._normal_scores(u)
        pulls = self._pulls(u)
        for one in self._inputs:
            if one.change.moves_an_end:
                continue
            own, pull = z[:, one.coordinate], pulls[:, one.coordinate]
            if one.group and not one.group.gaussian:
                assert self._space
                up, down = (self._space.unlikeliness(x) for x in _nudged(z, one.coordinate))
                pull = (up - down) / (4 * _STEP)
            score = one.change.drift_slope(own) - pull[:, None] * one.change.drift(own)
            if (changes := self._correlation_changes(one)) is not None:
                assert one.group
                expected = self._precision[one.group.names.index(one.name), : len(changes)]
                score += pull[:, None] * (pulls[:, self._members(one.group)] @ changes)
                score -= expected @ changes
            yield one.row, score

    def distances(self, u: Array, normals: Array) -> Iterator[tuple[int, Array]]:
        """Likewise for the distances of planes that touch the limit states at design points."""
        z = self._normal_scores(u)
        pulls = self._pulls(normals)
        distances = (u * normals).sum(axis=1)
        for one in self._inputs:
            pull = pulls[:, one.coordinate]
            if one.group and not one.group.gaussian:
                assert self._space
                up, down = (self._space.to_standard(x) for x in _nudged(z, one.coordinate))
                pull = ((up - down) * normals).sum(axis=1) / (2 * _STEP)
            change = pull[:, None] * one.change.drift(z[:, one.coordinate])
            if (changes := self._correlation_changes(one)) is not None:
                assert one.group
                others = pulls[:, self._members(one.group)] @ changes
                change -= (distances * pull)[:, None] * others
            yield one.row, change

    @cached_property
    def _inputs(self) -> list[_Input]:
        change_of: Callable[..., LawChange | None] = cache(law_change)
        joint = self._joint
        laws = joint.marginals if joint else dict.fromkeys(self._coordinates, _STANDARD_NORMAL)
        groups = {name: group for group in (joint.groups if joint else ()) for name in group.names}
        return [
            _Input(row, name, int(own[0]), change, groups.get(name))
            for row, (name, own) in enumerate(self._coordinates.items())
            if name in laws and (change := change_of(laws[name]))
        ]

    def _normal_scores(self, u: Array) -> Array:
        return self._space.from_standard(u) if self._space else u

    def _members(self, group: DependentInputs) -> Indices:
        return np.array([self._coordinates[n][0] for n in group.names if n in self._coordinates])

    def _pulls(self, vectors: Array) -> Array:
        """The gradient of vectors · u by the normal scores, except under a non-Gaussian copula."""
        from scipy.linalg import solve_triangular

        pulls = vectors.copy()
        for block in self._space.blocks if self._space else ():
            if isinstance(block.transform, GaussianCopula):
                own = block.coordinates
                factor = block.transform.factor[: len(own), : len(own)]
                pulls[:, own] = solve_triangular(factor, vectors.T[own], lower=True, trans="T").T
        return pulls

    @cached_property
    def _correlation(self) -> Array:
        """Of the normal scores of the inputs that have Pearson correlations."""
        assert self._joint
        group = next(group for group in self._joint.groups if group.copula is None)
        count = len(self._members(group))
        return group.score_correlation()[:count, :count]

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.inv(self._correlation).astype(float)

    def _correlation_changes(self, one: _Input) -> Array | None:
        """(members, 2): the derivatives of the input's row of that matrix, if any is not 0."""
        group, change = one.group, one.change
        if group is None or group.copula or change.reshaped is None or change.nudges is None:
            return None
        assert self._joint
        laws: dict[str, Marginal] = self._joint.marginals
        place, own = group.names.index(one.name), self._expansion("", laws[one.name])
        low, high = (self._expansion("", law) for law in change.reshaped)
        powers, row = np.arange(1, len(own)), np.zeros(len(self._correlation))
        for k, r in enumerate(self._correlation[place]):
            if k != place and abs(r) > 1e-9:
                # Pearson's correlation is Σ aₙ bₙ rⁿ, and must not change.
                terms = self._expansion("", laws[group.names[k]])[1:] * r ** (powers - 1)
                row[k] = -r * ((high - low)[1:] @ terms) / ((powers * own[1:]) @ terms)
        return np.outer(row, change.nudges)


def _nudged(z: Array, coordinate: int) -> tuple[Array, Array]:
    step = _STEP * (np.arange(z.shape[1]) == coordinate)
    return z + step, z - step
