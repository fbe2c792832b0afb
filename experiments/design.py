"""The cost of `design` and `sweep`, and how often their intervals hold the exact answer.

python experiments/design.py [--seeds 30] [--sweep] [CASE ...]

The solves are counted in the solver. The exact answers come from closed forms or quadrature.
"""

import argparse
import math
from collections import Counter
from typing import ClassVar

import numpy as np
from scipy import integrate, optimize, stats

import mlsis_dask as md

TARGET = 3.8
NORMAL = stats.norm()
LOAD = md.gumbel(100, std=20)


class Counted:
    """The count is not part of the model, so it stays out of the fingerprint."""

    solves: ClassVar = Counter()

    def __init__(self, function):
        self.function = self.__wrapped__ = function

    def __call__(self, **inputs):
        self.solves["all"] += len(next(iter(inputs.values())))
        return self.function(**inputs)

    def __mlsis_identity__(self):
        return self.function


def over_normal(function):
    return integrate.quad(lambda z: NORMAL.pdf(z) * function(z), -9, 9, epsabs=0, epsrel=1e-8)[0]


def lognormal(median, spread):
    return stats.lognorm(spread, scale=median)


def beam(load=100.0, depth=2.0, limit=60.0):
    """Five lognormal inputs and a Gumbel load. The depth is a constant that the solver reads."""
    inputs = {"S": md.gumbel(load, cov=0.2), "depth": depth}
    inputs |= {name: lognormal(1, 0.04) for name in ("L", "E", "b", "k", "m")}
    solver = Counted(lambda S, depth, L, E, b, k, m: {"y": k * m * S * L**3 / (E * b * depth**2)})
    return md.Problem(solver, inputs, limits={"sag": md.above("y", limit)})


def beam_exact(load=100.0, depth=2.0, limit=60.0):
    spread = 0.04 * math.sqrt(13)
    return over_normal(lambda z: LOAD.sf(100 / load * limit * depth**2 * math.exp(spread * z)))


def parabola(limit):
    solver = Counted(lambda a, b, c: {"y": (a + b) / math.sqrt(2) + 0.1 * c**2})
    return md.Problem(solver, dict.fromkeys("abc", NORMAL), limits={"y": md.above("y", limit)})


def two_modes(size):
    """The mode that governs changes near the target, so the curve bends there."""
    solver = Counted(lambda a, b, size: np.minimum(size - a, 2 * size - 4 + b))
    return md.Problem(solver, {"a": NORMAL, "b": NORMAL, "size": size})


def rod(mean):
    return md.Problem(Counted(lambda R, S: R - S), {"R": lognormal(mean, 0.08), "S": LOAD})


def wave(size):
    """A limit state that no polynomial fits, whose shape changes with the constant."""
    solver = Counted(lambda a, b, size: size + 0.5 * np.sin(size * b / 2) - a)
    return md.Problem(solver, {"a": NORMAL, "b": NORMAL, "size": size})


CASES = {
    "beam-limit": (lambda v: beam(limit=v), lambda v: beam_exact(limit=v), (30, 150)),
    "beam-mean": (lambda v: beam(load=v), lambda v: beam_exact(load=v), (40, 200)),
    "beam-constant": (lambda v: beam(depth=v), lambda v: beam_exact(depth=v), (1.5, 3)),
    "beam-wide": (lambda v: beam(depth=v), lambda v: beam_exact(depth=v), (0.2, 50)),
    "parabola-limit": (
        parabola,
        lambda v: over_normal(lambda z: NORMAL.sf(v - z * z / 10)),
        (0, 12),
    ),
    "rod-mean": (rod, lambda v: over_normal(lambda z: LOAD.sf(v * math.exp(0.08 * z))), (120, 500)),
    "two-modes-constant": (
        two_modes,
        lambda v: NORMAL.sf(v) + NORMAL.cdf(v) * NORMAL.sf(2 * v - 4),
        (2, 7),
    ),
    "wave-constant": (
        wave,
        lambda v: over_normal(lambda z: NORMAL.sf(v + 0.5 * math.sin(v * z / 2))),
        (2, 7),
    ),
}


def exact_value(exact, bounds, beta):
    return optimize.brentq(lambda v: exact(v) - NORMAL.sf(beta), *bounds, xtol=1e-9)


def designs(make, exact, bounds, seeds):
    value = exact_value(exact, bounds, TARGET)
    for seed in range(seeds):
        Counted.solves.clear()
        found = md.design(make, bounds, beta=TARGET, seed=seed)
        low, high = found.interval()
        held = found.converged and low <= value <= high
        yield Counted.solves["all"], held, (high - low) / 2 / value, bool(found.warnings)


def sweeps(make, exact, bounds, seeds):
    """Nine values, from β = 2 to β = 5."""
    values = np.linspace(*sorted(exact_value(exact, bounds, beta) for beta in (2, 5)), 9)
    truth = np.array([exact(value) for value in values])
    for seed in range(seeds):
        Counted.solves.clear()
        found = md.sweep(make, values, seed=seed)
        held = (found.converged & (found.lower <= truth) & (truth <= found.upper)).mean()
        width = ((found.upper - found.lower) / 2 / truth).median()
        yield Counted.solves["all"], float(held), float(width), bool(found.attrs["warnings"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--sweep", action="store_true")
    arguments = parser.parse_args()
    print("| Case | Median solves | Most | Intervals that hold | Half-width | Warned |")
    for name in arguments.cases:
        study = sweeps if arguments.sweep else designs
        solves, held, width, warned = np.transpose(list(study(*CASES[name], arguments.seeds)))
        print(
            f"| {name} | {np.median(solves):.0f} | {solves.max():.0f} | {held.mean():.0%} "
            f"| {np.median(width):.2%} | {warned.sum():.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
