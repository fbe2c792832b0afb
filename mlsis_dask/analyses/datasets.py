"""The datasets of `Result.data`. Their names and dimensions are part of the stored format."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..definition.problem import Problem, limit_names, splits
from ..estimators.interface import Samples, Step
from ..results.groups import Group, Groups, group, text_array
from ..results.interval import interval
from ..results.partial_factors import quantile_table
from .exceedance import exceedance_groups
from .failure_modes.by_limit import analyse_limits, label_by_limit
from .failure_modes.description import FailureMode, analyse, effective_size, label_like
from .failure_modes.design_points import design_modes
from .failure_modes.form_value import form_probability
from .failure_modes.sample_outputs import governing_limits, output_groups
from .failure_modes.scores import Scores
from .limit_shares import MOST_UNKNOWN
from .mesh_convergence import mesh_group
from .pool import pool_levels, pool_thresholds
from .record import RunRecord
from .sensitivity.derivatives import sensitivity
from .statement import statement_groups
from .thinning import merge, thin

_FIELD_NUMBERS = 2**19
"""The most numbers kept of one field: 4 MB. On a fine mesh they would outweigh all the rest."""


def make_groups(problem: Problem, runs: Sequence[RunRecord], facts: dict[str, Any]) -> Groups:
    groups = {
        "runs": _runs(runs),
        "steps": _steps(runs),
        "levels": _levels(problem, runs, facts),
        "thresholds": _thresholds(runs),
        "sensitivity": sensitivity(problem, [run.estimate for run in runs], facts),
        "quantiles": quantile_table(problem),
    } | _failure_groups(problem, runs, facts)
    if "mesh" in facts:
        groups["mesh"] = mesh_group(facts["mesh"])
    return groups | exceedance_groups(problem, groups, runs, facts) | statement_groups(problem)


def _runs(runs: Sequence[RunRecord]) -> Group:
    estimates = [run.estimate for run in runs]
    bounds = np.array([interval(e.probability, e.cov, e.dof, e.binomial) for e in estimates])
    return group(
        run=("run", np.arange(len(runs))),
        probability=("run", [float(e.probability) for e in estimates]),
        cov=("run", [float(e.cov) for e in estimates]),
        lower=("run", bounds[:, 0]),
        upper=("run", bounds[:, 1]),
        converged=("run", [e.converged for e in estimates]),
        reason=("run", text_array(e.reason for e in estimates)),
        warnings=("run", text_array("\n".join([*r.estimate.warnings, *r.warnings]) for r in runs)),
        cost=("run", [float(run.cost) for run in runs]),
    )


def _steps(runs: Sequence[RunRecord]) -> Group:
    """Shorter runs are filled up with NaN, and an empty kind."""
    shape = len(runs), max(len(run.steps) for run in runs)
    of_step = [field.name for field in dataclasses.fields(Step)]
    columns = {name: np.full(shape, np.nan) for name in [*of_step, "cost", "seconds"]}
    columns["kind"] = np.full(shape, "", dtype=np.dtypes.StringDType())
    for row, run in enumerate(runs):
        for name, column in columns.items():
            column[row, : len(run.steps)] = [
                getattr(progress.step if name in of_step else progress, name)
                for progress in run.steps
            ]
    return group(
        run=("run", np.arange(shape[0])),
        step=("step", np.arange(shape[1])),
        **{name: ("run step", column) for name, column in columns.items()},
    )


def _levels(problem: Problem, runs: Sequence[RunRecord], facts: dict[str, Any]) -> Group:
    count = len(problem.levels)
    curve = pool_levels([r.estimate.by_level for r in runs if r.estimate.by_level is not None])
    probability, cov = np.full((2, count), np.nan)
    probability[curve.at.astype(int)], cov[curve.at.astype(int)] = curve.probability, curve.cov
    if facts["converged"]:
        probability[facts["level"]] = facts["probability"]
        cov[facts["level"]] = np.inf if facts["cov"] is None else facts["cov"]
    return group(
        run=("run", np.arange(len(runs))),
        level=("level", np.arange(count)),
        evaluations=("run level", [run.evaluations for run in runs]),
        cache_hits=("run level", [run.cache_hits for run in runs]),
        failed=("run level", [run.failed for run in runs]),
        unit_cost=("level", np.array(runs[0].costs, dtype=float)),
        dimension=("level", problem.dims),
        probability=("level", probability),
        cov=("level", cov),
    )


def _thresholds(runs: Sequence[RunRecord]) -> Group:
    curves = [run.estimate.by_threshold for run in runs]
    curve = pool_thresholds([curve for curve in curves if curve is not None])
    return group(
        threshold=("threshold", curve.at),
        probability=("threshold", curve.probability),
        cov=("threshold", curve.cov),
    )


def _failure_groups(problem: Problem, runs: Sequence[RunRecord], facts: dict[str, Any]) -> Groups:
    """The failure samples, and the modes, importance factors and fields found from them."""
    samples, origins = merge([run.estimate.samples for run in runs], problem.dim)
    scalars = [name for name in problem.coordinates if name not in problem.fields]
    joint = problem._inputs.joint
    space = None if joint is None else Scores(joint, problem.coordinates)
    basis, modes, labels, governing = _modes(problem, runs, samples, origins, space)
    points = np.reshape([mode.point for mode in modes], (len(modes), problem.dim))
    effective = round(effective_size(basis.weights))

    def physical(u: Array) -> Array:
        if not (len(u) and scalars):
            return np.empty((len(u), len(scalars)))
        values = problem.physical(u, only=set(scalars))
        return np.column_stack([values[name] for name in scalars])

    groups = {
        "failures": group(
            input=("input", text_array(scalars)),
            u=("sample coordinate", samples.points),
            physical=("sample input", physical(samples.points)),
            g=("sample", samples.values),
            weight=("sample", samples.weights),
            mode=("sample", labels),
            run=("sample", origins),
        ),
        "modes": group(
            {"samples": len(basis.weights), "effective_samples": effective},
            **({"limit": ("mode", text_array(governing))} if governing else {}),
            input=("input", text_array(scalars)),
            share=("mode", [mode.share for mode in modes]),
            u=("mode coordinate", points),
            physical=("mode input", physical(points)),
            median_input=("input", physical(np.zeros((1, problem.dim)))[0]),
            distance=("mode", space.distance(points) if space else np.linalg.norm(points, axis=1)),
            fitted=("mode", np.array([mode.fitted for mode in modes], dtype=bool)),
        ),
        "importance": _importance(problem, modes),
        "fields": Group(),
    }
    for index, name in enumerate(problem.fields):
        path = f"fields/{_group_name(problem.fields, index)}"
        groups[path] = _field(problem, name, samples, points)
    groups |= output_groups(groups, runs, facts)
    if not runs[0].estimate.design_points:
        value = form_probability(modes, space, splits(problem)[-1], groups["failures"])
        groups["modes"] = Group(groups["modes"].variables, {**groups["modes"].attributes, **value})
    return groups


def _modes(
    problem: Problem,
    runs: Sequence[RunRecord],
    samples: Samples,
    origins: Indices,
    space: Scores | None,
) -> tuple[Samples, list[FailureMode], Indices, list[str]]:
    """The samples behind the modes, the modes, the mode of each of `samples`, and their limits."""
    if found := runs[0].estimate.design_points:
        return samples, design_modes(found, space), np.full(len(origins), -1), []
    solved = [(run.estimate.samples, run.fails) for run in runs]
    basis, owners, sources = samples, origins, solved
    # Few draws are solved on the finest level, so the analysis uses all whose g was predicted.
    if any(run.estimate.predicted for run in runs):
        sources = [_predicted(run) for run in runs]
        basis, owners = merge([own for own, _ in sources], problem.dim)
    names = limit_names(problem)
    fails = _fails(basis, owners, sources, len(names))
    is_known = basis.weights @ fails.any(axis=1) > (1 - MOST_UNKNOWN) * basis.weights.sum()
    if is_known and (by_limit := analyse_limits(basis, fails, space)):
        modes, labels = by_limit
        if basis is not samples:
            fails = _fails(samples, origins, solved, len(names))
            labels = label_by_limit(samples.points, fails, basis, labels, modes)
        return basis, modes, labels, [names[mode.limit or 0] for mode in modes]
    modes, labels = analyse(basis, space)
    governing = governing_limits(names, runs, basis, labels, len(modes))
    if basis is not samples:
        labels = label_like(samples.points, basis, labels)
    return basis, modes, labels, governing


def _predicted(run: RunRecord) -> tuple[Samples | None, Mask | None]:
    """The run's failures by prediction, if it has any, and the limits that they fail, if known."""
    if run.learned and run.learned.predicted:
        return run.learned.predicted, run.learned.fails
    if run.estimate.predicted:
        return run.estimate.predicted, None
    return run.estimate.samples, run.fails


def _fails(
    merged: Samples,
    origins: Indices,
    per_run: Sequence[tuple[Samples | None, Mask | None]],
    limits: int,
) -> Mask:
    """(merged samples, limits): which limits each fails. It is none where that is not known."""
    table = np.zeros((len(origins), limits), dtype=bool)
    for run, (own, fails) in enumerate(per_run):
        if own is not None and fails is not None:
            rows = {point.tobytes(): row for row, point in enumerate(own.points)}
            table[origins == run] = fails[
                [rows[u.tobytes()] for u in merged.points[origins == run]]
            ]
    return table


def _importance(problem: Problem, modes: list[FailureMode]) -> Group:
    """NaN where there are too few failure samples, or failure moves no input at all."""
    owner = np.empty(problem.dim, dtype=np.intp)
    for index, coordinates in enumerate(problem.coordinates.values()):
        owner[coordinates] = index
    names = text_array(problem.coordinates)
    with np.errstate(invalid="ignore"):
        each = np.reshape([m.scores / m.scores.sum() for m in modes], (len(modes), problem.dim))
        overall = np.array([mode.share for mode in modes]) @ np.nan_to_num(each)
        overall /= overall.sum()
    by_input = np.array([np.bincount(owner, row, len(names)) for row in (overall, *each)])
    return group(
        input=("input", names),
        factor=("input", by_input[0]),
        by_mode=("mode input", by_input[1:]),
        by_coordinate=("coordinate", overall),
        owner=("coordinate", names[owner]),
    )


def _field(problem: Problem, name: str, samples: Samples, likeliest: Array) -> Group:
    def realise(u: Array) -> Array:
        return problem.physical(u, only=[name])[name] if len(u) else np.empty((0, size))

    size = realise(np.zeros((1, problem.dim))).shape[1]
    rows, weights = thin(samples.weights, max(1, _FIELD_NUMBERS // size))
    return group(
        {"input": name},
        sample=("sample", rows),
        physical=("sample point", realise(samples.points[rows])),
        weight=("sample", weights),
        most_likely=("mode point", realise(likeliest)),
    )


def _group_name(names: Sequence[str], index: int) -> str:
    """The field's own name, if any file system can hold it."""
    name = names[index]
    alone = [other.lower() for other in names].count(name.lower()) == 1
    return name if alone and re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII) else f"field-{index}"
