"""What one run hands to its result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..arrays import Array, Mask
from ..estimators.interface import Estimate, Samples
from ..results.progress import Progress
from .learned_limits import LearnedLimits
from .limit_shares import LimitEstimates
from .thinning import capacity, failing, fewer_terms


@dataclass(frozen=True)
class RunRecord:
    """One run's estimate and what it spent. Sequences of numbers hold one per level."""

    estimate: Estimate
    steps: Sequence[Progress]
    evaluations: Sequence[int]
    cache_hits: Sequence[int]
    failed: Sequence[int]
    costs: Sequence[float]
    cost: float
    seconds: float
    failed_share: float = 0.0
    """The share of the estimate that rests on failed solves."""
    warnings: Sequence[str] = ()
    repeats: int = 1
    """How many runs the result will pool, and so share its room for samples."""
    limits: LimitEstimates | None = None
    outputs: Mapping[str, Array] = field(default_factory=dict)
    """The solver's outputs at the failure samples that `estimate` keeps."""
    fails: Mask | None = None
    """(samples, limits): which limits each of those fails."""
    learned: LearnedLimits | None = None
    margins: Array | None = None
    """(samples, leaves): each one's least margins, where the check of the mesh needs them."""
    predicted_margins: Array | None = None
    """Likewise for the predicted samples, from a learned model."""

    def __post_init__(self) -> None:
        # Repeats are all held until the last has ended, so each thins its samples at once. It
        # keeps four times its share, since a run with a high estimate needs more of the room.
        def thinned(samples: Samples | None) -> Samples | None:
            if samples is None:
                return None
            room = capacity(samples.points.shape[1])
            return failing(samples, min(room, math.ceil(4 * room / self.repeats)))

        full = self.estimate
        small = replace(full, samples=thinned(full.samples), predicted=thinned(full.predicted))
        small = replace(small, terms=full.terms and fewer_terms(full.terms, self.repeats))
        object.__setattr__(self, "estimate", replace(small, learned_terms=None))


def learned_errors(runs: Sequence[RunRecord]) -> dict[str, int] | None:
    counts = [run.estimate.learned_errors for run in runs if run.estimate.learned_errors]
    wrong, checks = sum(k for k, _ in counts), sum(n for _, n in counts)
    return {"wrong": wrong, "checks": checks} if checks else None
