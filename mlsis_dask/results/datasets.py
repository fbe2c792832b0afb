"""The datasets of `Result.data`. Their names and dimensions are part of the stored format."""

import copy
import dataclasses
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ..arrays import Array, Indices
from ..estimators.seam import Samples, Step
from .analysis import Mode, analyse, symmetric_rotation
from .build import RunRecord
from .failures import merge, thin
from .interval import interval
from .pool import pool_levels, pool_thresholds

if TYPE_CHECKING:
    from ..problem.problem import Problem

_FIELD_NUMBERS = 2**19
"""The size of one field's realisations, which on a fine mesh would dwarf all the rest."""


def tree(problem: "Problem", runs: Sequence[RunRecord], facts: dict[str, Any]) -> xr.DataTree:
    groups = {
        "/": xr.Dataset(attrs=copy.deepcopy(facts)),
        "runs": _runs(runs),
        "steps": _steps(runs),
        "levels": _levels(problem, runs, facts),
        "thresholds": _thresholds(runs),
    }
    return xr.DataTree.from_dict(groups | _findings(problem, runs))


def _words(words: Iterable[str]) -> np.ndarray:
    valid = [word.encode(errors="backslashreplace").decode() for word in words]
    return np.array(valid, dtype=np.dtypes.StringDType())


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


def _findings(problem: "Problem", runs: Sequence[RunRecord]) -> dict[str, xr.Dataset]:
    """The failure samples, and what they tell."""
    samples, origins = merge([run.estimate.samples for run in runs], problem.dim)
    scalars = [name for name in problem.coordinates if name not in problem.fields]
    modes, labels = analyse(samples, _rotation(problem, scalars))
    points = np.reshape([mode.point for mode in modes], (len(modes), problem.dim))

    def physical(u: Array) -> Array:
        values = problem.physical(u, only=scalars) if len(u) and scalars else {}
        return np.reshape([values[name] for name in scalars if values], (len(scalars), len(u))).T

    failures = {
        "u": (("sample", "coordinate"), samples.points),
        "physical": (("sample", "input"), physical(samples.points)),
        "g": ("sample", samples.values),
        "weight": ("sample", samples.weights),
        "mode": ("sample", labels),
        "run": ("sample", origins),
    }
    of_modes = {
        "share": ("mode", np.array([mode.share for mode in modes], dtype=float)),
        "u": (("mode", "coordinate"), points),
        "physical": (("mode", "input"), physical(points)),
        "median_input": ("input", physical(np.zeros((1, problem.dim)))[0]),
        "distance": ("mode", np.linalg.norm(points, axis=1)),
        "fitted": ("mode", np.array([mode.fitted for mode in modes], dtype=bool)),
    }
    groups = {
        "failures": xr.Dataset(failures, {"input": _words(scalars)}),
        "modes": xr.Dataset(of_modes, {"input": _words(scalars)}),
        "importance": _importance(problem, modes),
    }
    for index, name in enumerate(problem.fields):
        groups[f"fields/{_group_name(problem.fields, index)}"] = _field(
            problem, name, samples, points
        )
    return groups


def _rotation(problem: "Problem", scalars: list[str]) -> tuple[Indices, Array] | None:
    if problem.normal_factor is None:
        return None
    turned = np.array([k for name in scalars for k in problem.coordinates[name]], dtype=np.intp)
    return turned, symmetric_rotation(problem.normal_factor[: len(turned), : len(turned)])


def _importance(problem: "Problem", modes: list[Mode]) -> xr.Dataset:
    """NaN where there are too few failure samples, or failure moves no input at all."""
    owner = np.empty(problem.dim, dtype=np.intp)
    for index, coordinates in enumerate(problem.coordinates.values()):
        owner[coordinates] = index
    names = _words(problem.coordinates)
    with np.errstate(invalid="ignore"):
        each = np.reshape([m.scores / m.scores.sum() for m in modes], (len(modes), problem.dim))
        overall = np.array([mode.share for mode in modes]) @ np.nan_to_num(each)
        overall /= overall.sum()
    by_input = np.array([np.bincount(owner, row, len(names)) for row in (overall, *each)])
    variables = {
        "factor": ("input", by_input[0]),
        "by_mode": (("mode", "input"), by_input[1:]),
        "by_coordinate": ("coordinate", overall),
        "owner": ("coordinate", names[owner]),
    }
    return xr.Dataset(variables, {"input": names})


def _field(problem: "Problem", name: str, samples: Samples, likeliest: Array) -> xr.Dataset:
    def realise(u: Array) -> Array:
        return problem.physical(u, only=[name])[name] if len(u) else np.empty((0, size))

    size = realise(np.zeros((1, problem.dim))).shape[1]
    rows, weights = thin(samples.weights, max(1, _FIELD_NUMBERS // size))
    variables = {
        "physical": (("sample", "point"), realise(samples.points[rows])),
        "weight": ("sample", weights),
        "most_likely": (("mode", "point"), realise(likeliest)),
    }
    return xr.Dataset(variables, {"sample": rows}, {"input": name})


def _group_name(names: Sequence[str], index: int) -> str:
    """The field's own name, if any file system can hold it."""
    name = names[index]
    alone = [other.lower() for other in names].count(name.lower()) == 1
    return name if alone and re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII) else f"field-{index}"
