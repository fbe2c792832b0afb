"""A check after a run for failure that its samples leave out or give the wrong weight.

Scouts are solved far out on all sides. Those that fail away from the run's failure samples are
walked back to the likely part of their own modes, and importance sampling there measures roughly
how much probability the run has missed. A mode that the run reached only by luck has samples, but
far too few or too many, so importance sampling also weighs the known modes afresh.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from ..arrays import Array, Mask
from ..sampling.gaussians import Mixture
from ..sampling.modes import FailureSamples, Mode, find_modes, fit_mode, proposal
from .draws import Draws
from .interface import Ending, Estimate, Model, OutOfBudget, Report, Step
from .scouts import draw_scouts, walk_back

DEFAULT_SCOUTS = 192
"""About one scout in thirty hits a mode that needs two extreme inputs, so these rarely miss it."""
MOST_SCOUTS = 4096
_WALKERS = 8
"""Scouts that are walked back. This many fill the smallest wave of a walk."""
_PILOT_DRAWS = 64
"""Draws that only improve a proposal."""
_DRAWS = 192
"""Draws that measure a probability, to about 15% where the proposal fits."""
_FITTED_SAMPLES = 500
"""More of the run's samples would slow the fit and add little, since chains repeat themselves."""
_OUTLYING = 0.05
"""The share of the run's failure samples that count as too sparse to explain their region."""
_LARGEST_DIMENSION = 300
"""Above this, some hundred points can neither tell modes apart nor fit a proposal to all inputs."""
_WIDEST_SPREAD = 2.25
"""With several modes, an estimate that is out by this factor earns a warning, however wide its
interval. Such an interval rests on a few lucky chains, and is often too narrow all the same."""

_REMEDY = (
    "Use Auto, which samples every mode that it finds, or estimate each failure mode as a problem "
    "of its own."
)
_NO_BUDGET = (
    "The scouts' check for missed failure modes was left out or cut short, because the budget "
    "ended. Raise max_cost to have it made."
)


def check_for_missed_modes(
    estimate: Estimate, scouts: int, model: Model, rng: np.random.Generator, report: Report
) -> Estimate:
    """The same estimate, with a warning if the check contradicts it or could not be made."""
    # An estimate without an error bar claims nothing that scouts could contradict.
    if not scouts or estimate.draws is None or math.isinf(estimate.cov):
        return estimate
    if estimate.converged:
        check = _Check(estimate, model, rng.spawn(1)[0], report)
        try:
            warning = check.warning(estimate.draws, scouts)
        except OutOfBudget:
            warning = _NO_BUDGET
            if check.suspicious:
                warning += " Some scouts failed away from the samples."
    else:
        warning = _NO_BUDGET if estimate.ending is Ending.BUDGET_SPENT else ""
    return replace(estimate, warnings=(*estimate.warnings, warning)) if warning else estimate


def _modes(failures: FailureSamples, earlier: Sequence[Mode] = ()) -> list[Mode]:
    if failures.points.shape[1] > _LARGEST_DIMENSION:
        return [fit_mode(failures)]
    return find_modes(failures, earlier)


class _Coverage:
    """The part of the inputs' space in which a run's failure samples are dense."""

    def __init__(self, points: Array, modes: list[Mode]) -> None:
        self._density = Mixture.of(*((mode.samples.mass, mode.wide) for mode in modes))
        ratios = self._density.log_ratio(points)
        # A factor of e to spare, since fresh points fit less well than those that made the fit.
        self._bound = np.quantile(ratios, _OUTLYING) - 1
        # A mode with few samples may be the mere fringe of one that the run has missed.
        fewest = max(mode.samples.mass for mode in modes) / 4
        self._centres = np.array(
            [mode.samples.mean for mode in modes if mode.samples.mass >= fewest]
        )

    def lacks(self, points: Array) -> Mask:
        return self._density.log_ratio(points) < self._bound

    def halfway(self, points: Array) -> Array:
        """The middle between each point and the centre of the mode that lies most in its way."""
        return (points + self._centres[np.argmax(points @ self._centres.T, axis=1)]) / 2


class _WalkTooLong(Exception):
    """The scouts do not reach likely inputs, so their mode can hold little probability."""


@dataclass
class _Check:
    estimate: Estimate
    model: Model
    rng: np.random.Generator
    report: Report
    suspicious: bool = False
    """Whether a scout has failed where the samples do not explain it."""
    solved: list[tuple[Array, Array]] = field(default_factory=list)

    def warning(self, draws: Draws, scouts: int) -> str:
        estimate, dim = self.estimate, self.model.dims[self.estimate.level]
        # A mode with a quarter of the probability still matters, so the scouts must reach it.
        beta = -float(ndtri(estimate.probability / 4))
        far = draw_scouts(self.rng, scouts, dim, beta)
        far = far[self._solve(far) <= 0]

        weights = draws.failed
        rows = self.rng.choice(len(weights), _FITTED_SAMPLES, p=weights / weights.sum())
        known = draws.points[rows, :dim]
        # From 5 to 40 samples are worth an independent one. Chains are slow to forget the inputs
        # that g hardly reads, and with many of those each family of chains would pass for a mode.
        redundancy = np.full(len(rows), np.clip(dim / 3, 5, 40))
        failures = FailureSamples(known, 1 / redundancy, redundancy, known, draws.values[rows])
        modes = _modes(failures)
        coverage = _Coverage(known, modes)

        missed, far = 0.0, far[coverage.lacks(far)]
        if len(seeds := far[self._apart(far, coverage)]):
            self.suspicious = True
            missed = self._uncovered(seeds, beta, coverage)
        # A bias of one standard error makes a 95% interval miss in one run out of six.
        if missed > (estimate.cov + coverage.lacks(known).mean()) * estimate.probability:
            return (
                "Scouts found a failure mode that the run's samples do not cover. It holds a "
                f"probability of roughly {missed:.0e}, which the estimate and its interval leave "
                f"out, so they are probably too low. {_REMEDY}"
            )
        if math.isnan(missed):
            return (
                "Scouts found a failure mode that the run's samples do not cover, and could not "
                f"measure its probability. The estimate may be too low. {_REMEDY}"
            )
        return self._reweigh(failures, modes) if dim <= _LARGEST_DIMENSION else ""

    def _solve(self, points: Array) -> Array:
        """A failed solve counts as a failure only if `on_failure` says so."""
        values = self.model.evaluate(self.estimate.level, points, tolerant=True)
        values = np.where(np.isnan(values), -np.inf if self.model.stand_in < 0 else np.inf, values)
        self.solved.append((points, values))
        if len(points):
            self.report(Step("check", self.estimate.level))
        return values

    def _apart(self, points: Array, coverage: _Coverage) -> Mask:
        """Which failures are cut off from the samples by safe inputs, and so in another mode."""
        return self._solve(coverage.halfway(points)) > 0

    def _uncovered(self, seeds: Array, beta: float, coverage: _Coverage) -> float:
        """Roughly the probability of the modes in which `seeds` lie, outside `coverage`, or NaN."""
        seeds = seeds[np.argsort((seeds**2).sum(axis=1))[:_WALKERS]]
        points, arrived = self._walk(seeds, beta, coverage)
        # The chains of one seed keep together, so a seed is worth little more than one sample.
        redundancy = np.full(len(points), max(len(points) / (2 + len(seeds)), 1.0))
        failures = FailureSamples(points, 1 / redundancy, redundancy, *self._all_solved())
        draws, terms = self._sample(failures, _modes(failures), coverage.lacks)
        if terms.sum() <= self.estimate.cov * self.estimate.probability:
            # With ten inputs or more, a sum that rests on under five draws is mostly far too low.
            # It clears no mode that the walk found among likely inputs and apart from the samples.
            unmeasured = arrived and points.shape[1] >= 10 and terms.sum() ** 2 <= 5 * terms @ terms
            last = points[-16:]
            return math.nan if unmeasured and self._apart(last, coverage).mean() > 0.8 else 0.0
        # In many dimensions `coverage` lacks part of the known modes too, so draws are tested. They
        # are picked by weight, and 32 give the share to within a tenth.
        picked = np.searchsorted(np.cumsum(terms), terms.sum() * (np.arange(32) + 0.5) / 32)
        rows, counts = np.unique(picked, return_counts=True)
        return float(terms.sum() * np.average(self._apart(draws[rows], coverage), weights=counts))

    def _walk(self, seeds: Array, beta: float, coverage: _Coverage) -> tuple[Array, bool]:
        """The last three steps' failures outside `coverage`, and whether they are likely inputs."""
        found = [seeds]
        # Each step takes a fixed share off the excess in every input, hence the logarithm.
        most_steps = 6 + 2 * math.log(seeds.shape[1])
        steps = 0

        def solve(points: Array) -> tuple[Array, Mask]:
            nonlocal steps
            if (steps := steps + 1) > most_steps:
                raise _WalkTooLong
            values, wanted = np.full(len(points), np.inf), coverage.lacks(points)
            values[wanted] = self._solve(points[wanted])
            found.append(points[values <= 0])
            return values, values <= 0

        with suppress(_WalkTooLong):
            walk_back(solve, seeds, beta, self.rng, lambda _: None, self.estimate.level)
        return np.concatenate([points for points in found if len(points)][-3:]), steps <= most_steps

    def _reweigh(self, failures: FailureSamples, modes: list[Mode]) -> str:
        """A warning if importance sampling of the known modes contradicts the estimate."""
        _, terms = self._sample(failures, modes, lambda points: np.full(len(points), True))
        if not (total := float(terms.sum())):
            return ""
        error = math.sqrt(max(np.sum((terms / total) ** 2) - 1 / _DRAWS, 0.0))
        estimate = self.estimate
        spread = math.exp(1.96 * math.sqrt(math.log1p(estimate.cov**2)))
        if len(modes) > 1:
            spread = min(spread, _WIDEST_SPREAD)
        # A run seldom misweighs its only mode, so that takes stronger evidence. And sampling as
        # rough as this cannot show a difference of less than 40%.
        margin = 1 + error * (1 if len(modes) > 1 else 3)
        too_low = total / margin > estimate.probability * max(spread, 1.4)
        # A proposal that fits badly gives too little, so that side needs a wider margin.
        too_high = error < 0.3 and 2 * total < estimate.probability / spread
        if not (too_low or too_high):
            return ""
        return (
            "Scouts found that the run's samples give a failure mode the wrong weight. Their own "
            f"sampling gives a probability of roughly {total:.0e}, so the estimate is "
            f"probably too {'low' if too_low else 'high'}. {_REMEDY}"
        )

    def _sample(
        self, failures: FailureSamples, modes: list[Mode], wanted: Callable[[Array], Mask]
    ) -> tuple[Array, Array]:
        """Importance sampling of the `wanted` failures: draws, and weights that sum to their
        probability. Pilot rounds correct the proposal first."""
        # Each of several modes has only a share of the samples and draws, and so a poorer fit.
        for _ in range(1 if len(modes) == 1 else 3):
            draws, terms = self._draw(proposal(modes), _PILOT_DRAWS, wanted)
            if not terms.sum():
                continue
            # Roots keep one heavy draw from ruling the fit. Together the draws get as much weight
            # as the points that they may have to correct.
            weights = np.sqrt(np.maximum(terms / terms.sum(), 1e-24))
            failures = FailureSamples(
                np.concatenate([failures.points, draws]),
                np.concatenate([failures.weights, weights * failures.mass / weights.sum()]),
                np.concatenate([failures.redundancy, np.ones(len(draws))]),
                *self._all_solved(),
            )
            modes = _modes(failures, modes)
        return self._draw(proposal(modes), _DRAWS, wanted)

    def _draw(
        self, density: Mixture, count: int, wanted: Callable[[Array], Mask]
    ) -> tuple[Array, Array]:
        draws = density.draw(count, density.dim, self.rng)
        draws = draws[wanted(draws)]
        draws = draws[self._solve(draws) <= 0]
        return draws, np.exp(-density.log_ratio(draws)) / count

    def _all_solved(self) -> tuple[Array, Array]:
        points, values = zip(*self.solved, strict=True)
        return np.concatenate(points), np.concatenate(values)
