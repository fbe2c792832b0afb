"""Choosing the cascade: the predictors that a draw meets in turn, ending in the finest level."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ...arrays import Array
from ..interface import Step
from ..solves import Solves
from .context import Context
from .domain import Domain
from .learned import LearnedModel, learn
from .noise import Noise, differ, measure_noise, twins
from .predictors import Mesh, Predictor, correct_mesh, fit_line, fit_mesh
from .regressions import untied
from .tuning import TUNING


@dataclass(frozen=True)
class Cascade:
    predictors: tuple[Predictor, ...]
    other_cost: float
    """What a whole run would cost with the best cascade that begins otherwise."""
    usable: Collection[int]
    """The levels that a cascade could begin with."""
    noises: Mapping[int, float]
    """The noise of each coarse level near the limit state, as far as it is known now."""
    lacks_modes: bool = False
    """Whether the coarse levels were left out since the finest fails where they are safe."""

    @property
    def first(self) -> Predictor:
        return self.predictors[0]

    @property
    def learned(self) -> LearnedModel | None:
        return self.first if isinstance(self.first, LearnedModel) else None


def first_design(context: Context, solves: Solves) -> tuple[int | None, Noise | None]:
    """Solve what the store lacks for a first cascade. Gives the level to learn, and any noise."""
    model, finest, noise = context.model, context.model.finest, None
    levels = _levels(context)
    learnable = [k for k in levels if context.surrogate and model.dims[k] <= TUNING.most_inputs]
    if len(levels) == 1 and not learnable:
        return None, None
    # The first points go to every level that may save solves, to show which of them do.
    wanted = _design_size(context, finest) if len(levels) == 1 else 16
    known = solves.ids(finest)
    for level in levels[:-1]:
        known = known[~np.isnan(solves.g(level, known))]
    # One of an earlier design's points is a twin, and a changed law may rule out a few more.
    enough = len(known) >= 0.75 * wanted
    # Solves for other constants alone do not show what the change of a constant does.
    if not enough or np.isnan(solves.g(finest, known)).all():
        points = _latin_hypercube(context, wanted / 2 if enough else wanted)
        points[-1] = twins(points[0])
        ids = solves.add(points)
        solves.solve([(level, ids) for level in levels], tolerant=True)
        values = solves.g(finest, ids)
        if differ(values[:1], values[-1:], values):
            noise = measure_noise(model, finest, points, values)
    if not learnable:
        return None, noise
    level = min(learnable, key=lambda level: _learning_cost(context, solves, level))
    # On a cheap mesh it costs little to settle every slope at once.
    cheap = min(TUNING.cheap_design / model.costs[level], 2 * model.dims[level] + 16)
    wanted = max(_design_size(context, level), int(cheap) if level < finest else 0)
    if (missing := wanted - len(solves.ids(level))) > wanted / 4:
        solves.solve([(level, solves.add(_latin_hypercube(context, missing)))], tolerant=True)
    return level, noise


def _latin_hypercube(context: Context, wanted: float) -> Array:
    """Wide enough to reach the limit state where the inputs are few."""
    count, dim, rng = context.in_batches(wanted), context.model.dims[-1], context.rng
    strata = rng.permuted(np.tile(np.arange(max(count, 2)), (dim, 1)), axis=1).T
    # Among many inputs, points that are wide in each of them lie far from every likely failure.
    spread = np.interp(dim, (6, 30), (TUNING.design_spread, 1.0))
    points = spread * ndtri((strata + rng.uniform(0.05, 0.95, strata.shape)) / len(strata))
    return untied(points.clip(-TUNING.design_reach, TUNING.design_reach), rng)


def _solver_inputs(context: Context, level: int) -> int:
    assert context.model.solver
    dim = context.model.dims[level]
    return min(context.model.solver.inputs(level, np.zeros((1, dim))).shape[1], dim)


def _design_size(context: Context, level: int) -> int:
    """Two points for each input and four more, within what one wave should cost."""
    return int(np.clip(2 * _solver_inputs(context, level) + 4, 16, 64))


def _learning_cost(context: Context, solves: Solves, level: int) -> float:
    """What it usually costs to learn a level, and to make up for its difference from the finest."""
    model = context.model
    own, finest = (24 + 2.5 * _solver_inputs(context, k) for k in (level, model.finest))
    if level == model.finest:
        return finest
    if (fitted := fit_mesh(level, _pairs(solves, level, model.finest), None)) is None:
        return math.inf
    assert model.solver
    blur = fitted[1]
    # The difference is either left to the checks or learnt. That is the easier the smaller it is,
    # and the fewer limits have a difference of their own.
    learnt = finest * min(TUNING.learnt_per_blur * blur * len(model.solver.cut_sets(level)), 1.0)
    return model.costs[level] * own + 24 + min((_doubt(blur) / context.cov) ** 2, learnt)


def fit_cascade(
    context: Context,
    solves: Solves,
    to_learn: int | None,
    given_up: Collection[int | None],
    previous: Cascade | None,
    depth: float | None,
) -> Cascade:
    """The cheapest cascade that the solves support, and that begins with none of `given_up`.

    `depth` is the mean of −g over the failure domain, if that is known.
    """
    model, solver, finest = context.model, context.model.solver, context.model.finest
    assert solver
    pairs = [_pairs(solves, k, finest) for k in range(finest)]
    lacking = [k for k in range(finest) if _lacks_a_mode(k, *pairs[k][1:])]
    fitted = [fit_mesh(k, pairs[k], depth) for k in range(finest)]
    paths = _paths(context, [own for own in fitted if own and own[0].level not in lacking])
    noises = {mesh.level: mesh.noise for mesh, _ in filter(None, fitted)}
    costs = {}
    for level, (root, _) in paths.items():
        if level not in given_up and (level == finest or model.dims[level] <= TUNING.most_dims):
            exploring = TUNING.exploring + 3 * (model.dims[level] + context.scouts)
            costs[level] = model.costs[level] * exploring + (root / context.cov) ** 2
            if previous and previous.first.level == level:
                # This level has been explored, and the waves have refined its proposal.
                costs[level] = 0.6 * (root / context.cov) ** 2
    # What the waves have taught a proposal would be lost on a coarser level.
    coarsest = previous.first.level or 0 if previous and previous.first.level in costs else 0
    first, *others = sorted((k for k in costs if k >= coarsest), key=costs.__getitem__)
    lacks_modes = bool(lacking)

    if to_learn is not None and None not in given_up:
        level = to_learn if to_learn in paths else finest
        path, mesh, before = paths[level][1], None, previous.first if previous else None
        if level < finest:
            mesh = correct_mesh(solver, level, finest, pairs[level], getattr(before, "mesh", None))
            if mesh:
                noises[level] = mesh.noise
                path = (mesh, *(finer for finer in path[1:] if finer.noise <= mesh.noise))
        learnable = model.dims[level] <= TUNING.most_inputs
        if learnable and (learned := learn(solver, level, solves.rows(level), mesh, before)):
            return Cascade(
                (learned, *path), costs[first], costs, noises, lacks_modes and level == finest
            )
    other = costs[others[0]] if others and first < finest else math.inf
    return Cascade(paths[first][1], other, costs, noises, lacks_modes and first == finest)


def _paths(
    context: Context, meshes: list[tuple[Mesh, float]]
) -> dict[int, tuple[float, tuple[Predictor, ...]]]:
    """For each level, the root of the work of the best cascade from it, and that cascade.

    With the best inclusion probabilities, the root of the work is a sum over the links of a
    cascade, so the best cascade is a shortest path. `meshes` come with their blurs.
    """
    costs, finest = context.model.costs, context.model.finest
    # Even an exact level passes draws on, for the checks that do not depend on any doubt.
    checks = math.sqrt(2.5 * context.cov)
    rest: list[tuple[float, float, tuple[Mesh, ...]]] = [(0.0, 0.0, (Mesh(finest),))]
    for mesh, blur in reversed(meshes):
        ways = []
        for length, finer_blur, path in rest:
            cost = costs[path[0].level]
            if finer_blur < blur and cost > costs[mesh.level]:
                length += math.sqrt(cost) * _doubt(blur) + checks * cost
                ways.append((length, blur, (mesh, *path)))
        rest += [min(ways, key=lambda way: way[0])] if ways else []
    paths: dict[int, tuple[float, tuple[Predictor, ...]]] = {}
    for length, blur, path in rest:
        # Among levels that are all nearly free, the finest predicts best.
        price = max(costs[path[0].level], 1 / 64)
        spread = TUNING.usual_spread * math.exp(min(blur, 5.0) ** 2 / 4)
        paths[path[0].level] = length + spread * math.sqrt(price), path
    return paths


def _doubt(blur: float) -> float:
    """The standard deviation of the verdicts, summed over a plane's draws and relative to P.

    The formula passes near the exact integral.
    """
    return 1.8 * blur * math.exp(0.5 * min(blur, 5.0) ** 2)


def _pairs(solves: Solves, level: int, finest: int) -> tuple[Array, Array, Array]:
    """The first and the latest points that are known on both levels, and g on each."""
    ids = solves.ids(finest)
    ids = ids[~np.isnan(solves.g(level, ids)) & ~np.isnan(solves.g(finest, ids))]
    ids = np.union1d(ids[: TUNING.most_rows], ids[-TUNING.most_rows :])
    return solves.points(ids), solves.g(level, ids), solves.g(finest, ids)


def _lacks_a_mode(level: int, coarse: Array, fine: Array) -> bool:
    """Whether the finest level has failed where this one is as safe as it usually is."""
    safe = np.isfinite(coarse) & np.isfinite(fine) & (fine > 0)
    if (line := fit_line(level, coarse[safe], fine[safe])) is None:
        return False
    errors = abs(line.margin(coarse[safe]) - fine[safe])
    # Far-out points err most, so the bound is well beyond nearly all the errors at safe ones.
    bound = max(3 * np.quantile(errors, 0.9), 0.3 * np.quantile(fine[safe][:32], 0.8))
    return bool((line.margin(coarse[fine <= 0]) > bound).any())


def compare_levels(context: Context, solves: Solves, domain: Domain) -> None:
    """Solve draws from across the limit state on every level that may be used."""
    model = context.model
    # Most draws crowd at the limit state, where a level's noise hides its slope.
    nearest = np.argsort(abs(domain.mean), kind="stable")[: len(domain.mean) * 4 // 5]
    rows = nearest[np.linspace(0, len(nearest) - 1, context.in_batches(24)).astype(np.intp)]
    ids = solves.add(domain.points[rows])
    solves.solve([(level, ids) for level in _levels(context)], tolerant=True)
    context.report(Step("check", model.finest))


def _levels(context: Context) -> list[int]:
    """The finest level, and those that may save solves."""
    costs, finest = context.model.costs, context.model.finest
    return [k for k in range(finest) if costs[k] <= TUNING.dearest_coarse] + [finest]
