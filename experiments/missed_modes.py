"""How often the scouts of the paper's methods warn, rightly and wrongly, and what they cost.

python -m experiments.missed_modes [--runs N] [--methods SuS,MLSIS] [part of a problem's name ...]
"""

import argparse
import re

import numpy as np
from scipy.special import ndtr

import mlsis_dask as md
from mlsis_dask.arrays import Array

from .catalogue import BENCHMARKS, HIERARCHIES, Case, case
from .variations import GROUPS, disguised, hidden_mode

_COSTED_RUNS = 3
"""Runs that are repeated without scouts, to give the check's cost."""


def _mixed_units() -> md.Problem:
    inputs = {
        "P": md.lognormal(1, cov=0.08),
        "E": md.lognormal(1, cov=0.15),
        "fy": md.lognormal(355e6, cov=0.1),
    }
    return md.Problem(lambda P, E, fy: np.minimum(fy - 200e6 * P, 0.045 - 0.02 * P / E), inputs)


def _steep(x: Array) -> Array:
    return np.minimum(4 - x[:, 0], 30 * (3.6 + x[:, 1]))


def _corner(x: Array) -> Array:
    return np.where((x[:, 1] > 2.5) & (x[:, 2] < -2.5), -1.0, 4 - x[:, 0])


_STEEP = case(_steep, 2, float(ndtr(-4) + ndtr(-3.6)))
_CORNER = case(_corner, 3, float(ndtr(-4) + ndtr(-2.5) ** 2))

HIDDEN = {
    "rare-switch": GROUPS["rough"]["rare-switch"],
    "mixed-units": Case(_mixed_units, 4.84e-6),
    "steep-2": _STEEP,
    "steep-100": disguised(_STEEP, idle=98),
    "steep-100-rotated": disguised(_STEEP, idle=98, rotate=True),
    "corner-3": _CORNER,
    "corner-100": disguised(_CORNER, idle=97),
    "corner-20-rotated": disguised(_CORNER, idle=17, rotate=True),
    "finest-only-20": hidden_mode(20, 20),
}
"""Problems with a failure mode that g does not slope towards."""


def missed_size(result: md.Result) -> float | None:
    """The probability that the scouts' warning names, if there is such a warning."""
    found = re.search(r"Scouts found(?: .* roughly (\S+),)?", " ".join(result.warnings))
    return float(found[1] or "nan") if found else None


def summary(problem: Case, method: str, runs: int) -> str:
    silent = warned = needless = 0
    costs, ratios = [], []
    for seed in range(runs):
        result = md.estimate(problem.problem, getattr(md, method)(), seed=seed)
        low, high = result.interval()
        right, size = low <= problem.probability <= high, missed_size(result)
        if seed < _COSTED_RUNS:
            alone = md.estimate(problem.problem, getattr(md, method)(scouts=0), seed=seed)
            costs.append(result.cost - alone.cost)
        silent += not right and size is None
        warned += size is not None
        needless += right and size is not None
        if size and not right:
            whole = any("wrong weight" in warning for warning in result.warnings)
            ratios.append((size + result.probability * (not whole)) / problem.probability)
    sizes = (
        f"  corrected / true {np.nanquantile(ratios, [0.1, 0.5, 0.9]).round(2)}" if ratios else ""
    )
    return (
        f"wrong and silent {silent:3}  warned {warned:3}  of them right {needless:3}  "
        f"solves {min(costs):.0f} to {max(costs):.0f}{sizes}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--methods", default="SuS,MLSIS")
    options = parser.parse_args()
    problems = HIDDEN | BENCHMARKS | {"diffusion-1d": HIERARCHIES["diffusion-1d"]}
    for name, problem in problems.items():
        if any(part in name for part in options.names):
            for method in options.methods.split(","):
                print(f"{name:18} {method:6} {summary(problem, method, options.runs)}", flush=True)


if __name__ == "__main__":
    main()
