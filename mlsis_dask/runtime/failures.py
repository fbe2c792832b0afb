"""What becomes of solves that fail, and how much of an estimate rests on them."""

import math
from collections.abc import Mapping

import numpy as np

from ..analyses.record import UnsolvedExample
from ..arrays import Array
from ..definition.problem import Problem, splits
from ..errors import SolveError
from ..estimators.interface import Ending, Estimate

STAND_INS = {"raise": math.nan, "fail": -math.inf, "safe": math.inf}
"""The value of g that each policy puts in place of a failed solve."""
_FEWEST_SUCCESSES = 0.05
"""The share of its solves that must succeed for a run to mean anything. Where failed solves are
the failure domain, the methods still put more than this on the safe side of its boundary."""
TRIAL_SOLVES = 128
"""Solves that tell a broken model from one that often fails, and that keep many workers busy."""


class Unsolvable(Exception):
    """So few solves succeed that the run is not worth going on with."""


class Failures:
    """One run's policy for failed solves, and its count of them on each level."""

    def __init__(self, problem: Problem, policy: str) -> None:
        self._problem = problem
        self._policy = policy
        self.stand_in = STAND_INS[policy]
        self.counts = [0] * len(problem.levels)
        """Failed solves, tolerated or not."""
        self.evaluations = [0] * len(problem.levels)
        self._failed = [0] * len(problem.levels)
        self._solves = [0] * len(problem.levels)
        """These two leave out the tolerant solves, on which no estimate rests."""
        self._masses = np.zeros((len(problem.levels), 2))
        """Roughly in proportion to the probability of a failed solve, and of g ≤ 0."""
        self._opening = 0
        """Points in the run's first request, which samples the inputs at large."""
        self._first_rate = math.nan
        """A low figure for the share of failed solves among them."""
        self._example = ""
        self._tolerated: dict[tuple[int, bytes], str] = {}
        """The solver's message for each level and point whose tolerant solve failed."""

    def notice(
        self, level: int, u: Array, messages: Mapping[int, str], tolerant: bool = False
    ) -> None:
        """Take note of failed solves by their row, and end the run if that is the policy."""
        if tolerant:
            for row, message in messages.items():
                self._tolerated[level, u[row].tobytes()] = message
        elif messages and not self._example:
            row = min(messages)
            self._apply_policy(self._describe(level, u[row], messages[row]))

    def notice_stored(self, level: int, columns: Array, message: str) -> None:
        """The same for the check of a stored point, which is known only by its inputs."""
        inputs = splits(self._problem)[level].column_layout.named(columns[None])
        shown = [f"{name} = {x[0]:.9g}" for name, x in inputs.items() if x.ndim == 1][:12]
        self._apply_policy(
            f"on level {level} at a stored point{', '.join(['', *shown])}: {message}"
        )

    def error(self, level: int, point: Array) -> SolveError:
        """The error for a point whose tolerant solve failed."""
        return _error(self._describe(level, point))

    def _describe(self, level: int, point: Array, message: str | None = None) -> str:
        point = point[: self._problem.dims[level]]
        if message is None:
            message = self._tolerated.get((level, point.tobytes()), "it gave no value")
        return f"on level {level} at {self._problem.describe(point, level)}: {message}"

    def _apply_policy(self, example: str) -> None:
        """Apply the policy to the first failed solve that is not tolerated."""
        if self._policy == "raise":
            raise _error(example)
        self._example = example

    def count_wave(self, level: int, u: Array, values: Array, tolerant: bool) -> Array:
        """Count a wave's values. Unless `tolerant`, put the policy's stand-in for each NaN."""
        failed = np.isnan(values)
        count = int(failed.sum())
        self.counts[level] += count
        self.evaluations[level] += len(values)
        if tolerant or self._policy == "raise":
            return values
        self._failed[level] += count
        self._solves[level] += len(values)
        # After solves that explored, a method's first request is already aimed at failure.
        explored = sum(self.evaluations) > sum(self._solves)
        if not explored and sum(self._solves) - len(values) < self._opening:
            total = sum(self._failed)
            self._first_rate = (total - math.sqrt(total)) / sum(self._solves)
        # The method's own density is not known here; a shifted normal stands in for it.
        centre = u.mean(axis=0)
        weights = np.exp(np.minimum(centre @ centre / 2 - u @ centre, 0.0))
        self._masses[level] += weights[failed].sum(), weights[values <= 0].sum()
        return np.where(failed, self.stand_in, values)

    def needs_trial(self, count: int) -> bool:
        """Whether a request for `count` points opens the run, and is long enough to try a part."""
        if self._policy == "raise" or self._opening:
            return False
        self._opening = count
        return count > 2 * TRIAL_SOLVES

    def require_successes(self) -> None:
        """End the run once its successes are a standard deviation short of the fewest allowed."""
        solves = sum(self._solves)
        needed = _FEWEST_SUCCESSES * solves
        if solves >= TRIAL_SOLVES and solves - sum(self._failed) < needed - math.sqrt(needed):
            raise Unsolvable

    def judge(self, estimate: Estimate) -> Estimate:
        """The estimate, or one that is not converged if hardly any solve succeeded."""
        solves = sum(self._solves)
        successes = solves - sum(self._failed)
        if successes >= _FEWEST_SUCCESSES * solves:
            return estimate
        reason = (
            f"hardly any solve succeeded ({successes:,} of {solves:,}), so the number says nothing "
            f"about the model; mend it first. The first solve failed {_brief(self._example)}"
        )
        probability = float(self._policy == "fail")
        return Estimate(
            probability,
            math.inf,
            estimate.level,
            reason,
            spent=estimate.spent,
            ending=Ending.SOLVER_UNUSABLE,
        )

    def share(self, estimate: Estimate) -> float:
        """The probability of the failed solves, over the estimate.

        Under "fail" it is part of the estimate; under "safe" it would come on top.
        """
        if not any(self._failed):
            return 0.0
        probability, draws = estimate.probability, estimate.draws
        if estimate.binomial:
            rate = self._failed[estimate.level] / max(self._solves[estimate.level], 1)
            share = rate / probability if probability else math.inf
            return min(share, 1.0) if self._policy == "fail" else share
        failed, failing = self._masses[estimate.level].tolist()
        if self._policy == "fail":
            if draws is not None and (total := draws.failed.sum()) > 0:
                return float(draws.failed[draws.values == -math.inf].sum() / total)
            return failed / (failed + failing) if failed else 0.0
        if not failing or not probability:
            return math.inf
        share = max(failed / failing, self._first_rate / probability)
        return min(share, max(1 / probability - 1, 0.0))

    def example(self) -> UnsolvedExample | None:
        if self._example:
            return UnsolvedExample(_brief(self._example), self._policy if any(self._failed) else "")
        for level, point in self._tolerated:
            return UnsolvedExample(_brief(self._describe(level, np.frombuffer(point))), "")
        return None


def _error(example: str) -> SolveError:
    return SolveError(
        f"a solve failed {example}\nDropping such points would bias the estimate. Mend the "
        'model, or count them with on_failure="fail" (as failures) or "safe".'
    )


def _brief(example: str) -> str:
    """The example on one line, cut to a length that suits a summary."""
    line = " ".join(example.split())
    return f"{line[:400]}…" if len(line) > 400 else line
