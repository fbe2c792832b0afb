"""The solves that a learned level is made from, and all that is known of it so far."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ..interface import Model
from ..outputs import NO_ROWS, Rows, Solver
from .cascade import Draws
from .exploration import ProposalFit
from .learned import LearnedLevel
from .noise import Noise
from .planning import CheckPlan
from .tuning import TUNING


@dataclass(frozen=True)
class Training:
    """Solves of the level that is learnt, and of the finest level where that is another."""

    solver: Solver
    level: int
    finest_points: Array
    """(M, n): today's problem on the finest level, at every point where it is known."""
    finest_values: Array
    paired: Array
    """(M,): g on `level` at those points, or NaN where it was not solved there."""
    rows: Rows = NO_ROWS
    earlier: int = 0
    """How many of the rows earlier runs left."""
    stored: int = 0
    """Those of them that today's problem can give, and that the finest level has too."""

    @classmethod
    def from_store(cls, solver: Solver, level: int, points: Array, values: Array) -> "Training":
        """`points` and `values` are those of `stored_values`."""
        rows, paired = solver.earlier(level), values[level]
        stored = int(np.count_nonzero(~np.isnan(paired)))
        return cls(solver, level, points, values[-1], paired, rows, len(rows), stored)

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

    def with_wave(
        self, model: Model, points: Array, finest: Array | None, coarse: Array
    ) -> "Training":
        """With the run's latest wave, solved on `level`, and on the finest where it has values."""
        own, possible = points[:, : model.dims[self.level]], np.ones(len(points), dtype=bool)
        outputs = self.solver.outputs(self.level, own)
        rows = self.rows + Rows(own, self.solver.inputs(self.level, own), outputs, possible)
        known = self if finest is None else self.with_finest(points, finest, coarse)
        return replace(known, rows=rows)

    def with_finest(self, points: Array, values: Array, paired: Array) -> "Training":
        known = ~np.isnan(values)
        return replace(
            self,
            finest_points=np.vstack([self.finest_points, points[known]]),
            finest_values=np.append(self.finest_values, values[known]),
            paired=np.append(self.paired, paired[known]),
        )

    def solved(self, model: Model, points: Array, *, on_finest: bool) -> tuple["Training", Array]:
        """With these points solved as one wave. Also gives their values on `level`."""
        levels = sorted({self.level, model.finest if on_finest else self.level})
        values = model.wave([(level, points) for level in levels], tolerant=True)
        finest = values[-1] if levels[-1] == model.finest else None
        return self.with_wave(model, points, finest, values[0]), values[0]


def stored_values(model: Model, solver: Solver) -> tuple[Array, Array]:
    """The stored points (M, n) of the finest level that today's problem can give.

    Also g at them on every level (levels, M), with NaN where a level's table lacks the point.
    """
    finest = solver.earlier(model.finest)
    finest = finest[finest.possible]
    values = np.full((model.finest + 1, len(finest)), np.nan)
    if not len(finest):
        return np.empty((0, model.dims[-1])), values
    values[-1] = solver.margin(model.finest, finest.points, finest.outputs)
    for level in range(model.finest):
        # A coarse level reads the leading inputs of a finer one.
        rows = solver.earlier(level)
        places = {inputs.tobytes(): row for row, inputs in enumerate(rows.inputs)}
        leading = finest.inputs[:, : rows.inputs.shape[1]]
        found = np.array([places.get(inputs.tobytes(), -1) for inputs in leading])
        if (both := found >= 0).any():
            outputs = rows[found[both]].outputs
            values[level, both] = solver.margin(level, finest.points[both], outputs)
    return finest.points, values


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
