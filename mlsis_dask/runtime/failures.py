"""What becomes of solves that fail, and how much of an estimate rests on them."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..errors import SolveError
from ..estimators.seam import Estimate
from .solving import Solved

if TYPE_CHECKING:
    from ..problem.problem import Problem

STAND_INS = {"raise": math.nan, "fail": -math.inf, "safe": math.inf}
"""The value of g that each policy puts in place of a failed solve."""


class Failures:
    """One run's policy for failed solves, and its count of them on each level."""

    def __init__(self, problem: "Problem", policy: str) -> None:
        self._problem = problem
        self._policy = policy
        self.counts = [0] * len(problem.levels)
        self._failing = [0] * len(problem.levels)
        """Solves that gave g ≤ 0."""
        self._first_rate = math.nan
        """The share of failed solves in the first wave, which samples the inputs at large."""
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

    def settle(self, level: int, values: Array) -> Array:
        """A wave's values, with the policy's stand-in for each NaN."""
        if self._policy == "raise":
            return values
        failed = np.isnan(values)
        self.counts[level] += int(failed.sum())
        self._failing[level] += int((values <= 0).sum())
        if math.isnan(self._first_rate):
            self._first_rate = float(failed.mean())
        return np.where(failed, STAND_INS[self._policy], values)

    def share(self, estimate: Estimate) -> float:
        """The probability of the failed solves, over the estimate.

        Under "fail" it is part of the estimate; under "safe" it would come on top.
        """
        if not any(self.counts):
            return 0.0
        failed, failing = self.counts[estimate.level], self._failing[estimate.level]
        samples = None if estimate.binomial else estimate.samples
        if self._policy == "fail":
            if samples is not None and (total := samples.weights[samples.values <= 0].sum()) > 0:
                return float(samples.weights[samples.values == -math.inf].sum() / total)
            return failed / max(failed + failing, 1)
        if not failing or not estimate.probability:
            return math.inf
        # Methods steer away from safe points, so each of these can miss failed ones.
        shares = [failed / failing]
        if not estimate.binomial:
            shares.append(self._first_rate / estimate.probability)
        if samples is not None:
            weight = samples.weights[samples.values == math.inf].sum()
            shares.append(float(weight) / estimate.probability if failed else 0.0)
        return min(max(shares), max(1 / estimate.probability - 1, 0.0))

    def warnings(self, estimate: Estimate, evaluations: int) -> tuple[str, ...]:
        if not any(self.counts):
            return ()
        share = self.share(estimate)
        if self._policy == "fail":
            effect = f"as failures. {100 * share:.3g}% of the estimate rests on them."
        else:
            higher = f"by about {100 * share:.3g}%" if share < 1 else f"about {1 + share:.3g} times"
            effect = (
                "as safe. If they are failures, the probability is higher, "
                + (f"{higher} or more" if math.isfinite(share) else "by an unknown amount")
                + '; on_failure="fail" gives the upper bound.'
            )
        example = " ".join(self._example.split())
        return (
            f"{sum(self.counts):,} of {evaluations:,} solves failed and were counted {effect} "
            f"One failed {example[:400]}{'…' * (len(example) > 400)}",
        )
