"""How often the interval at mesh size 0 holds the exact answer, and how wide it is.

python -m experiments.mesh_error [RUNS] [METHOD] [WORDS IN A CASE'S NAME]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import ndtr

import mlsis_dask as md

BETA = 3.5


@dataclass(frozen=True)
class Hierarchy:
    """A plane limit state, with an error on a mesh of size h that varies by 30% between points."""

    error: Callable[[float], float]
    sizes: tuple[float, ...] = (0.25, 0.125, 0.0625)
    inputs: int = 5
    cost_power: float = 2.0
    exact = float(ndtr(-BETA))

    def level(self, h: float) -> md.Level:
        def g(u: np.ndarray) -> np.ndarray:
            varying = 1 + 0.3 * (u[:, 0] - u[:, 1]) / np.sqrt(2)
            return BETA - u.sum(axis=1) / np.sqrt(self.inputs) + self.error(h) * varying

        return md.Level(g, size=h, cost=h**-self.cost_power)

    def problem(self) -> md.Problem:
        return md.Problem([self.level(h) for h in self.sizes], self.inputs)


@dataclass(frozen=True)
class TwoLimits:
    """A deflection of order 2, and a stress of order 1 with a longer tail. The limit states are
    planes at the distance BETA, whose normals have this correlation."""

    correlation: float
    cost_power: float = 2.0

    @property
    def exact(self) -> float:
        law = stats.multivariate_normal(cov=[[1, self.correlation], [self.correlation, 1]])
        return float(2 * ndtr(-BETA) - law.cdf([-BETA, -BETA]))

    def level(self, h: float) -> md.Level:
        def solver(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> dict[str, np.ndarray]:
            load = self.correlation * a + np.sqrt(1 - self.correlation**2) * b
            stress = 200 * np.exp(0.4 * (load - BETA)) * (1 - h * (1 + 0.3 * c))
            return {"deflection": (10 + a) * (1 - h**2), "stress": stress}

        return md.Level(solver, size=h, cost=h**-self.cost_power)

    def problem(self) -> md.Problem:
        limits = {"sag": md.above("deflection", 10 + BETA), "yield": md.above("stress", 200)}
        levels = [self.level(h) for h in (0.25, 0.125, 0.0625)]
        return md.Problem(levels, dict.fromkeys("abc", stats.norm()), limits=limits)


CASES: dict[str, Hierarchy | TwoLimits] = {
    "order 1, too safe": Hierarchy(lambda h: 2 * h),
    "order 1, too unsafe": Hierarchy(lambda h: -2 * h),
    "order 2": Hierarchy(lambda h: 16 * h**2),
    "order 2, uneven sizes": Hierarchy(lambda h: -10 * h**2, (0.3, 0.11, 0.08)),
    "orders 1 and 2 mixed": Hierarchy(lambda h: h + 5 * h**2),
    "order 1, 20 inputs": Hierarchy(lambda h: 2 * h, inputs=20),
    "order 1, equal costs": Hierarchy(lambda h: 2 * h, cost_power=0),
    "two limits, apart": TwoLimits(0.0),
    "two limits, alike": TwoLimits(0.9),
    "two limits, alike, equal costs": TwoLimits(0.9, cost_power=0),
}


def main(runs: int = 100, method: str = "Auto", only: str = "") -> None:
    print("case | finest / exact | order | held | width / sampling width | cost")
    for name, case in CASES.items():
        if only not in name:
            continue
        rows = []
        for seed in range(runs):
            result = md.estimate(case.problem(), getattr(md, method)(), seed=seed)
            mesh, (low, high) = result.data["mesh"], result.interval()
            lower, upper, order = (float(mesh[key]) for key in ("lower", "upper", "order"))
            width = np.log(upper / lower) / np.log(high / low)
            held = lower <= case.exact <= upper
            rows.append((result.probability / case.exact, order, held, width, mesh.attrs["cost"]))
        print(name, *(f"{mean:.2f}" for mean in np.nanmean(rows, axis=0)), sep=" | ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:4])  # type: ignore[arg-type]
