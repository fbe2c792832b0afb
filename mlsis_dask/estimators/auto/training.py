"""The solves that a learned level is made from, and all that is known of it so far."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Indices
from ..interface import Model
from ..outputs import Rows, Solver
from ..solves import Solves
from .cascade import Draws
from .exploration import ProposalFit
from .learned import LearnedLevel
from .noise import Noise
from .planning import CheckPlan
from .tuning import TUNING


@dataclass(frozen=True)
class Training:
    """The run's solves, seen from the level that is learnt."""

    solver: Solver
    solves: Solves
    level: int
    finest: int

    @property
    def rows(self) -> Rows:
        return self.solves.rows(self.level)

    @property
    def finest_ids(self) -> Indices:
        """The points at which today's problem is known on the finest level."""
        ids = self.solves.ids(self.finest)
        return ids[~np.isnan(self.solves.g(self.finest, ids))]

    @property
    def finest_points(self) -> Array:
        return self.solves.points(self.finest_ids)

    @property
    def finest_values(self) -> Array:
        return self.solves.g(self.finest, self.finest_ids)

    @property
    def paired(self) -> Array:
        """g on `level` at those points, or NaN where it was not solved there."""
        return self.solves.g(self.level, self.finest_ids)

    @property
    def earlier(self) -> int:
        """How many of the rows earlier runs left."""
        return int(np.count_nonzero(self.solves.ids(self.level) < self.solves.earlier))

    @property
    def stored(self) -> int:
        """Those of them that today's problem can give, and that the finest level has too."""
        return int(np.count_nonzero(self.finest_ids[~np.isnan(self.paired)] < self.solves.earlier))

    @property
    def is_for_other_constants(self) -> bool:
        """Whether all the earlier rows are for other constants."""
        return self.earlier > 0 and not self.stored

    @property
    def shift(self) -> float:
        """By how much g on the finest level lay above that on `level` in the latest pairs."""
        both = np.isfinite(self.finest_values) & np.isfinite(self.paired)
        differences = self.finest_values[both] - self.paired[both]
        return float(np.median(differences[-16:])) if len(differences) else 0.0

    def solved(self, model: Model, points: Array, *, on_finest: bool) -> tuple["Training", Array]:
        """With these points solved as one wave. Also gives their values on `level`."""
        levels = sorted({self.level, model.finest if on_finest else self.level})
        ids = self.solves.add(points)
        self.solves.solve([(level, ids) for level in levels], tolerant=True)
        return self, self.solves.g(self.level, ids)


@dataclass(frozen=True)
class ModelFit:
    """A learned level, a proposal for its failure domain, and what checking it would take."""

    learned: LearnedLevel
    proposal: ProposalFit
    candidates: Draws
    """Draws from the proposal, with the learned level's forecasts as values."""
    noise: Array
    """The standard deviations of those forecasts."""
    plan: CheckPlan


@dataclass(frozen=True)
class Learning:
    training: Training
    learned: LearnedLevel | None = None
    """The latest model, which may have been too poor for a `fit`."""
    fit: ModelFit | None = None
    errors: tuple[tuple[float, float], ...] = ()
    """For each wave of doubtful points, the typical error of its forecasts, and the claimed one."""
    history: tuple[tuple[float, int, float], ...] = ()
    """At each fit, the run's cost, the number of rows, and the cost of the planned checks."""
    solver_noise: Noise | None = None
    lost_waves: int = 0
    """Waves of doubtful points of which many gave no finite value."""
    probes: int = 0
    """Waves that went to the model's minor failure modes."""
    early_scouts: int = 0
    """The number of scouts that were solved before the first check."""
    searches: int = 0
    """How often solves have contradicted a model that never fails."""
    setbacks: int = 0
    """How often checks or scouts have sent the model back to learn more."""

    def aim(self, cov: float) -> float:
        """The accuracy to check the model to. One that has been caught out is checked harder."""
        return cov * TUNING.after_setback if self.setbacks else cov

    def calibrated(self, learned: LearnedLevel) -> LearnedLevel:
        """With its uncertainty set right by the errors of the last two waves."""
        if not self.errors:
            return learned
        seen, claimed = np.exp(np.log(self.errors[-2:]).mean(axis=0)).tolist()
        if 1 < seen / claimed < TUNING.chance_excess:
            return learned
        return learned.with_errors(seen, claimed)
