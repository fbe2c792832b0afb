"""The datasets of `Result.data`. Their names and dimensions are part of the stored format."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..definition.problem import Problem, limit_names
from ..estimators.interface import Samples, Step
from .analysis.design_points import design_modes, form_probability
from .analysis.failures import merge, thin
from .analysis.findings import Mode, analyse, effective_size, label_like
from .analysis.scores import Scores
from .exceedance import exceedance_groups
from .groups import Group, Groups, group, text_array
from .interval import interval
from .mesh import mesh_group
from .outputs import governing_limits, output_groups
from .partial_factors import quantile_table
from .pool import pool_levels, pool_thresholds
from .record import RunRecord
from .sensitivity.dataset import sensitivity
from .statement import statement_groups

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
    } | _failure_groups(problem, runs)
    if "mesh" in facts:
        groups["mesh"] = mesh_group(facts["mesh"])
    groups |= output_groups(groups, runs, facts)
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


def _failure_groups(problem: Problem, runs: Sequence[RunRecord]) -> Groups:
    """The failure samples, and the modes, importance factors and fields found from them."""
    samples, origins = merge([run.estimate.samples for run in runs], problem.dim)
    scalars = [name for name in problem.coordinates if name not in problem.fields]
    # Few draws are solved on the finest level, so the analysis uses all whose g was predicted.
    basis = samples
    if any(run.estimate.predicted for run in runs):
        basis, _ = merge([r.estimate.predicted or r.estimate.samples for r in runs], problem.dim)
    joint = problem._inputs.joint
    space = None if joint is None else Scores(joint, problem.coordinates)
    modes, labels = analyse(basis, space)
    if found := runs[0].estimate.design_points:
        modes = design_modes(found, space)
    governing = governing_limits(limit_names(problem), runs, basis, labels, len(modes))
    if basis is not samples:
        labels = label_like(samples.points, basis, labels)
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
            {"samples": len(basis.weights), "effective_samples": effective}
            | ({} if found else form_probability(modes, space)),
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
    return groups


def _importance(problem: Problem, modes: list[Mode]) -> Group:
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
