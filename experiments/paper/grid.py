"""The combinations of settings that are run, and one run of one of them."""

import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np

import mlsis_dask as md
from experiments.catalogue import BENCHMARKS, HIERARCHIES
from mlsis_dask.estimators.interface import Method, Model

DIFFUSION, FLOW_CELL, LINEAR = "diffusion-1d", "flow-cell-2d", "linear100"
TRUTH = {
    name: (HIERARCHIES | BENCHMARKS)[name].probability for name in (DIFFUSION, FLOW_CELL, LINEAR)
}
PAPER_REFERENCE = {DIFFUSION: 1.524e-4, FLOW_CELL: 4.673e-7}

# The finest level alone; all levels with a level-dependent dimension; all with 150 modes.
SINGLE, GROWING, FIXED = "single", "growing", "fixed"


@dataclass(frozen=True)
class Cell:
    problem: str
    family: str
    """"sis", "subset" or "auto"."""
    labels: dict[str, Any]
    runs: int

    @property
    def name(self) -> str:
        labels = ",".join(f"{key}={value}" for key, value in self.labels.items())
        return f"{self.problem}/{self.family}/{labels}"

    @property
    def method(self) -> Method:
        settings = dict(self.labels)
        single = settings.pop("levels") == SINGLE
        if self.family == "auto":
            return md.Auto(cov=settings["target_cov"], surrogate=False)
        if self.family == "sis":
            return (md.SIS if single else md.MLSIS)(**settings, scouts=0)
        settings["burn_in"] = {"none": 0, "adaptive": None}[settings["burn_in"]]
        return (md.SuS if single else md.MLSuS)(**settings, scouts=0)


def cells(*, full: bool = False) -> list[Cell]:
    """The grid. `full` is the paper's size; without it the flow cell gets fewer, smaller runs."""
    one = {"levels": (SINGLE, GROWING, FIXED), "samples": (250, 500, 1000, 2000)}
    two = {"levels": (SINGLE, GROWING), "samples": (250, 500, 1000) if full else (250, 500)}
    flat = {"levels": (SINGLE,), "samples": (1000,)}
    sis = {"kernel": ("acs", "vmfn"), "seed_fraction": (0.1,), "weight_cov": (0.5,)}
    subset = {"p0": (0.1, 0.25), "burn_in": ("none", "adaptive")}
    auto = {"levels": (GROWING,), "target_cov": (0.2, 0.1, 0.05)}
    runs = 100 if full else 20
    return [
        *_all(DIFFUSION, "sis", 100, one | sis, seed_fraction=(0.1, 1.0), weight_cov=(0.25, 0.5)),
        *_all(DIFFUSION, "subset", 100, one | subset),
        *_all(DIFFUSION, "auto", 100, auto),
        *_all(FLOW_CELL, "sis", runs, two | sis, weight_cov=(0.5, 1.0)),
        *_all(FLOW_CELL, "subset", runs, two | subset),
        *_all(FLOW_CELL, "auto", runs, auto),
        # Not in the paper: a second problem on which to measure the intervals' coverage.
        *_all(LINEAR, "sis", 200, flat | sis),
        *_all(LINEAR, "subset", 200, flat | subset, p0=(0.1,)),
    ]


def _all(problem: str, family: str, runs: int, axes: dict, **other: tuple) -> Iterator[Cell]:
    axes = axes | other
    for values in product(*axes.values()):
        labels = dict(zip(axes, values, strict=True))
        # On one level the adaptive burn-in is none.
        if labels["levels"] != SINGLE or labels.get("burn_in") != "adaptive":
            yield Cell(problem, family, labels, runs)


@cache
def _problem(name: str, fixed_dim: bool) -> md.Problem:
    if fixed_dim:
        return md.problems.diffusion_1d(fixed_dim=True)
    return (HIERARCHIES | BENCHMARKS)[name].problem


def run_once(cell: Cell, run: int) -> dict[str, Any]:
    """One estimate, made in this process: runs are so many that each is a task of its own."""
    problem = _problem(cell.problem, cell.labels["levels"] == FIXED)
    model = Model(
        lambda requests: [problem.evaluate(points, level) for level, points in requests],
        problem.dims,
        [level.cost or 1.0 for level in problem.levels],
    )
    rng = np.random.default_rng([zlib.crc32(cell.name.encode()), run])
    start = time.thread_time()
    estimate = cell.method.run(model, rng, lambda step: None)
    return {
        "run": run,
        "probability": estimate.probability,
        "cov": estimate.cov,
        "dof": estimate.dof,
        "cost": model.cost,
        "seconds": time.thread_time() - start,
        "reason": estimate.reason,
    }
