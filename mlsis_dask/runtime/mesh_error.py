"""The check, after the runs, of how far the finest mesh is from one of size 0."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..definition.level import sized_levels
from ..estimators import mesh_error
from ..estimators.interface import Estimate, Method, Model, Report, Samples, Unmeasurable
from ..estimators.mesh_error import FEWEST_POINTS, Differences, Population
from ..results.analysis.failures import thin
from ..results.mesh import MeshError
from ..results.pool import pool, pool_thresholds
from ..results.record import RunRecord
from . import checks
from .runs import Runs

_STREAM = 0x4D45
"""Joined to the seed, it gives the check a random stream that no run has. Any number would do."""
_COST = 14
"""In finest-level solves. It buys 18 points where each mesh costs half of the next."""
_MOST_POINTS = 64
"""Beyond these, the run's own sampling error outweighs the scatter between the points."""


def check_mesh(runner: Runs, runs: list[RunRecord]) -> tuple[list[RunRecord], MeshError | None]:
    """The runs, of which one has paid for the solves, and what those showed."""
    session = runner.session
    levels, pooled = sized_levels(session.problem.levels), pool([run.estimate for run in runs])
    if not (levels and pooled.converged):
        return runs, None
    sizes = [session.problem.levels[level].size or math.nan for level in levels]
    found = MeshError(levels, sizes)
    try:
        budgets = checks.budgets(runner, runs)
        if not (budgets and math.isfinite(pooled.cov)):
            raise Unmeasurable("the method gave no probability with a sampling error")
        curves = [run.estimate.by_threshold for run in runs if run.estimate.by_threshold]
        law = mesh_error.ThresholdLaw(pool_thresholds(curves), pooled)
        payer = max(budgets, key=budgets.__getitem__)
        own = runs[payer].estimate
        check = _MeshCheck(
            levels,
            sizes,
            _finite(own.samples),
            Population.of(_finite(own.predicted or own.samples)),
        )
        seed, purpose = checks.own_seed(_STREAM, runner.seed), "checking the mesh"
        runs, checked = checks.run_check(runner, runs, payer, check, session, seed, purpose)
        if not check.solved:
            raise Unmeasurable(checked.estimate.reason)
        found = replace(found, points=len(check.solved[0].g), cost=checked.cost)
        extrapolation = mesh_error.extrapolate(check.solved[0], law, pooled.dof)
        return runs, replace(found, extrapolation=extrapolation)
    except Unmeasurable as reason:
        return runs, replace(found, left_out=str(reason))


def _finite(failures: Samples | None) -> Samples:
    rows = np.flatnonzero(np.isfinite(failures.values)) if failures else ()
    if failures is None or len(rows) < FEWEST_POINTS:
        raise Unmeasurable("the run has too few failure samples with a value of g")
    return Samples(failures.points[rows], failures.values[rows], failures.weights[rows])


@dataclass(frozen=True)
class _MeshCheck(Method):
    """Estimates nothing: it leaves its answer in `solved`."""

    is_check = True

    levels: Sequence[int]
    sizes: Sequence[float]
    failures: Samples
    """Those that were solved on the finest level."""
    population: Population
    solved: list[Differences] = field(default_factory=list)

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        coarse, middle, fine = self.levels
        # Two levels must be compared on the same inputs, or the modes that only the finer one
        # reads would pass for an error of the mesh. So it is solved again with those at 0.
        wanted = [(coarse, coarse), (middle, coarse), (middle, middle), (fine, middle)]
        pairs = [(level, model.dims[like]) for level, like in wanted]
        known = fine, model.dims[fine]
        new = [pair for pair in dict.fromkeys(pairs) if pair != known]
        price = sum(model.costs[level] for level, _ in new)
        count = min(max(_COST / price, FEWEST_POINTS), _MOST_POINTS, model.remaining / price)
        if count < FEWEST_POINTS:
            reason = f"max_cost leaves no room for the {FEWEST_POINTS * price:.3g} solves it needs"
            return Estimate(0.0, math.inf, fine, reason)

        order = rng.permutation(len(self.failures.values))
        rows, weights = thin(mesh_error.nearness(self.failures)[order], int(count))
        points, g = self.failures.points[order[rows]], self.failures.values[order[rows]]
        leading = np.arange(points.shape[1])
        requests = [(level, np.where(leading < dim, points, 0.0)) for level, dim in new]
        values: dict[tuple[int, int], Array] = {known: g}
        values |= zip(new, model.wave(requests, tolerant=True), strict=True)
        with np.errstate(invalid="ignore"):
            first, last = (values[pairs[k + 1]] - values[pairs[k]] for k in (0, 2))
        self.solved.append(
            Differences(self.sizes, g, weights, first, last, points, self.population)
        )
        return Estimate(0.0, math.inf, fine)
