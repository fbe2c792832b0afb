"""The waves as one estimate, and whether its error bar can be believed.

Each wave is unbiased given those before it. Its weight is the inverse of the variance that the
predictors expect of it, and never of the one that its own terms show: a wave that has missed its
share of large terms has both too low a mean and too low a variance.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array
from ..draws import Draws
from ..interface import Curve, Estimate
from .domain import Domain
from .learned import LearnedModel
from .predictors import chance_below
from .tuning import TUNING
from .waves import Wave, verdict_variance

_NEGLIGIBLE = 5e-3
"""A wave with a smaller share of the largest weight counts for nothing."""
_JUDGED_AGAIN = 8
"""So many of the latest waves can regain their weight. Judging all would take the driver long."""


@dataclass(frozen=True)
class WaveTotal:
    waves: tuple[Wave, ...] = ()
    weights: Array = field(default_factory=lambda: np.empty(0))
    probability: float = 0.0
    cov: float = math.inf
    dof: float = math.inf
    precision: float = 0.0
    """1 / cov², as further waves would add to it."""
    doubts: tuple[str, ...] = ()
    """Signs of weights that were not drawn. Sampling goes on while there are any."""

    def reaches(self, cov: float) -> bool:
        return self.cov <= cov and not self.doubts


def combine(
    waves: Sequence[Wave],
    domain: Domain,
    noises: Mapping[int, float],
    before: WaveTotal,
    target: float,
) -> WaveTotal:
    """`domain` and the levels' `noises` are the latest, and `before` has the weights until now."""
    if not waves:
        return WaveTotal()
    scale = domain.probability
    matters = np.append(
        before.weights > _NEGLIGIBLE * before.weights.max(initial=0),
        np.ones(len(waves) - len(before.weights)),
    )
    # One poor fit must not be the end of the waves before it.
    matters[-_JUDGED_AGAIN:] = 1
    drawing, correcting = np.transpose(
        [
            _expected(w, domain, noises) if m else (math.inf, 0)
            for w, m in zip(waves, matters, strict=True)
        ]
    )
    if domain.exploration:
        # A mesh's proposals are fitted to the waves, so a wave with a heavy draw looks worse beside
        # the later ones. Weighting by that would bias the estimate, so only a wide gap counts.
        counts = np.array([len(wave.weights) for wave in waves])
        drawing = np.maximum(drawing, 4 * np.min(drawing * counts) / counts)
    unseen = np.array([wave.unseen for wave in waves]) / scale
    # Wrong verdicts that nothing doubts are taken to hold as much as all the checks could miss.
    missed = min(target, 1 / np.sum(matters / (unseen + 1e-12)))
    weights = 1 / (drawing + correcting + missed * unseen)
    weights /= weights.sum()
    terms = [a / len(w.weights) * w.terms() for a, w in zip(weights, waves, strict=True)]
    probability = math.fsum(own.sum() for own in terms)
    if not probability > 0:
        return WaveTotal(tuple(waves), weights)

    def squares(parts: Sequence[Array]) -> Array:
        return np.concatenate([((own - own.mean()) / probability) ** 2 for own in parts])

    first = [a / len(w.weights) * w.terms(top=0) for a, w in zip(weights, waves, strict=True)]
    seen, ratio = squares(terms), scale / probability
    # The variance is raised by its own standard error, or a run would stop early on a low one.
    error = math.sqrt(seen @ seen)
    # Checks that all agree with a predictor show no variance at all.
    expected = squares(first).sum() + ratio**2 * (weights**2 @ correcting)
    sampled = max(seen.sum() + error, expected)
    variance = sampled + (ratio * (weights * unseen).max()) ** 2
    dof = min(2 * variance**2 / max(error**2, 1e-300), len(seen) - 1)
    precision = 1 / max(
        variance if variance < 2 * target**2 else 0,
        sampled + ratio**2 * missed * (weights**2 @ unseen),
        1e-300,
    )
    counted = np.flatnonzero(weights > _NEGLIGIBLE * weights.max())[-_JUDGED_AGAIN:]
    rare = max(
        domain.rare_weight(waves[k].plan.proposal)
        * weights[k]
        / len(waves[k].weights)
        / probability
        for k in counted
    )
    doubts = _doubts(np.concatenate(first) / probability, rare, target)
    if domain.fit.incomplete:
        doubts += ("The search kept finding new failure modes, so some may have been missed.",)
    return WaveTotal(
        tuple(waves), weights, probability, math.sqrt(variance), dof, precision, doubts
    )


def _expected(wave: Wave, domain: Domain, noises: Mapping[int, float]) -> tuple[float, float]:
    """The relative variances of a wave's mean, from its draws and from their corrections.

    A later predictor may know a failure mode that the wave's own did not. All waves from before
    then count for little, whether they met that mode or not.
    """
    plan, scale, count = wave.plan, domain.probability, len(wave.weights)
    some = slice(TUNING.candidates // 2 if domain.exploration is None else 2 * TUNING.candidates)
    points, relative, chances = domain.points[some], domain.weights[some], domain.chances[some]
    relative = relative / max(float(np.mean(relative * chances)), 1e-3 * scale)
    own = np.exp(np.minimum(-plan.proposal.log_ratio(points), 100.0)) / scale
    drawing = max(float(np.mean(relative * own * chances**2)) - 1, 0.25**2)
    links = []
    for k, link in enumerate(plan.links):
        rows = wave.multipliers[k] > 0
        weights, predicted = wave.weights[rows], (wave.means[k, rows], wave.noises[k, rows])
        relative_own, level = weights / plan.probability, plan.predictors[k].level
        latest = 0.0 if level is None else noises.get(level, 0.0)
        likely = chance_below(predicted[0], np.maximum(predicted[1], latest))
        each = verdict_variance(relative_own, likely)
        each += (
            np.minimum(relative_own, TUNING.heaviest_doubt) * (likely - chance_below(*predicted))
        ) ** 2
        each *= 1 / link.inclusion(relative_own, *predicted) - 1
        links.append(
            float(each @ wave.multipliers[k, rows]) / count * (plan.probability / scale) ** 2
        )
    if isinstance(learned := plan.predictors[0], LearnedModel):
        predicted = learned.predict(points)
        inclusion = plan.links[0].inclusion(own * scale / plan.probability, *predicted)
        errors = own * (chances - chance_below(*predicted)) ** 2
        errors += verdict_variance(own, chances) / np.maximum(own, 1e-300)
        links[0] = max(links[0], float(np.mean(relative * errors * (1 / inclusion - 1))))
    return drawing / count, sum(links) / count


def _doubts(shares: Array, rare: float, target: float) -> tuple[str, ...]:
    """From each draw's share of the estimate by the first predictor alone.

    `rare` is the share that one draw among exploration's less covered failures would have.
    """
    doubts, effective = [], shares.sum() ** 2 / max(shares @ shares, 1e-300)
    if effective < TUNING.fewest_effective:
        doubts.append(
            f"The estimate rests on about {effective:.0f} effective samples, too few for its "
            "interval to be reliable."
        )
    # Above 0.7, importance sampling converges too slowly (Vehtari et al. 2024).
    if shares.max() > target / 3 and tail_index(shares) > 0.7:
        doubts.append(
            f"The importance weights have a heavy tail: one sample carries {shares.max():.1%} of "
            "the estimate. The true probability may lie above the interval."
        )
    if rare > target:
        doubts.append(
            "Exploration found failures in a region that the final sampling seldom reached. "
            "The true probability may lie above the interval."
        )
    return tuple(doubts)


def tail_index(terms: Array) -> float:
    """Hill's estimate of the tail's shape k. The variance is finite for k < 0.5."""
    sizes = np.sort(abs(terms[terms != 0]))
    tail = sizes[-int(min(2 * math.sqrt(len(sizes)), len(sizes) / 5)) - 1 :]
    return float(np.log(tail[1:] / tail[0]).mean()) if len(tail) > 5 else math.inf


def as_estimate(combined: WaveTotal, finest: int, crude: bool) -> Estimate:
    """`crude` says whether the latest proposal is the inputs' own law."""
    probability = min(combined.probability, 1.0)
    pairs = list(zip(combined.weights.tolist(), combined.waves, strict=True))
    pairs = [pair for pair in pairs if pair[0] > _NEGLIGIBLE * combined.weights.max()]
    _, own = _mean([(a, w.terms()) for a, w in pairs])
    unseen = max(combined.cov**2 - own**2, 0.0)
    learned = [wave for wave in combined.waves if wave.plan.predictors[0].level is None]
    wrong = [(w.means[0, w.checked] <= 0) != (w.values[-1, w.checked] <= 0) for w in learned]
    errors = sum(int(x.sum()) for x in wrong), sum(map(len, wrong))
    binomial = None
    if crude and not any(wave.plan.links or np.ptp(wave.weights) > 1e-9 for wave in combined.waves):
        values = np.concatenate([wave.values[-1] for wave in combined.waves])
        binomial = int(np.count_nonzero(values <= 0)), len(values)
    return Estimate(
        probability,
        combined.cov,
        finest,
        warnings=combined.doubts,
        dof=combined.dof,
        binomial=binomial,
        draws=_draws(pairs, probability, unseen),
        by_level=_by_level(pairs),
        by_threshold=_by_threshold(pairs, probability, unseen),
        learned_errors=errors if pairs[-1][1] in learned else None,
    )


def _draws(pairs: list[tuple[float, Wave]], probability: float, unseen: float) -> Draws | None:
    columns = []
    for share, wave in pairs:
        reached = np.count_nonzero(wave.multipliers, axis=0) - 1
        values, terms = wave.means[reached, np.arange(len(reached))], wave.terms()
        rows = np.flatnonzero(((terms != 0) | (values <= 0))[: len(wave.points)])
        weights, factor = wave.weights[rows], share / len(reached)
        solved = weights * wave.multipliers[-1, rows]
        own = (
            wave.points[rows],
            factor * weights,
            values[rows],
            factor * solved,
            factor * terms[rows],
        )
        columns.append(own)
    points, weights, values, solved, terms = map(np.concatenate, zip(*columns, strict=True))
    if not terms.sum() > 0:
        return None
    factor, first = probability / terms.sum(), pairs[-1][1].plan.predictors[0]
    margins = first.least_margins if isinstance(first, LearnedModel) else None
    scaled = factor * weights, values, factor * solved, factor * terms
    return Draws(points, *scaled, unseen=unseen, predict_margins=margins)


def _mean(pairs: list[tuple[float, Array]]) -> tuple[float, float]:
    """The weighted mean of waves' terms, and its coefficient of variation."""
    shares = np.array([share for share, _ in pairs]) / sum(share for share, _ in pairs)
    mean = float(shares @ [terms.mean() for _, terms in pairs])
    if not mean > 0:
        return 0.0, math.inf
    return mean, math.sqrt(shares**2 @ [np.var(y / mean, ddof=1) / len(y) for _, y in pairs])


def _curve(at: Array, means: list[tuple[float, float]], worst_cov: float) -> Curve:
    probability, cov = np.reshape(means, (-1, 2)).T
    kept = cov <= worst_cov
    return Curve(at[kept], np.minimum(probability[kept], 1.0), cov[kept])


def _by_level(pairs: list[tuple[float, Wave]]) -> Curve:
    found: dict[int, list[tuple[float, Array]]] = {}
    for share, wave in pairs:
        for top, predictor in enumerate(wave.plan.predictors):
            if predictor.level is not None:
                found.setdefault(predictor.level, []).append((share, wave.terms(top=top)))
    levels = sorted(found)
    return _curve(np.array(levels, dtype=float), [_mean(found[level]) for level in levels], 0.5)


def _by_threshold(pairs: list[tuple[float, Wave]], probability: float, unseen: float) -> Curve:
    seen = np.concatenate([wave.values[-1][np.isfinite(wave.values[-1])] for _, wave in pairs])
    quantiles = np.quantile(seen, np.linspace(0.03, 0.97, 24)) if len(seen) else seen
    at = np.unique([*quantiles, 0.0])
    means = [_mean([(share, wave.terms(t)) for share, wave in pairs]) for t in at]
    curve = _curve(at, means, 0.25)
    # The corrections' noise must not make the curve fall, or pass the estimate on either side.
    sides = np.where(curve.at < 0, np.minimum(curve.probability, probability), curve.probability)
    rising = np.maximum.accumulate(np.where(curve.at == 0, probability, sides))
    # Far above the threshold, the draws no longer cover the event.
    kept = rising <= 30 * probability
    return Curve(curve.at[kept], rising[kept], np.sqrt(curve.cov[kept] ** 2 + unseen))
