"""The course of the runs: each one's estimate and steps, and what was spent on each level.

Its charts are those of the dashboard, so its part of the report is in `display/figures.py`.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..definition.problem import Problem
from ..estimators.interface import Estimate, Step
from ..estimators.pool import pool_levels
from ..results.groups import Group, group, text_array
from ..results.interval import interval
from .record import RunRecord
from .section import Analysis, FinishedRuns, Found


def find(runs: FinishedRuns) -> Found:
    return Found(
        datasets=lambda: {
            "runs": _runs(runs.records),
            "steps": _steps(runs.records),
            "levels": _levels(runs.problem, runs.records, runs.estimate),
        }
    )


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


def _levels(problem: Problem, runs: Sequence[RunRecord], pooled: Estimate) -> Group:
    count = len(problem.levels)
    curve = pool_levels([r.estimate.by_level for r in runs if r.estimate.by_level is not None])
    probability, cov = np.full((2, count), np.nan)
    probability[curve.at.astype(int)], cov[curve.at.astype(int)] = curve.probability, curve.cov
    if pooled.converged:
        probability[pooled.level], cov[pooled.level] = pooled.probability, pooled.cov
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


ANALYSIS = Analysis(find)
