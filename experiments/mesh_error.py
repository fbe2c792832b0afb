"""How often the interval at mesh size 0 holds the exact answer, and how wide it is.

python -m experiments.mesh_error [RUNS] [METHOD]
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

import mlsis_dask as md

BETA, INPUTS = 3.5, 5


@dataclass(frozen=True)
class Hierarchy:
    """A plane limit state, with an error on a mesh of size h that varies by 30% between points."""

    error: Callable[[float], float]
    sizes: tuple[float, ...] = (0.25, 0.125, 0.0625)
    exact = float(ndtr(-BETA))

    def level(self, h: float) -> md.Level:
        def g(u: np.ndarray) -> np.ndarray:
            varying = 1 + 0.3 * (u[:, 0] - u[:, 1]) / np.sqrt(2)
            return BETA - u.sum(axis=1) / np.sqrt(INPUTS) + self.error(h) * varying

        return md.Level(g, size=h, cost=h**-2)

    def problem(self) -> md.Problem:
        return md.Problem([self.level(h) for h in self.sizes], INPUTS)


CASES = {
    "order 1, too safe": Hierarchy(lambda h: 2 * h),
    "order 1, too unsafe": Hierarchy(lambda h: -2 * h),
    "order 2": Hierarchy(lambda h: 16 * h**2),
    "order 2, uneven sizes": Hierarchy(lambda h: -10 * h**2, (0.3, 0.11, 0.08)),
    "orders 1 and 2 mixed": Hierarchy(lambda h: h + 5 * h**2),
}


def main(runs: int = 100, method: str = "Auto") -> None:
    print("case | finest / exact | order | held | width / sampling width | cost")
    for name, case in CASES.items():
        rows = []
        for seed in range(runs):
            result = md.estimate(case.problem(), getattr(md, method)(), seed=seed)
            mesh, (low, high) = result.data["mesh"], result.interval()
            lower, upper, order = (float(mesh[key]) for key in ("lower", "upper", "order"))
            width = np.log(upper / lower) / np.log(high / low)
            held = lower <= case.exact <= upper
            rows.append((result.probability / case.exact, order, held, width, mesh.attrs["cost"]))
        print(name, *(f"{mean:.2f}" for mean in np.mean(rows, axis=0)), sep=" | ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:3])  # type: ignore[arg-type]
