"""The check, after the runs, of how far the finest mesh is from one of size 0."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..analyses.events import MOST_UNKNOWN
from ..analyses.record import RunRecord, room_for_failures
from ..arrays import Array, Indices
from ..definition.level import sized_levels
from ..definition.problem import splits
from ..estimators.draws import Column, Draws
from ..estimators.interface import Estimate, Method, Model, Report, Unmeasurable
from ..estimators.mesh.differences import Differences, NearFailures, nearness
from ..estimators.mesh.extrapolation import FEWEST_POINTS, MeshError, extrapolate
from ..estimators.mesh.response import Response, ThresholdLaw
from ..estimators.pool import pool, pool_thresholds
from ..sampling.thinning import thin
from . import after_runs
from .runs import Runs

_STREAM = 0x4D45
"""Joined to the seed, it gives the check a random stream that no run has. Any number would do."""
_COSTS = 14, 56
"""Of the first points and of all, in finest-level solves. The first buys 18 points where each mesh
costs half of the next. The second halves the scatter, and is spent only where that dominates."""
_MOST_POINTS = 64, 256
"""Likewise. More would take the driver long, and the run's own sampling error then dominates."""
_OF_OTHER_LIMITS = 0.1
"""A point counts this much for a margin that it does not fail, whose error may differ there."""
_TOO_FEW = "the run has too few failure samples with a value of g"


def check_mesh(runner: Runs, runs: list[RunRecord]) -> tuple[list[RunRecord], MeshError | None]:
    """The runs, of which one has paid for the solves, and what those showed."""
    session = runner.session
    levels, pooled = sized_levels(session.problem.levels), pool([run.estimate for run in runs])
    if not (levels and pooled.converged):
        return runs, None
    found = MeshError(levels, [session.problem.levels[level].size or math.nan for level in levels])
    try:
        budgets = after_runs.budgets(runner, runs)
        if not (budgets and math.isfinite(pooled.cov)):
            raise Unmeasurable("the method gave no probability with a sampling error")
        curves = [run.estimate.by_threshold for run in runs if run.estimate.by_threshold]
        law = ThresholdLaw(pool_thresholds(curves), pooled)
        payer = max(budgets, key=budgets.__getitem__)
        check = _check_for(runner, runs[payer], payer, law, found)
    except Unmeasurable as reason:
        return runs, replace(found, left_out=str(reason))
    seed = after_runs.own_seed(_STREAM, runner.seed)
    runs, checked = after_runs.run_check(
        runner, runs, payer, check, session, seed, "checking the mesh"
    )
    return runs, replace(check.found[-1], cost=checked.cost, left_out=checked.estimate.reason)


def _check_for(
    runner: Runs, run: RunRecord, number: int, law: ThresholdLaw, found: MeshError
) -> "_MeshCheck":
    """One of each limit's margin if the run knows those, and otherwise of g as a whole."""
    problem, draws = runner.session.problem, run.estimate.draws
    split, predicted = splits(problem)[-1], None
    if draws is None or run.failures is None:
        raise Unmeasurable(_TOO_FEW)
    if draws.has_predictions:
        room = room_for_failures(problem.dim, runner.settings.repeats)
        predicted = draws.failures(predicted=True).thinned(room)
    leaves = {len(splits(problem)[level].limits.leaves) for level in found.levels}
    true = run.failures.columns.get(Column.MARGINS, np.full((len(run.failures.points), 1), np.nan))
    lost = run.failures.weights[~np.isfinite(true).all(axis=1)].sum()
    if len(leaves) > 1 or leaves == {1} or lost >= MOST_UNKNOWN * run.failures.weights.sum():
        solved = _finite(run.failures, None)
        many = _finite(predicted, None) if predicted else solved
        return _MeshCheck([found], *solved, Response(law, *many, lambda margins: margins[:, 0]))

    def scaled(margins: Array) -> Array:
        return np.hstack(runner.scales[number].applied(split.index, list(margins.T[:, :, None])))

    def combine(margins: Array) -> Array:
        return split.limits.g(list(margins.T[:, :, None]))

    solved = many = _finite(run.failures, scaled(true))
    if predicted and (offsets := _model_offsets(run.failures)) is not None:
        many = _finite(predicted, scaled(predicted.columns[Column.MODEL_MARGINS] + offsets))
    names = [who for who, _ in split.limits.leaves]
    return _MeshCheck([found], *solved, Response(law, *many, combine), names, scaled)


def _model_offsets(failures: Draws) -> Array | None:
    """A learned model may be that of a coarse mesh, whose margins each have their own offset."""
    if Column.MODEL_MARGINS not in failures.columns:
        return None
    known = np.isfinite(failures.columns[Column.MARGINS]).all(axis=1)
    true, own = (failures.columns[name][known] for name in (Column.MARGINS, Column.MODEL_MARGINS))
    if not np.isfinite(own).all():
        return None
    nearest = abs(true) <= np.median(abs(true), axis=0)
    return np.nanmedian(np.where(nearest, true - own, np.nan), axis=0)


def _finite(failures: Draws, margins: Array | None) -> tuple[Draws, Array]:
    """The samples whose `margins` are finite, and those. Without any, g is the only margin."""
    margins = failures.values[:, None] if margins is None else margins
    rows = np.isfinite(margins).all(axis=1) & np.isfinite(failures.values)
    if rows.sum() < FEWEST_POINTS:
        raise Unmeasurable(_TOO_FEW)
    return failures.take(rows), margins[rows]


def _near_limit_state(
    failures: Draws, most: int, rng: np.random.Generator
) -> tuple[Indices, Array]:
    """At most `most` rows, with their weights."""
    order = rng.permutation(len(failures.values))
    picks, weights = thin(nearness(failures)[order], most)
    return order[picks], weights


def _effective(weights: Array) -> Array:
    """The weights, scaled to sum to their effective number, so that two sets can be joined."""
    return weights * weights.sum() / (weights @ weights)


@dataclass(frozen=True)
class _MeshCheck(Method):
    """Estimates nothing: it adds to `found` after each wave."""

    is_check = True

    found: list[MeshError]
    failures: Draws
    """Those that were solved on the finest level."""
    margins: Array
    """(M, L), at those."""
    response: Response
    names: Sequence[str] = ("g",)
    scaled: Callable[[Array], Array] | None = None
    """From the limits' margins in their own units to `margins`. None where g is the only one."""

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        try:
            self._measure(model, rng)
        except Unmeasurable as reason:
            return Estimate(0.0, math.inf, model.finest, str(reason))
        return Estimate(0.0, math.inf, model.finest)

    def _measure(self, model: Model, rng: np.random.Generator) -> None:
        price = self._price(model, solved=True)
        if model.remaining < FEWEST_POINTS * price:
            needed = FEWEST_POINTS * price
            raise Unmeasurable(f"max_cost leaves no room for the {needed:.3g} solves it needs")
        few, many = (
            int(min(max(cost / price, FEWEST_POINTS), most, model.remaining / price))
            for cost, most in zip(_COSTS, _MOST_POINTS, strict=True)
        )
        rows, weights = _near_limit_state(self.failures, many, rng)
        points, margins = self.failures.points[rows], self.margins[rows]
        first, first_weights = thin(weights, few)
        changes = np.full((2, *margins.shape), np.nan)
        changes[:, first] = self._changes(model, points[first], margins[first])
        wanted = self._extrapolate(points[first], margins[first], first_weights, changes[:, first])
        if wanted and len(rest := np.setdiff1d(np.arange(len(rows)), first)):
            changes[:, rest] = self._changes(model, points[rest], margins[rest])
            wanted = self._extrapolate(points, margins, weights, changes)

        # A run on a learned model solves few of its failure samples, so the rest may be needed.
        left = min(_COSTS[1] - len(rows) * price, model.remaining)
        count = int(min(left / self._price(model, solved=False), _MOST_POINTS[1] - len(rows)))
        predicted = self.response.failures
        if wanted and count >= FEWEST_POINTS and predicted is not self.failures:
            more, shares = _near_limit_state(predicted, count, rng)
            self._extrapolate(
                np.vstack([points, predicted.points[more]]),
                np.vstack([margins, self.response.margins[more]]),
                np.concatenate([_effective(weights), _effective(shares)]),
                np.hstack([changes, self._changes(model, predicted.points[more], None)]),
            )

    def _pairs(self, model: Model) -> list[tuple[int, int]]:
        """The level and the number of inputs at each end of the two differences."""
        coarse, middle, fine = self.found[0].levels
        # Two levels must be compared on the same inputs, or the modes that only the finer one
        # reads would pass for an error of the mesh. So it is solved again with those at 0.
        wanted = [(coarse, coarse), (middle, coarse), (middle, middle), (fine, middle)]
        return [(level, model.dims[like]) for level, like in wanted]

    def _new_pairs(self, model: Model, *, solved: bool) -> list[tuple[int, int]]:
        """Those that a point needs, if the run has `solved` it on the finest level or not."""
        known = model.finest, model.dims[-1]
        return [pair for pair in dict.fromkeys(self._pairs(model)) if pair != known or not solved]

    def _price(self, model: Model, *, solved: bool) -> float:
        return sum(model.costs[level] for level, _ in self._new_pairs(model, solved=solved))

    def _changes(self, model: Model, points: Array, finest: Array | None) -> Array:
        """(2, N, L): the margins' changes from the coarsest mesh to the next, and to the finest.

        `finest` holds their values on the finest level, if the run has solved the points.
        """
        new = self._new_pairs(model, solved=finest is not None)
        leading = np.arange(points.shape[1])
        requests = [(level, np.where(leading < dim, points, 0.0)) for level, dim in new]
        solved = map(partial(self._margins, model), requests, model.wave(requests, tolerant=True))
        margins = dict(zip(new, solved, strict=True))
        ends = np.array([margins.get(pair, finest) for pair in self._pairs(model)])
        with np.errstate(invalid="ignore"):
            return ends[1::2] - ends[::2]

    def _margins(self, model: Model, request: tuple[int, Array], g: Array) -> Array:
        if self.scaled is None or model.solver is None:
            return g[:, None]
        level, points = request
        margins, rows = np.full((len(g), len(self.names)), np.nan), ~np.isnan(g)
        if rows.any():
            own = points[rows, : model.dims[level]]
            outputs = model.solver.outputs(level, own)
            margins[rows] = self.scaled(model.solver.least_margins(level, own, outputs))
        return margins

    def _extrapolate(self, points: Array, margins: Array, weights: Array, changes: Array) -> bool:
        """Add to `found`, and say whether more points would narrow its interval much."""
        self.found.append(found := replace(self.found[0], points=len(points)))
        differences = [
            Differences(
                found.sizes,
                margin,
                weights * np.where(margin <= 0, 1.0, _OF_OTHER_LIMITS),
                changes[0, :, k],
                changes[1, :, k],
                points,
                self._population(k),
            )
            for k, margin in enumerate(margins.T)
        ]
        extrapolation = extrapolate(differences, self.names, self.response)
        self.found.append(replace(found, extrapolation=extrapolation))
        return extrapolation.wants_points

    def _population(self, k: int) -> NearFailures | None:
        many, margin = self.response.failures, self.response.margins[:, k]
        if (own := margin <= 0).sum() < FEWEST_POINTS:
            return None
        return NearFailures.of(Draws(many.points[own], many.weights[own], margin[own]))
