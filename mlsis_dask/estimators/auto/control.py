"""The order of `Auto`'s phases, and what it does when one of them disappoints.

Exploration starts on a coarse level and moves to finer ones until a level proves a good guide to
the finest. If sampling then turns out poor, its draws are dropped from the estimate and
exploration goes on. The last resort is subset simulation.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Array
from ...sampling.gaussians import Mixture
from ..interface import Estimate, Model, OutOfBudget, Report, Step
from ..scouts import WAVE, in_waves, unexpected
from . import explore, search
from .calibration import (
    PAIRS,
    Calibration,
    across_the_limit,
    calibrate,
    first_guess,
    likeness,
    solve_on_all_levels,
)
from .cascade import Cascade, Tally, as_samples, plan
from .explore import Chart
from .fallback import subset_runs
from .guide import Guide
from .trust import Verdict, judge

_SCOUT_SHARE = 0.15
"""Of `max_cost`, for each of the two kinds of scouts."""
_NEARLY_FREE = 1 / 50
_MANY_MODES = 12
_LARGEST_DIMENSION = 2500
"""Above this, a direction takes more solves and memory to learn than subset simulation needs."""


@dataclass
class Run:
    model: Model
    rng: np.random.Generator
    report: Report
    cov: float
    scouts: int
    warnings: list[str] = field(default_factory=list)
    rough: Estimate = field(init=False)
    """The answer if the budget ends now."""

    def estimate(self) -> Estimate:
        self.rough = Estimate(0.0, math.inf, self.model.finest)
        try:
            estimate = self._on_coarse_levels()
        except OutOfBudget as error:
            estimate = replace(self.rough, reason=str(error))
            if math.isinf(estimate.cov):
                self.warnings.append("The budget ended during exploration, before any error bar.")
        return replace(estimate, warnings=(*dict.fromkeys(self.warnings), *estimate.warnings))

    def _on_coarse_levels(self) -> Estimate:
        start, strays = None, None
        guesses = self._survey()
        while guesses:
            guide = Guide(self.model, self.rng, self.report, guesses.pop(0))
            chart = self._explore(guide, start, strays)
            if chart is None:
                continue
            if not chart.complete:
                break
            start = chart.proposal
            if (found := self._strays(guide, chart)) is not None:
                strays = found if strays is None else np.vstack([found, strays])
                guesses = self._failing_at(strays, guesses)
                if not guesses:
                    self.warnings.append(
                        "The finest level fails in places where the coarse levels are far from "
                        "failing, so they were not used. They may lack a failure mode."
                    )
                continue
            chart, lines = self._calibrate(guide, chart)
            if self._serves(guide, guide.calibration):
                cascade = plan(self.model, lines, guide.calibration, guide.draws[-1], self.cov)
                if estimate := self._sample(guide, chart, Tally(chart.proposal, cascade)):
                    return estimate
            else:
                good = {line.level for line in lines if self._serves(guide, line)}
                guesses = [guess for guess in guesses if guess.level in good]
        # Nothing coarse has proved itself, so nothing of it is taken on trust.
        return self._on_finest_level(strays)

    def _on_finest_level(self, strays: Array | None) -> Estimate:
        finest = Calibration(self.model.finest)
        guide = Guide(self.model, self.rng, self.report, finest)
        if guide.dim > _LARGEST_DIMENSION:
            return self._fall_back(f"Importance sampling does not fit {guide.dim:,} dimensions")
        chart = self._explore(guide, None, strays)
        if chart is None:
            lowest = min(float(values.min()) for _, values in guide.solved)
            reason = (
                f"no failure was found: the search could not bring g below {lowest:.3g}, "
                "so the model may never fail"
            )
            return Estimate(0.0, math.inf, finest.level, reason)
        if not chart.complete:
            return self._fall_back("The search kept finding new failure modes")
        for last in (False, True):
            tally = Tally(chart.proposal, Cascade((finest,)))
            if estimate := self._sample(guide, chart, tally, last=last):
                if explore.contradicts(guide, chart, estimate.probability):
                    return self._fall_back("Importance sampling gave far less than exploration")
                return estimate
            if last:
                break
            draws = tally.finest()
            guide.draws.append(draws)
            guide.solved.append((draws.points, draws.values))
            chart = explore.refine(
                guide, replace(explore.refit(guide, chart), variance=math.inf), self.cov
            )
        return self._fall_back("No importance density fitted the failure domain")

    def _fall_back(self, why: str) -> Estimate:
        self.warnings.append(
            f"{why}, so the estimate is the mean of independent runs of subset simulation. That "
            "costs more, and can miss a failure mode that g does not slope towards."
        )
        return subset_runs(self.model, self.cov, self.rng, self.report)

    def _survey(self) -> list[Calibration]:
        """The coarse levels worth exploring on, in the order in which to try them."""
        model = self.model
        if not model.finest:
            return []
        values = solve_on_all_levels(model, self.rng.standard_normal((PAIRS, model.dims[-1])))
        self.report(Step("check", model.finest))
        if np.mean(values[-1] <= 0) >= explore.FREQUENT:
            return []
        alike = {
            level: likeness(values[level], values[-1])
            for level in sorted(range(model.finest), key=model.costs.__getitem__)
            if model.costs[level] <= 0.5 and model.dims[level] <= _LARGEST_DIMENSION
        }
        close = [level for level, value in alike.items() if value >= 0.97]
        # Among levels that are all nearly free, the finest is the best guide.
        while len(close) > 1 and model.costs[close[1]] <= _NEARLY_FREE:
            close.pop(0)
        price = model.costs[close[0]] if close else 1.0
        # A rough likeness earns a first look only if that may save much.
        rough = [k for k, value in alike.items() if value >= 0.9 and model.costs[k] <= price / 8]
        levels = sorted({*rough[-1:] * (price > 1 / 8), *close})
        return [first_guess(level, values[level], values[-1]) for level in levels]

    def _scouts(self, count: int, level: int) -> int:
        allowed = int(min(count, _SCOUT_SHARE * self.model.max_cost / self.model.costs[level]))
        if allowed < count:
            self.warnings.append(
                "max_cost cut short the search for further failure modes, so one that g does "
                "not slope towards may have been missed."
            )
        return allowed

    def _explore(self, guide: Guide, start: Mixture | None, strays: Array | None) -> Chart | None:
        scouts = self._scouts(3 * self.scouts, guide.level)
        chart = explore.reach(guide, start, scouts)
        if chart is None:
            return None
        if math.isinf(self.rough.cov):
            self.rough = Estimate(min(chart.probability, 1.0), math.inf, guide.level)
        if strays is not None and chart.modes:
            chart = explore.follow(guide, chart, strays[:, : guide.dim])
        chart = explore.scout(guide, chart, scouts)
        return explore.refine(guide, chart, self.cov) if chart.complete else chart

    def _strays(self, guide: Guide, chart: Chart) -> Array | None:
        """Scouts that fail on the finest level where the guide's level gives no hint of it."""
        model = self.model
        count = self._scouts(self.scouts, model.finest)
        points = search.scouts(guide, count, model.dims[-1], chart.index)
        coarse, finest = model.wave([(guide.level, points), (model.finest, points)])
        self.report(Step("check", model.finest))
        strays = unexpected(finest <= 0, guide.calibration.predict(coarse))
        return points[strays] if strays.any() else None

    def _failing_at(self, points: Array, guesses: list[Calibration]) -> list[Calibration]:
        values = self.model.wave([(guess.level, points) for guess in guesses])
        return [c for c, g in zip(guesses, values, strict=True) if (c.predict(g) <= 0).all()]

    def _calibrate(self, guide: Guide, chart: Chart) -> tuple[Chart, list[Calibration]]:
        """Compare the levels near the limit state, and move the chart to the finest's."""
        model = self.model
        for _ in range(3):
            draws = guide.draws[-1]
            rows = across_the_limit(guide.calibration.predict(draws.values), self.rng)
            points = self.rng.standard_normal((PAIRS, model.dims[-1]))
            points[:, : guide.dim] = draws.points[rows]
            others = [level for level in range(model.finest + 1) if level != guide.level]
            values = dict(zip(others, model.wave([(k, points) for k in others]), strict=True))
            values[guide.level] = draws.values[rows]
            self.report(Step("check", model.finest))
            finest = values[model.finest]
            found = (calibrate(level, values[level], finest) for level in range(model.finest))
            lines = {line.level: line for line in found if line}
            if guide.level not in lines:
                guide.calibration = replace(guide.calibration, noise=math.inf)
                break
            guide.calibration = lines[guide.level]
            if 0.15 < np.mean(finest <= 0) < 0.97:
                return explore.refit(guide, chart), list(lines.values())
            # The finest level's limit state lies elsewhere, so look for it afresh.
            guide.draws.clear()
            guide.finds.clear()
            guide.calibration = replace(guide.calibration, noise=0.0)
            if (moved := self._explore(guide, None, None)) is None or not moved.complete:
                break
            chart = moved
        guide.calibration = replace(guide.calibration, noise=math.inf)
        return chart, list(lines.values())

    def _serves(self, guide: Guide, line: Calibration) -> bool:
        """Whether a level's noise leaves the failure domain much as the finest level has it."""
        if math.isinf(line.noise):
            return False
        if math.isinf(guide.calibration.noise):
            return True
        draws = guide.draws[-1]
        gaps = guide.calibration.predict(draws.values)
        blurred = draws.weights @ Calibration(line.level, noise=line.noise).chance(gaps)
        return bool(blurred < 1.5 * draws.weights @ (gaps <= 0))

    def _sample(
        self, guide: Guide, chart: Chart, tally: Tally, last: bool = False
    ) -> Estimate | None:
        """Draw until the accuracy is reached. None if more exploration looks cheaper than that."""
        model, begun = self.model, self.model.cost
        rare = explore.rare_weight(guide, chart, guide.finds)
        widest = max(WAVE, 4_000_000 // model.dims[-1] // WAVE * WAVE)
        count = in_waves(max(256, 0.25 * (tally.cascade.spread / self.cov) ** 2))
        price = model.costs[tally.cascade.levels[0].level]
        price += 0.5 * (len(tally.cascade.levels) > 1)
        while True:
            # When not even a few more draws are affordable, asking for them ends the run.
            count = max(int(min(count, widest, model.remaining / price)), 16)
            tally.extend(model, count, self.rng)
            verdict = judge(tally.terms(), self.cov, rare)
            step = Step("sample", model.finest, threshold=0.0, probability=verdict.probability)
            self.report(replace(step, cov=verdict.cov))
            if verdict.needed <= len(tally):
                return self._result(chart, tally, verdict)
            if len(tally) >= 64 and math.isfinite(model.max_cost):
                self.rough = self._result(chart, tally, verdict)
            price = (model.cost - begun) / len(tally) * (1.2 if len(tally.values) > 1 else 1)
            missing = verdict.needed - len(tally)
            if len(tally) >= 256 and verdict.needed > explore.hopeless(chart) * max(
                self.cov**-2, 400
            ):
                return None
            if not last and missing * price > 5 * max(model.cost, 2.5 / self.cov**2, 1000):
                return None
            count = in_waves(min(missing, 1.5 * len(tally)))

    def _result(self, chart: Chart, tally: Tally, verdict: Verdict) -> Estimate:
        probability = min(verdict.probability, 1.0)
        doubts = verdict.doubts
        if len(chart.modes) > _MANY_MODES:
            doubts += (
                f"The failure domain needed {len(chart.modes)} separate parts to describe it. "
                "With so many, a small one may have been missed; compare with SuS.",
            )
        crude = None if chart.modes else (int(tally.terms().round().sum()), len(tally))
        return Estimate(
            probability,
            verdict.cov,
            self.model.finest,
            warnings=doubts,
            dof=verdict.dof,
            binomial=crude,
            samples=as_samples(tally.finest(), probability),
            predicted=as_samples(tally.predicted(), probability) if tally.values[1:] else None,
            by_level=tally.by_level(),
            by_threshold=tally.by_threshold(),
        )
