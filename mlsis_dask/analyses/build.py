"""From finished runs to a `Result`."""

import contextlib
import dataclasses
import math
import platform
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from .. import __version__
from ..definition.problem import Problem, limit_names
from ..estimators.interface import Estimate, Method
from ..inputs.measured.fitting import fit_warnings
from ..results.groups import Groups
from ..results.result import Result
from .limit_shares import pool_limits, unknown
from .mesh_convergence import MeshError, mesh_facts
from .pool import merge_warnings, pool
from .record import RunRecord

_LIBRARIES = ("numpy", "scipy", "dask", "distributed", "xarray", "zarr", "numba", "scikit-fem")


def build_result(
    problem: Problem,
    method: Method,
    runs: Sequence[RunRecord],
    *,
    seed: int,
    settings: Mapping[str, Any],
    mesh: MeshError | None = None,
) -> Result:
    """Pool the runs. The datasets, and the analysis behind them, are made on first use."""
    finest = len(problem.levels) - 1
    runs = [replace(run, estimate=_drop_coarse_error(run.estimate, finest)) for run in runs]
    pooled = pool([run.estimate for run in runs])
    probabilities = [run.estimate.probability for run in runs]
    shares = [run.failed_share for run in runs]
    fields: Any = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    facts: dict[str, Any] = {
        "name": problem.name,
        "method": type(method).__name__,
        "converged": pooled.converged,
        "reason": pooled.reason,
        "ending": pooled.ending.value,
        "warnings": pooled.warnings + merge_warnings([run.warnings for run in runs]),
        "probability": pooled.probability,
        "cov": pooled.cov,
        "dof": pooled.dof,
        "binomial": pooled.binomial,
        "level": pooled.level,
        "runs": len(runs),
        "cost": math.fsum(run.cost for run in runs),
        "spent": _spent(runs),
        "learned_errors": _learned_errors(runs),
        "evaluations": np.sum([run.evaluations for run in runs], axis=0),
        "cache_hits": np.sum([run.cache_hits for run in runs], axis=0),
        "failed": np.sum([run.failed for run in runs], axis=0),
        "failed_share": np.average(shares, weights=probabilities if any(probabilities) else None),
        "seconds": max(run.seconds for run in runs),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "seed": seed,
        "method_settings": {field.name: getattr(method, field.name) for field in fields},
        "settings": settings,
        "recipe": problem.recipe,
        "versions": _versions(),
    }
    if names := limit_names(problem):
        each = pool_limits([run.limits or unknown(len(names)) for run in runs])
        if approximate := runs[0].estimate.by_limit:
            each = np.array(approximate), np.full(len(names), np.inf)
        figures = [{"probability": p, "cov": cov} for p, cov in zip(*each, strict=True)]
        facts["limits"] = dict(zip(names, figures, strict=True))
    fits: Groups = {}
    if measured := getattr(problem._inputs, "measured", {}):
        facts["measurements"] = {name: str(one) for name, one in measured.items()}
        facts["warnings"] += fit_warnings(measured)
    if measured and pooled.converged:
        from .fits.ranges import fit_range

        found = fit_range(problem, measured, [run.estimate for run in runs], pooled)
        facts |= {"fit_range": found.facts, "warnings": (*facts["warnings"], *found.warnings)}
        fits = {"fits": found.dataset}
    if mesh is not None:
        facts["mesh"], warnings = mesh_facts(mesh, pooled)
        facts["warnings"] += warnings
    facts = as_json(facts)

    def groups() -> Groups:
        from .datasets import make_groups

        return make_groups(problem, runs, facts) | fits

    return Result(facts, groups)


def _spent(runs: Sequence[RunRecord]) -> dict[str, float]:
    """The cost by purpose. What a method does not account for went into the estimate itself."""
    parts: dict[str, float] = defaultdict(float)
    for run in runs:
        rest = run.cost - math.fsum(run.estimate.spent.values())
        for purpose, cost in [("estimating", rest), *run.estimate.spent.items()]:
            # A smaller part is only the rounding of a difference.
            if cost > 1e-9 * run.cost:
                parts[purpose] += cost
    return parts


def _learned_errors(runs: Sequence[RunRecord]) -> dict[str, int] | None:
    counts = [run.estimate.learned_errors for run in runs if run.estimate.learned_errors]
    wrong, checks = sum(k for k, _ in counts), sum(n for _, n in counts)
    return {"wrong": wrong, "checks": checks} if checks else None


def _drop_coarse_error(estimate: Estimate, finest: int) -> Estimate:
    """A run that broke off on a coarse level knows nothing of its error on the finest."""
    if estimate.converged or estimate.level == finest:
        return estimate
    return replace(estimate, cov=math.inf, binomial=None)


def as_json(value: Any) -> Any:
    """`value` in the types of strict JSON, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


@cache
def _versions() -> dict[str, str]:
    versions = {"mlsis-dask": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
