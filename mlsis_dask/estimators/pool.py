"""One estimate from independent repeats."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from ..arrays import Array
from .interface import Curve, Estimate


def pool(estimates: Sequence[Estimate]) -> Estimate:
    """The plain mean of all runs, without draws or curves.

    Weighting runs by their own errors would bias it, since a run that comes out low also reports
    a small error. So would leaving out the runs that did not converge.
    """
    count = len(estimates)
    probabilities = np.array([e.probability for e in estimates])
    covs = np.array([e.cov for e in estimates])
    dofs = np.array([e.dof for e in estimates])
    probability, cov, dof = _mean(probabilities, covs, dofs)
    warnings = merge_warnings([e.warnings for e in estimates])

    binomial = None
    counted = [e.binomial for e in estimates if e.binomial is not None]
    if len(counted) == count:
        binomial = failures, trials = sum(f for f, _ in counted), sum(n for _, n in counted)
        if count > 1 and failures:
            probability = failures / trials
            cov = math.sqrt((1 - probability) / failures)
    elif count > 1 and 0 < cov < math.inf:
        warnings += _disagreement(probabilities / probability, covs, dofs)

    levels = sorted({e.level for e in estimates})
    if len(levels) > 1:
        warnings += (f"The runs ended on different levels, from {levels[0]} to {levels[-1]}.",)
    stopped = [e for e in estimates if not e.converged]
    first = (stopped or estimates)[0]
    reason = first.reason
    if reason and count > 1:
        reason = f"{len(stopped)} of {count} runs did not converge; the first: {reason}"
    return Estimate(
        probability, cov, levels[0], reason, warnings, dof, binomial, ending=first.ending
    )


def merge_warnings(per_run: Sequence[Sequence[str]], most: int = 10) -> tuple[str, ...]:
    """The runs' distinct warnings, the commonest first."""
    counts = Counter(text for texts in per_run for text in dict.fromkeys(texts))
    if len(per_run) == 1:
        return tuple(counts)
    texts = [f"In {n} of {len(per_run)} runs: {text}" for text, n in counts.most_common(most)]
    if len(counts) > most:
        texts.append(f"{len(counts) - most} more warnings are in the dataset 'runs'.")
    return tuple(texts)


def _mean(values: Array, covs: Array, dofs: Array) -> tuple[float, float, float]:
    """Mean, its coefficient of variation and degrees of freedom.

    The variance is what the runs claim, plus any excess in their scatter. A few runs' scatter
    alone is too uncertain, and their claims alone would hide that they disagree.
    """
    count, mean = len(values), float(values.mean())
    if count == 1:
        return mean, float(covs[0]), float(dofs[0])
    if not (mean > 0 and np.isfinite(covs).all()):
        return mean, math.inf, math.inf
    parts = (values / mean * covs / count) ** 2
    claimed = parts.sum()
    excess = max(0.0, np.var(values / mean, ddof=1) / count - claimed)
    # Welch and Satterthwaite's formula.
    spread = (parts**2 / dofs).sum() + excess**2 / (count - 1)
    variance = float(claimed + excess)
    return mean, math.sqrt(variance), variance**2 / float(spread) if spread else math.inf


def _disagreement(relative: Array, covs: Array, dofs: Array) -> tuple[str, ...]:
    claimed = float(np.mean((relative * covs) ** 2))
    ratio = np.var(relative, ddof=1) / max(claimed, 1e-30)
    # An F-test, strict enough for one false alarm in 1000. A ratio below 2 is too small to matter.
    if ratio < 2 or fdtrc(len(relative) - 1, min(dofs.sum(), 1e6), ratio) > 1e-3:
        return ()
    return (
        f"The runs scatter {math.sqrt(ratio):.2g} times as much as their own errors allow, so "
        "some may have missed part of the failure domain. The interval includes this scatter.",
    )


def pool_levels(curves: Sequence[Curve]) -> Curve:
    """Each level's mean over the runs that learnt it."""
    found = defaultdict(list)
    for curve in curves:
        for level, probability, cov in zip(curve.at, curve.probability, curve.cov, strict=True):
            found[float(level)].append((probability, cov))
    return _curve({level: np.array(found[level]).T for level in sorted(found)})


def pool_thresholds(curves: Sequence[Curve]) -> Curve:
    """The mean over the range of thresholds that all the runs support."""
    curves = [c for c in map(_finite, curves) if len(c.at)]
    if len(curves) < 2:
        return curves[0] if curves else _curve({})
    low, high = max(c.at[0] for c in curves), min(c.at[-1] for c in curves)
    at = np.unique(np.r_[low, curves[0].at, 0.0, high])
    at = at[(low <= at) & (at <= high)]
    probability = np.exp([np.interp(at, c.at, np.log(c.probability)) for c in curves])
    cov = np.array([np.interp(at, c.at, c.cov) for c in curves])
    return _curve(dict(zip(at, np.stack([probability.T, cov.T], axis=1), strict=True)))


def _finite(curve: Curve) -> Curve:
    keep = np.isfinite(curve.at) & (curve.probability > 0)
    return Curve(curve.at[keep], curve.probability[keep], curve.cov[keep])


def _curve(found: dict[float, Array]) -> Curve:
    """`found` holds the runs' probabilities and coefficients of variation (2, runs)."""
    means = [_mean(p, cov, np.full(len(p), np.inf))[:2] for p, cov in found.values()]
    probability, cov = np.reshape(means, (-1, 2)).T
    return Curve(np.array(list(found), dtype=float), probability, cov)
