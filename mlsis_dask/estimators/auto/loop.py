"""The control of `Auto`: one loop, in which every wave checks the predictors and teaches them."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..interface import Ending, Estimate, OutOfBudget, Step
from ..solves import Solves
from .cascade import Cascade, compare_levels, first_design, fit_cascade
from .combining import WaveTotal, as_estimate, combine
from .context import Context
from .domain import Domain, NeverFails, NoProposal, cover, misses_a_mode
from .failed_solves import FailedSolves
from .fallback import fall_back, subset_cost
from .forecast import advice, usual_cost
from .guard import Guard
from .noise import Noise
from .tuning import TUNING
from .waves import Plan, Wave, plan_wave, solve_wave

logger = logging.getLogger("mlsis_dask")


class AutoRun:
    """One run, with all that it has learnt so far. `loop` is its control."""

    def __init__(self, context: Context) -> None:
        self.strict, self.failed = context, FailedSolves(context.model)
        self.context = context = replace(context, model=self.failed.tolerant_model())
        self.solves = (Solves.with_stored if context.surrogate else Solves)(context.model)
        self.guard = Guard(context, self.solves)
        self.to_learn: int | None = None
        self.noise: Noise | None = None
        self.cascade: Cascade | None = None
        self.domain: Domain | None = None
        self.waves: list[Wave] = []
        self.combined = WaveTotal()
        self.given_up: set[int | None] = set()
        """The levels, and None for the learned model, that no cascade is to begin with."""
        self.spent: dict[str, float] = defaultdict(float)
        self.warnings: list[str] = []
        self._began = 0.0
        """The cost at which the cascade's first predictor took over."""
        self._precision = 0.0
        """That of the estimate when the last wave was planned."""
        self._poor_plans, self._dear = 0, False
        self._seen, self._doubt_share = 0, 1.0
        """The finest level's solves that the cascade was tried on, and its share of doubt."""

    def loop(self) -> Estimate:
        context, guard = self.context, self.guard
        with self._spending("learning" if context.surrogate else "exploring"):
            self.to_learn, self.noise = first_design(context, self.solves)
        while True:
            cascade = self._fit_cascade()
            if self.noise and self._is_too_noisy(self.noise, cascade):
                return self._stopped(self.noise.reason, Ending.SOLVER_UNUSABLE)
            try:
                domain = self._cover(cascade)
                if domain.is_new and len(cascade.predictors) > 1:
                    self._compare_levels(domain)
                    continue
                plan = self._plan(cascade, domain)
                accurate = self.combined.reaches(context.cov)
                if accurate and self._is_far_below_exploration(domain):
                    raise NoProposal("Importance sampling gave far less than exploration")
            except NoProposal as why:
                if estimate := self._without_proposal(cascade, why):
                    return estimate
                continue
            if not accurate:
                self._solve_wave(plan, domain)
            # Scouts are spread by the reliability index, so they wait for a first interval.
            if accurate or self.combined.cov < TUNING.largest_cov:
                points = guard.points(cascade, domain, last=accurate)
                if accurate and not len(points):
                    return self._estimate()
                if len(points):
                    with self._spending("scouting"):
                        guard.solve(cascade, points)

    def _fit_cascade(self) -> Cascade:
        """To save time, one that is nearly exact stays while it foresees all new solves."""
        ids = self.solves.ids(self.context.model.finest)
        new, self._seen = ids[self._seen :], len(ids)
        learned = self.cascade.learned if self.cascade and None not in self.given_up else None
        if self.cascade and learned and self._doubt_share < TUNING.little_doubt:
            values = self.solves.g(self.context.model.finest, new)
            if learned.foresees(self.solves.points(new), values):
                return self.cascade
        self._doubt_share = 1.0
        self.cascade = fit_cascade(
            self.context, self.solves, self.to_learn, self.given_up, self.cascade, self._depth()
        )
        return self.cascade

    def _depth(self) -> float | None:
        """The mean of −g over the failure domain: by true failures, once there are enough."""
        depths = np.concatenate([[], *(-wave.values[-1] for wave in self.waves[-4:])])
        depths = depths[(depths > 0) & np.isfinite(depths)]
        if len(depths) >= 2 * TUNING.fewest_rows:
            # Those that were solved for their doubt lie nearest to the limit state.
            return float(np.quantile(depths, 0.75))
        return self.domain.depth if self.domain else None

    def _cover(self, cascade: Cascade) -> Domain:
        """Also judges the waves so far by this cascade."""
        with self._spending("exploring"):
            failures = self.guard.failures()
            self.domain = cover(self.context, cascade.first, self.domain, cascade.usable, failures)
        self.combined = self._combined(cascade, self.domain)
        return self.domain

    def _compare_levels(self, domain: Domain) -> None:
        """A mesh is explored again if the finest level's limit state proves to lie elsewhere."""
        self._poor_plans += 1
        if self._poor_plans > 3:
            raise NoProposal("The levels' limit states lie too far apart")
        with self._spending("exploring"):
            compare_levels(self.context, self.solves, domain)

    def _combined(self, cascade: Cascade, domain: Domain) -> WaveTotal:
        return combine(self.waves, domain, cascade.noises, self.combined, self.context.cov)

    def _plan(self, cascade: Cascade, domain: Domain) -> Plan:
        """The next wave, unless another first predictor would reach the end far sooner."""
        context, combined, cost = self.context, self.combined, self.context.model.cost
        lacking = max(context.cov**-2 - combined.precision, 0.0)
        # A new model that doubts the waves so far may have made up a mode, which few solves show.
        suspect = cascade.learned and combined.precision < self._precision / 2
        self._precision = combined.precision
        spent = 0.0 if suspect else cost - self._began
        plan = plan_wave(context, cascade.predictors, domain, lacking, spent)
        # A single fit may be far off by chance.
        self._poor_plans = self._poor_plans + 1 if self._is_poor(cascade, domain, plan) else 0
        if self._poor_plans >= 3:
            raise NoProposal("No importance density fitted the failure domain")
        self._doubt_share = plan.doubt_share
        self._report(cascade, domain, plan)
        return plan

    def _is_poor(self, cascade: Cascade, domain: Domain, plan: Plan) -> bool:
        spent = self.context.model.cost - self._began
        if cascade.learned:
            # A model that has all the rows it can use should lead to failure by now.
            own = np.count_nonzero(
                self.solves.ids(cascade.learned.values.level) >= self.solves.earlier
            )
            if own > TUNING.most_rows and len(self.guard.failures()) < 2 * TUNING.fewest_rows:
                return True
        other = min(cascade.other_cost, subset_cost(domain.probability, self.context.cov) / 3)
        # Doubts about the weights and a guard that never settles cost solves that no plan shows.
        remaining = math.inf if domain.fit.incomplete else max(plan.remaining, spent)
        return remaining > TUNING.patience * other and spent > other / TUNING.patience

    def _solve_wave(self, plan: Plan, domain: Domain) -> None:
        purpose = "learning" if plan.doubt_share > 0.5 else "checking"
        with self._spending(purpose if plan.predictors[0].level is None else "sampling"):
            self.waves.append(solve_wave(self.context, self.solves, plan))
        self.domain = domain.with_draws(self.waves[-1].first_round)
        # Only the result's failure samples need the points, and the latest waves have enough.
        sizes = np.cumsum([wave.points.size for wave in reversed(self.waves)])[::-1]
        for k in np.flatnonzero(sizes > 2 * TUNING.wave_numbers):
            self.waves[k] = replace(self.waves[k], points=self.waves[k].points[:0].copy())
        if self.waves[-1].cut_short:
            raise OutOfBudget(f"max_cost = {self.context.model.max_cost:g} was reached")

    def _is_too_noisy(self, noise: Noise, cascade: Cascade) -> bool:
        """No model learns noise, so the doubt that it causes stays."""
        if not (cascade.learned and self.domain):
            return noise.holds_up_chains and not cascade.learned
        # Doubt from a noise of a fifth of the depth of failure doubles the number of checks.
        depth = self._depth()
        blurs = noise.size > 0.2 * depth if depth else noise.share > 0.05
        return blurs and any(wave.failed for wave in self.waves)

    def _is_far_below_exploration(self, domain: Domain) -> bool:
        known = domain.exploration
        if known is None or known.level < self.context.model.finest:
            return False
        with self._spending("exploring"):
            return misses_a_mode(self.context, known, self.combined.probability)

    def _without_proposal(self, cascade: Cascade, why: NoProposal) -> Estimate | None:
        """Test a model that never fails, or give the first predictor up. An estimate is the end."""
        finest, lowest = self.context.model.finest, None
        if isinstance(why, NeverFails) and cascade.learned:
            if len(points := self.guard.search(cascade.learned)):
                with self._spending("scouting"):
                    self.guard.solve(cascade, points)
                return None
            lowest = self.guard.confirms(cascade.learned)
        elif isinstance(why, NeverFails) and cascade.first.level == finest:
            lowest = why.lowest
        if lowest is not None:
            reason = (
                f"no failure was found: the search could not bring g below {lowest:.3g}, "
                "so the model may never fail"
            )
            return Estimate(0.0, math.inf, finest, reason, ending=Ending.NO_PROGRESS)
        self.given_up.add(cascade.first.level)
        self._began, self._poor_plans = self.context.model.cost, 0
        if cascade.first.level != finest:
            return None
        self.waves, self.combined = [], WaveTotal()
        # Subset simulation rests on every solve, so none of its failed ones is let pass.
        with self._spending("sampling"):
            return fall_back(self.strict, str(why))

    def _report(self, cascade: Cascade, domain: Domain, plan: Plan) -> None:
        context, combined, model = self.context, self.combined, self.context.model
        # Learning usually removes the doubt for about as many solves as it has taken so far.
        doubt = plan.doubt_share * plan.remaining
        expected = model.cost + plan.remaining - doubt + min(doubt, model.cost)
        expected += 0.75 * context.scouts * self.guard.needs_scouts(cascade, domain)
        step = Step("learn" if cascade.learned else "explore", model.finest, expected_cost=expected)
        if combined.cov < TUNING.largest_cov:
            known = min(combined.probability, 1.0)
            step = replace(step, kind="sample", threshold=0.0, probability=known, cov=combined.cov)
        context.report(step)
        if not self._dear and min(expected, 2 * model.cost) > TUNING.dear * usual_cost(context):
            self._dear = True
            logger.warning("%s", advice(context, cascade, expected))

    @contextmanager
    def _spending(self, purpose: str) -> Iterator[None]:
        before = self.strict.model.cost
        try:
            yield
        finally:
            self.spent[purpose] += self.strict.model.cost - before
        # The estimate may still be far too low, so only a plainly likely failed solve ends the run.
        self.failed.raise_if_likely(max(100 * self.combined.probability, 0.5))

    def _estimate(self) -> Estimate:
        assert self.domain and self.cascade
        estimate = as_estimate(self.combined, self.context.model.finest, self.domain.fit.crude)
        if self.cascade.lacks_modes:
            self.warnings.append(
                "The finest level fails in places where the coarse levels are far from failing, so "
                "they were not used. They may lack a failure mode."
            )
        if not self.cascade.learned and (modes := len(self.domain.fit.modes)) > 12:
            self.warnings.append(
                f"The failure domain needed {modes} separate parts to describe it. "
                "With so many, a small one may have been missed; compare with SuS."
            )
        return estimate

    def _stopped(self, reason: str, ending: Ending) -> Estimate:
        """What the waves so far give, with warnings about what was left out."""
        estimate = Estimate(0.0, math.inf, self.context.model.finest)
        if self.domain and self.cascade:
            self.combined = self._combined(self.cascade, self.domain)
            estimate = replace(estimate, probability=min(self.domain.probability, 1.0))
            if self.combined.cov < TUNING.largest_cov and any(wave.failed for wave in self.waves):
                estimate = self._estimate()
                if self.guard.needs_scouts(self.cascade, self.domain):
                    self.warnings.append(
                        "The scouts were left out, so a failure mode that g does not slope towards "
                        "may have been missed, and the interval does not allow for one."
                    )
        if math.isinf(estimate.cov) and ending is Ending.BUDGET_SPENT:
            self.warnings.append(
                "The budget ended before enough solves had checked the estimate, so it has no "
                "error bar."
            )
        return replace(estimate, reason=reason, ending=ending)

    def complete(self) -> Estimate:
        try:
            estimate = self.loop()
        except OutOfBudget as error:
            estimate = self._stopped(str(error), Ending.BUDGET_SPENT)
        with self._spending("scouting"):
            estimate = self.failed.settled(estimate, self.context.rng)
        if self.noise and estimate.ending is not Ending.SOLVER_UNUSABLE:
            self.warnings.append(self.noise.warning)
        cost = self.strict.model.cost
        if self.cascade and cost > TUNING.dear * usual_cost(self.context):
            self.warnings.append(advice(self.context, self.cascade, cost))
        spent = {purpose: cost for purpose, cost in self.spent.items() if cost}
        return replace(estimate, warnings=(*estimate.warnings, *self.warnings), spent=spent)
