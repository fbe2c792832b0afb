"""The sensitivities of sampling methods beside exact ones: python -m experiments.sensitivities"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import mlsis_dask as md
from mlsis_dask.arrays import Array


@dataclass(frozen=True)
class Margin:
    """g = R - S, with an exact reliability index for any moments."""

    families: tuple[Callable[..., Any], Callable[..., Any]]
    moments: tuple[tuple[float, float], tuple[float, float]]
    dependence: dict[str, Any] = field(default_factory=dict)

    def problem(self, moments: Any = None) -> md.Problem:
        pairs = zip("RS", self.families, self.moments if moments is None else moments, strict=True)
        inputs = {name: family(mean, std=std) for name, family, (mean, std) in pairs}
        return md.Problem(lambda R, S: R - S, inputs, **self.dependence)

    def beta(self, moments: Any = None) -> float:
        """By quadrature over R's standard normal, with a bisection for that of S."""
        problem, u = self.problem(moments), np.linspace(-9, 9, 721)
        low, high = np.full(len(u), -12.0), np.full(len(u), 12.0)
        for _ in range(45):
            middle = (low + high) / 2
            fails = problem.evaluate(np.column_stack([u, middle])) <= 0
            low, high = np.where(fails, low, middle), np.where(fails, middle, high)
        return -float(ndtri(np.trapezoid(stats.norm.pdf(u) * ndtr(-high), u)))

    def derivatives(self, beta: Callable[[Array], float] | None = None) -> Array:
        """(input, moment), by central differences."""
        beta, moments = beta or self.beta, np.array(self.moments, dtype=float)
        steps = 0.01 * moments[:, 1:] * np.eye(4).reshape(4, 2, 2)
        slopes = [(beta(moments + h) - beta(moments - h)) / (2 * h.sum()) for h in steps]
        return np.reshape(slopes, (2, 2))


CASES = {
    "normal": Margin((md.normal, md.normal), ((200, 20), (100, 20))),
    "lognormal": Margin((md.lognormal, md.lognormal), ((300, 45), (120, 25))),
    "gumbel": Margin((md.lognormal, md.gumbel), ((300, 40), (120, 20))),
    "weibull-gamma": Margin((md.weibull, md.gamma), ((300, 30), (120, 25))),
    "correlated normal": Margin(
        (md.normal, md.normal), ((220, 20), (100, 20)), {"correlation": {("R", "S"): -0.4}}
    ),
    "correlated lognormal": Margin(
        (md.lognormal, md.gumbel), ((400, 120), (100, 25)), {"correlation": {("R", "S"): 0.3}}
    ),
    "copula": Margin(
        (md.normal, md.gumbel),
        ((260, 30), (100, 15)),
        {"copula": {("R", "S"): md.copulas.frank(tau=-0.3)}},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--methods", nargs="+", default=["Auto", "SIS", "SuS"])
    options = parser.parse_args()
    exact = {name: case.derivatives() for name, case in CASES.items()}
    print("method, case, mean absolute error, largest bias, within two stated errors")
    for method in options.methods:
        for name, case in CASES.items():
            problem, chosen = case.problem(), getattr(md, method)()
            results = [md.estimate(problem, chosen, seed=seed) for seed in range(options.seeds)]
            found = [result.data["sensitivity"] for result in results]
            misses = np.array([one["beta"].values for one in found]) - exact[name]
            held = abs(misses) <= 2 * np.array([one["error"].values for one in found])
            relative = misses / exact[name]
            figures = abs(relative).mean(), abs(relative.mean(axis=0)).max(), held.mean()
            print(method, name, *(f"{x:.1%}" for x in figures), sep=", ", flush=True)


if __name__ == "__main__":
    main()
