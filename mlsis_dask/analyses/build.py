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
from ..definition.problem import Problem
from ..estimators.interface import Estimate, Method
from ..estimators.mesh.extrapolation import MeshError
from ..estimators.pool import merge_warnings, pool
from ..results.groups import Groups, as_json
from ..results.result import Result
from .record import RunRecord, learned_errors
from .section import FinishedRuns, analyses
from .unsolved import failed_share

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
    """Pool the runs and analyse them. The datasets are made on first use."""
    finest = len(problem.levels) - 1
    runs = [replace(run, estimate=_drop_coarse_error(run.estimate, finest)) for run in runs]
    pooled = pool([run.estimate for run in runs])
    fields: Any = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    facts: dict[str, Any] = {
        "name": problem.name,
        "method": type(method).__name__,
        "approximation": method.approximation,
        "compares_with_form": method.compares_with_form,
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
        "learned_errors": learned_errors(runs),
        "evaluations": np.sum([run.evaluations for run in runs], axis=0),
        "cache_hits": np.sum([run.cache_hits for run in runs], axis=0),
        "failed": np.sum([run.failed for run in runs], axis=0),
        "failed_share": failed_share(runs),
        "seconds": max(run.seconds for run in runs),
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "seed": seed,
        "method_settings": {field.name: getattr(method, field.name) for field in fields},
        "settings": settings,
        "recipe": problem.recipe,
        "versions": _versions(),
    }
    finished = FinishedRuns(problem, runs, pooled, mesh)
    findings = [analysis.find(finished) for analysis in analyses()]
    for found in findings:
        facts |= found.facts
        facts["warnings"] += tuple(found.warnings)

    def groups() -> Groups:
        return {path: own for found in findings for path, own in found.datasets().items()}

    return Result(as_json(facts), groups)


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


def _drop_coarse_error(estimate: Estimate, finest: int) -> Estimate:
    """A run that broke off on a coarse level knows nothing of its error on the finest."""
    if estimate.converged or estimate.level == finest:
        return estimate
    return replace(estimate, cov=math.inf, binomial=None)


@cache
def _versions() -> dict[str, str]:
    versions = {"mlsis-dask": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions
