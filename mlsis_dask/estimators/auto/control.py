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
from ..seam import Estimate, Model, OutOfBudget, Report, Step
from . import explore, search
from .calibration import PAIRS, Calibration, calibrate, first_guess, likeness, solve_on_all_levels
from .cascade import Cascade, Tally, plan
from .explore import Chart
from .fallback import subset_runs
from .guide import WAVE, Guide, in_waves
from .trust import Verdict, judge

_SCOUT_SHARE = 0.15
"""Of `max_cost`, for each of the two kinds of scouts."""
_HOPELESS = 300.0
"""A relative variance per draw at which subset simulation is no dearer."""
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
        start = None
        guesses = self._survey()
        while guesses:
            guide = Guide(self.model, self.rng, self.report, guesses.pop(0))
            chart = self._explore(guide, start)
            if chart is None:
                continue
            if (strays := self._strays(guide, chart)) is not None:
                self.warnings.append(
                    f"The finest level fails in places where level {guide.level} is far from "
                    "failing, so the coarse levels were not used. They may lack a failure mode."
                )
                return self._on_finest_level(None, strays)
            chart, lines = self._calibrate(guide, chart)
            start = chart.proposal
            if self._serves(guide, guide.calibration):
                cascade = plan(self.model, lines, guide.calibration, guide.draws[-1], self.cov)
                if estimate := self._sample(guide, chart, Tally(chart.proposal, cascade)):
                    return estimate
            else:
                good = {line.level for line in lines if self._serves(guide, line)}
                guesses = [guess for guess in guesses if guess.level in good]
        return self._on_finest_level(start, None)

    def _on_finest_level(
        self, start: Mixture | None, strays: tuple[Array, Array] | None
    ) -> Estimate:
        finest = Calibration(self.model.finest)
        guide = Guide(self.model, self.rng, self.report, finest)
        if guide.dim > _LARGEST_DIMENSION:
            return self._fall_back(f"Importance sampling does not fit {guide.dim:,} dimensions")
        chart = self._explore(guide, start, strays)
        if chart is None:
            lowest = min(float(values.min()) for _, values in guide.solved)
            reason = (
                f"no failure was found: the search could not bring g below {lowest:.3g}, "
                "so the model may never fail"
            )
            return Estimate(0.0, math.inf, finest.level, reason)
        for count in (512, 1024, 2048):
            tally = Tally(chart.proposal, Cascade((finest,)))
            if estimate := self._sample(guide, chart, tally, last=count == 2048):
                return estimate
            draws = tally.finest()
            guide.draws.append(draws)
            guide.solved.append((draws.points, draws.values))
            chart = explore.refine(guide, explore.refit(guide, chart), self.cov, count)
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
        price = model.costs[close[0]] if close else 1.0
        # A rough likeness earns a first look only if that is nearly free.
        rough = [k for k, value in alike.items() if value >= 0.85 and model.costs[k] <= price / 8]
        return [first_guess(level, values[level], values[-1]) for level in rough[-1:] + close]

    def _scouts(self, count: int, level: int) -> int:
        allowed = int(min(count, _SCOUT_SHARE * self.model.max_cost / self.model.costs[level]))
        if allowed < count:
            self.warnings.append(
                "max_cost cut short the search for further failure modes, so one that g does "
                "not slope towards may have been missed."
            )
        return allowed

    def _explore(
        self, guide: Guide, start: Mixture | None, strays: tuple[Array, Array] | None = None
    ) -> Chart | None:
        scouts = self._scouts(3 * self.scouts, guide.level)
        chart = explore.reach(guide, start, scouts)
        if chart is None:
            return None
        if math.isinf(self.rough.cov):
            self.rough = Estimate(min(chart.probability, 1.0), math.inf, guide.level)
        if strays is not None and chart.modes:
            chart = explore.follow(guide, chart, *strays)
        return explore.refine(guide, explore.scout(guide, chart, scouts), self.cov)

    def _strays(self, guide: Guide, chart: Chart) -> tuple[Array, Array] | None:
        """Scouts that fail on the finest level where the guide's level gives no hint of it."""
        model = self.model
        points = search.scouts(
            self._scouts(self.scouts, model.finest), model.dims[-1], chart.index, self.rng
        )
        coarse, finest = model.wave([(guide.level, points), (model.finest, points)])
        self.report(Step("check", model.finest))
        strays = search.unexpected(finest <= 0, guide.calibration.predict(coarse))
        return (points[strays], finest[strays]) if strays.any() else None

    def _calibrate(self, guide: Guide, chart: Chart) -> tuple[Chart, list[Calibration]]:
        """Compare the levels near the limit state, and move the chart to the finest's."""
        model = self.model
        for _ in range(3):
            draws = guide.draws[-1]
            near = np.argsort(abs(guide.calibration.predict(draws.values)), kind="stable")
            rows = self.rng.choice(near[: len(near) * 3 // 4], PAIRS, replace=False)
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
            if (moved := self._explore(guide, None)) is None:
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
        known = [
            np.exp(-chart.proposal.log_ratio(finds.points)) * guide.calibration.chance(finds.values)
            for finds in guide.finds
        ]
        widest = max(WAVE, 4_000_000 // model.dims[-1] // WAVE * WAVE)
        count, price = 256, model.costs[tally.cascade.levels[0].level]
        price += 0.5 * (len(tally.cascade.levels) > 1)
        while True:
            # When not even a few more draws are affordable, asking for them ends the run.
            count = max(int(min(count, widest, model.remaining / price)), 16)
            tally.extend(model, count, self.rng)
            verdict = judge(tally.terms(), self.cov, known)
            step = Step("sample", model.finest, threshold=0.0, probability=verdict.probability)
            self.report(replace(step, cov=verdict.cov))
            if verdict.needed <= len(tally):
                return self._result(chart, tally, verdict)
            if len(tally) >= 64 and math.isfinite(model.max_cost):
                self.rough = self._result(chart, tally, verdict)
            price = (model.cost - begun) / len(tally) * (1.2 if len(tally.values) > 1 else 1)
            missing = verdict.needed - len(tally)
            if len(tally) >= 256 and (
                verdict.needed * self.cov**2 > _HOPELESS + 1000 * self.cov**2 * (1 + 20 * last)
                or (not last and missing * price > 3 * max(model.cost, 2000) * self._patience)
            ):
                return None
            count = in_waves(min(missing, 3 * len(tally)))

    @property
    def _patience(self) -> float:
        return max(1.0, (0.05 / self.cov) ** 2)

    def _result(self, chart: Chart, tally: Tally, verdict: Verdict) -> Estimate:
        probability = min(verdict.probability, 1.0)
        crude = None if chart.modes else (int(tally.terms().round().sum()), len(tally))
        return Estimate(
            probability,
            verdict.cov,
            self.model.finest,
            warnings=verdict.doubts,
            dof=verdict.dof,
            binomial=crude,
            samples=tally.samples(probability),
            by_level=tally.by_level(),
            by_threshold=tally.by_threshold(),
        )
