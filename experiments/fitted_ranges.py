"""How well the range over plausible fits holds the truth, and how near it is to quadrature.

    python -m experiments.fitted_ranges coverage     # 200 sets of 30 values for each true law
    python -m experiments.fitted_ranges quadrature   # the range's ends, for each case and method

Every case has a known probability under any law of its fitted inputs, by one integral.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

import mlsis_dask as md
from mlsis_dask.analyses.fits.alternatives import Alternatives

TARGET = 1e-5
Z = np.linspace(-10, 10, 801)[:, None]
WEIGHTS = stats.norm.pdf(Z[:, 0]) * (Z[1, 0] - Z[0, 0])
LOAD, STRENGTH = md.gumbel(100, std=20), md.lognormal(1, cov=0.1)


def at_scores(law):
    return np.where(Z > 0, law.isf(special.ndtr(-Z)), law.ppf(special.ndtr(Z)))


@dataclass(frozen=True)
class Case:
    truth: dict
    """The laws that the measurements come from."""
    problem: Callable
    """From a design factor k and the fitted laws."""
    given_score: Callable
    """From the same: the failure probability given the normal score Z of another input."""

    def exact(self, k, laws):
        with np.errstate(all="ignore"):
            return WEIGHTS @ np.broadcast_arrays(self.given_score(k, **laws), Z)[0]

    def factor(self):
        return optimize.brentq(lambda k: self.exact(k, self.truth)[0] - TARGET, 120, 2000)

    def fitted(self, count, seed):
        rng = np.random.default_rng(seed)
        return {n: md.from_data(law.rvs(count, random_state=rng)) for n, law in self.truth.items()}


def margin(k, R=STRENGTH, S=LOAD, **dependence):
    return md.Problem(lambda R, S: k * R - S, {"R": R, "S": S}, **dependence)


def exceeded(k, R=STRENGTH, S=LOAD):
    return S.sf(k * at_scores(R))


def opposed(k, S):
    """With a Gaussian copula of correlation -0.5, which is Kendall's tau of -1/3."""
    return special.ndtr((special.ndtri(exceeded(k, S=S)) - 0.5 * Z) / np.sqrt(0.75))


def both_low(k, R):
    """R + Q < 500 / k, with a Clayton copula of parameter 2, which is Kendall's tau of 1/2."""
    r, q = R.cdf(500 / k - at_scores(STRENGTH)), special.ndtr(Z)
    return (1 + q**2 * (r**-2 - 1)) ** -1.5


def many(k, S):
    """The strength is a lognormal function of 100 standard normals."""
    inputs = {"S": S} | dict.fromkeys((f"x{j}" for j in range(100)), stats.norm())
    spread, median = STRENGTH.args[0], STRENGTH.median()
    return md.Problem(lambda S, **x: k * median * np.exp(spread * sum(x.values()) / 10) - S, inputs)


WEIBULL = md.weibull(1, cov=0.1)
CASES = {
    "Gumbel load alone": Case(
        {"S": LOAD}, lambda k, S: md.Problem(lambda S: k - S, {"S": S}), lambda k, S: S.sf(k)
    ),
    "Gumbel load": Case({"S": LOAD}, margin, exceeded),
    "lognormal resistance": Case({"R": STRENGTH}, margin, exceeded),
    "Weibull resistance": Case({"R": WEIBULL}, margin, lambda k, R: R.cdf(at_scores(LOAD) / k)),
    "both fitted": Case({"R": STRENGTH, "S": LOAD}, margin, exceeded),
    "correlated": Case(
        {"S": LOAD},
        lambda k, S: margin(k, S=S, copula={("R", "S"): md.copulas.gaussian(tau=-1 / 3)}),
        opposed,
    ),
    "Clayton copula": Case(
        {"R": STRENGTH},
        lambda k, R: md.Problem(
            lambda R, Q: R + Q - 500 / k,
            {"R": R, "Q": STRENGTH},
            copula={("R", "Q"): md.copulas.clayton(tau=0.5)},
        ),
        both_low,
    ),
    "steep g": Case(
        {"S": LOAD},
        lambda k, S: md.Problem(lambda R, S: 1 - (S / k / R) ** 9, {"R": STRENGTH, "S": S}),
        exceeded,
    ),
    "g flat in failure": Case(
        {"S": LOAD},
        lambda k, S: md.Problem(lambda R, S: np.maximum(k * R - S, 0), {"R": STRENGTH, "S": S}),
        exceeded,
    ),
    "two modes": Case(
        {"S": LOAD},
        lambda k, S: md.Problem(lambda x, S: k - 40 * abs(x) - S, {"x": stats.norm(), "S": S}),
        lambda k, S: S.sf(k - 40 * abs(Z)),
    ),
    "curved": Case(
        {"S": LOAD},
        lambda k, S: md.Problem(lambda x, S: k - 4 * x**2 - S, {"x": stats.norm(), "S": S}),
        lambda k, S: S.sf(k - 4 * Z**2),
    ),
    "often absent": Case(
        {"S": LOAD},
        lambda k, S: margin(k, S=md.sometimes(S, 0.1)),
        lambda k, S: 0.1 * exceeded(k, S=S),
    ),
    "conditional": Case(
        {"S": LOAD},
        lambda k, S: md.Problem(
            lambda S, T: k - T, {"T": md.conditional(lambda S: stats.norm(S, 15)), "S": S}
        ),
        lambda k, S: S.sf(k - 15 * Z),
    ),
    "100 more inputs": Case({"S": LOAD}, many, exceeded),
}


def exact_range(case, k, fitted, count=1000):
    """The range from the same other laws, each with its exact probability."""
    rng = np.random.default_rng(0)
    drawn = {name: Alternatives.draw(law._measurements, count, rng) for name, law in fitted.items()}
    families = np.array([one.family for one in drawn.values()])
    each = np.empty(count)
    for combination in np.unique(families, axis=1).T:
        own, laws = (combination == families.T).all(axis=1), {}
        for (name, one), index in zip(drawn.items(), combination, strict=True):
            family = one.measurements.plausible[index].family
            arguments = np.array([family.scipy_arguments(p) for p in one.parameters.T[own]])
            laws[name] = getattr(stats, family.scipy_name)(*arguments.T)
        each[own] = case.exact(k, laws)
    sets = [each[row == index] for row in families for index in np.unique(row)]
    ends = np.array([np.quantile(one, [0.025, 0.975], method="hazen") for one in sets])
    return ends[:, 0].min(), ends[:, 1].max()


def coverage(name, sets, count):
    case, rows = CASES[name], []
    k = case.factor()
    for seed in range(sets):
        result = md.estimate(case.problem(k, **case.fitted(count, seed)), seed=seed, progress=False)
        found, (low, high) = result.to_dict().get("fit_range") or {}, result.interval()
        lower, upper = found.get("lower", np.nan), found.get("upper", np.nan)
        warned = any("measurements" in warning for warning in result.warnings)
        rows.append([lower <= TARGET <= upper, low <= TARGET <= high, warned, lower, upper])
    held, by_interval, warned = np.mean(rows, axis=0)[:3]
    lower, upper = np.nanmedian(rows, axis=0)[3:]
    print(
        f"{name}: the range held in {held:.1%}, the 95% interval in {by_interval:.1%}; "
        f"{warned:.1%} warned; median range {lower:.2g} to {upper:.2g}"
    )


def quadrature(name, sets, count):
    """Prints the factors by which ends were off, apart for those marked as extrapolated."""
    case, factors = CASES[name], {}
    k = case.factor()
    for seed in range(sets):
        fitted = case.fitted(count, seed)
        exact = dict(zip(("lower", "upper"), exact_range(case, k, fitted), strict=True))
        method = (md.Auto(), md.SIS(), md.SuS())[seed % 3]
        result = md.estimate(case.problem(k, **fitted), method, seed=seed, progress=False)
        found = result.to_dict().get("fit_range")
        for end in exact if found else ():
            # The method's own error is divided out. Below 1e-15, an end is as good as 0.
            scaled = found[end] * case.exact(k, fitted)[0] / result.probability
            error = abs(np.log(max(scaled, 1e-15) / max(exact[end], 1e-15)))
            factors.setdefault((end, found[f"{end}_extrapolated"]), []).append(np.exp(error))
    parts = [
        f"{'rough ' * rough}{end} ({len(off)}) median {np.median(off):.2f}, worst {max(off):.2f}"
        for (end, rough), off in sorted(factors.items())
    ]
    print(f"{name}: {'; '.join(parts)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("study", choices=["coverage", "quadrature"])
    parser.add_argument("cases", nargs="*", help=f"of: {', '.join(CASES)}")
    parser.add_argument("--sets", type=int, help="data sets for each case")
    parser.add_argument("--values", type=int, default=30, help="values in each set")
    options = parser.parse_args()
    study, sets, names = {
        "coverage": (coverage, 200, list(CASES)[:5]),
        "quadrature": (quadrature, 9, list(CASES)),
    }[options.study]
    for name in options.cases or names:
        study(name, options.sets or sets, options.values)


if __name__ == "__main__":
    main()
