"""What becomes of solves that fail, and how much of an estimate rests on them."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..errors import SolveError
from ..estimators.interface import Estimate
from ..execution.solving import Solved

if TYPE_CHECKING:
    from ..definition.problem import Problem

STAND_INS = {"raise": math.nan, "fail": -math.inf, "safe": math.inf}
"""The value of g that each policy puts in place of a failed solve."""


class Failures:
    """One run's policy for failed solves, and its count of them on each level."""

    def __init__(self, problem: "Problem", policy: str) -> None:
        self._problem = problem
        self._policy = policy
        self.counts = [0] * len(problem.levels)
        self._solves = [0] * len(problem.levels)
        self._masses = np.zeros((len(problem.levels), 2))
        """Roughly in proportion to the probability of a failed solve, and of g ≤ 0."""
        self._first_rate = math.nan
        """A low figure for the share of failed solves in the first wave, which samples at large."""
        self._example = ""

    def notice(self, level: int, u: Array, solved: Solved) -> None:
        """Look at a batch as it arrives, and end the run there if that is the policy."""
        if not solved.failures or self._example:
            return
        row = min(solved.failures)
        inputs = self._problem.describe(u[row], level)
        example = f"on level {level} at {inputs}: {solved.failures[row]}"
        if self._policy == "raise":
            raise SolveError(
                f"a solve failed {example}\nDropping such points would bias the estimate. Mend the "
                'model, or count them with on_failure="fail" (as failures) or "safe".'
            )
        self._example = example

    def settle(self, level: int, u: Array, values: Array) -> Array:
        """A wave's values, with the policy's stand-in for each NaN."""
        if self._policy == "raise":
            return values
        failed = np.isnan(values)
        count = int(failed.sum())
        self.counts[level] += count
        self._solves[level] += len(values)
        if math.isnan(self._first_rate):
            self._first_rate = (count - math.sqrt(count)) / len(values)
        # The method's own density is not known here; a shifted normal stands in for it.
        centre = u.mean(axis=0)
        weights = np.exp(np.minimum(centre @ centre / 2 - u @ centre, 0.0))
        self._masses[level] += weights[failed].sum(), weights[values <= 0].sum()
        return np.where(failed, STAND_INS[self._policy], values)

    def share(self, estimate: Estimate) -> float:
        """The probability of the failed solves, over the estimate.

        Under "fail" it is part of the estimate; under "safe" it would come on top.
        """
        if not any(self.counts):
            return 0.0
        probability, samples = estimate.probability, estimate.samples
        if estimate.binomial:
            rate = self.counts[estimate.level] / max(self._solves[estimate.level], 1)
            share = rate / probability if probability else math.inf
            return min(share, 1.0) if self._policy == "fail" else share
        failed, failing = self._masses[estimate.level].tolist()
        if self._policy == "fail":
            if samples is not None and (total := samples.weights[samples.values <= 0].sum()) > 0:
                return float(samples.weights[samples.values == -math.inf].sum() / total)
            return failed / (failed + failing) if failed else 0.0
        if not failing or not probability:
            return math.inf
        share = max(failed / failing, self._first_rate / probability)
        return min(share, max(1 / probability - 1, 0.0))

    def warnings(self, estimate: Estimate, evaluations: int) -> tuple[str, ...]:
        if not any(self.counts):
            return ()
        share = self.share(estimate)
        if self._policy == "fail":
            effect = f"as failures. {100 * share:.3g}% of the estimate rests on them."
        else:
            higher = (
                f"{100 * share:.3g}% higher" if share < 1 else f"{1 + share:,.1f} times as high"
            )
            effect = (
                "as safe. If they are failures, the probability is "
                + (f"roughly {higher}" if math.isfinite(share) else "higher, by an unknown amount")
                + '; on_failure="fail" gives the upper bound.'
            )
        example = " ".join(self._example.split())
        return (
            f"{sum(self.counts):,} of {evaluations:,} solves failed and were counted {effect} "
            f"One failed {example[:400]}{'…' * (len(example) > 400)}",
        )
