"""The datasets of `Result.data`. Their names and dimensions are part of the stored format."""

import copy
import dataclasses
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..estimators.seam import Step
from .build import RunRecord
from .failures import merge
from .interval import interval
from .pool import pool_levels, pool_thresholds

if TYPE_CHECKING:
    from ..problem.problem import Problem


def tree(problem: "Problem", runs: Sequence[RunRecord], facts: dict[str, Any]) -> xr.DataTree:
    samples, origin = merge([run.estimate.samples for run in runs], problem.dim)
    groups = {
        "/": xr.Dataset(attrs=copy.deepcopy(facts)),
        "runs": _runs(runs),
        "steps": _steps(runs),
        "levels": _levels(problem, runs, facts),
        "thresholds": _thresholds(runs),
        "failures": xr.Dataset(
            {
                "u": (("sample", "coordinate"), samples.points),
                "g": ("sample", samples.values),
                "weight": ("sample", samples.weights),
                "run": ("sample", origin),
            }
        ),
    }
    return xr.DataTree.from_dict(groups)


def _words(words: Iterable[Any]) -> np.ndarray:
    return np.array(list(words), dtype=np.dtypes.StringDType())


def _runs(runs: Sequence[RunRecord]) -> xr.Dataset:
    estimates = [run.estimate for run in runs]
    bounds = np.array([interval(e.probability, e.cov, e.dof, e.binomial) for e in estimates])
    columns = {
        "probability": [float(e.probability) for e in estimates],
        "cov": [float(e.cov) for e in estimates],
        "lower": bounds[:, 0],
        "upper": bounds[:, 1],
        "converged": [e.converged for e in estimates],
        "reason": _words(e.reason for e in estimates),
        "warnings": _words("\n".join([*run.estimate.warnings, *run.warnings]) for run in runs),
        "cost": [float(run.cost) for run in runs],
    }
    variables = {name: ("run", values) for name, values in columns.items()}
    return xr.Dataset(variables, {"run": np.arange(len(runs))})


def _steps(runs: Sequence[RunRecord]) -> xr.Dataset:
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
    variables = {name: (("run", "step"), column) for name, column in columns.items()}
    return xr.Dataset(variables, {"run": np.arange(shape[0]), "step": np.arange(shape[1])})


def _levels(problem: "Problem", runs: Sequence[RunRecord], facts: dict[str, Any]) -> xr.Dataset:
    count = len(problem.levels)
    curve = pool_levels([r.estimate.by_level for r in runs if r.estimate.by_level is not None])
    probability, cov = np.full((2, count), np.nan)
    probability[curve.at.astype(int)], cov[curve.at.astype(int)] = curve.probability, curve.cov
    if facts["converged"]:
        probability[facts["level"]] = facts["probability"]
        cov[facts["level"]] = np.inf if facts["cov"] is None else facts["cov"]
    variables: dict[str, Any] = {
        name: (("run", "level"), np.array([getattr(run, name) for run in runs], dtype=np.int64))
        for name in ("evaluations", "cache_hits", "failed")
    }
    variables |= {
        "unit_cost": ("level", np.array(runs[0].costs, dtype=float)),
        "dimension": ("level", list(problem.dims)),
        "probability": ("level", probability),
        "cov": ("level", cov),
    }
    return xr.Dataset(variables, {"run": np.arange(len(runs)), "level": np.arange(count)})


def _thresholds(runs: Sequence[RunRecord]) -> xr.Dataset:
    curves = [run.estimate.by_threshold for run in runs]
    curve = pool_thresholds([curve for curve in curves if curve is not None])
    variables = {"probability": ("threshold", curve.probability), "cov": ("threshold", curve.cov)}
    return xr.Dataset(variables, {"threshold": curve.at})
