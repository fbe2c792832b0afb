"""What a method that learns a model may know of a run's solver."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..definition import cuts
from ..definition.problem import splits
from ..estimators.outputs import NO_ROWS, Outputs, Rows
from .evaluator import Evaluator
from .scales import Scales
from .session import Session

_CENTRAL_ROWS = 32
"""Stored rows crowd round a limit state. The few nearest to the median show ordinary margins."""


@dataclass(frozen=True)
class RunSolver:
    """The protocol `Solver`, for one run."""

    session: Session
    evaluator: Evaluator
    scales: Scales

    def inputs(self, level: int, points: Array) -> Array:
        return splits(self.session.problem)[level].columns(points)

    def outputs(self, level: int, points: Array) -> Outputs:
        return self.session.layouts[level].vectors(self.evaluator.outputs(level, points))

    def margin(self, level: int, points: Array, outputs: Outputs) -> Array:
        if not (len(points) and outputs):
            return np.full(len(points), np.nan)
        margins = self._margins(level, points, outputs)
        self.scales.set_from(level, margins)
        return splits(self.session.problem)[level].limits.g(self.scales.applied(level, margins))

    def least_margins(
        self, level: int, points: Array, outputs: Outputs, *, failing: bool = False
    ) -> Array:
        margins = self._margins(level, points, outputs)
        scaled = self.scales.applied(level, margins)
        g = splits(self.session.problem)[level].limits.g(scaled)
        own, least = (np.column_stack([x.min(axis=1) for x in xs]) for xs in (margins, scaled))
        return np.where(failing & (least <= g[:, None]), np.minimum(own, 0.0), own)

    def smooth_margins(self, level: int, points: Array, outputs: Outputs) -> list[Array]:
        split = splits(self.session.problem)[level]
        return cuts.smooth_margins(split, points, self._shaped(level, outputs))

    def cut_sets(self, level: int) -> dict[str, list[tuple[int, ...]]]:
        return cuts.cut_sets(splits(self.session.problem)[level].limits)

    @property
    def stepped(self) -> list[str]:
        inputs = splits(self.session.problem)[-1].inputs
        return [name for name in inputs.names if name in inputs.stepped]

    def earlier(self, level: int) -> Rows:
        stored = self.session.stored.get(level)
        rows = stored.earlier() if stored else NO_ROWS
        if len(rows) and not self.scales.are_set(level):
            central = rows[np.argsort(np.linalg.norm(rows.points, axis=1))[:_CENTRAL_ROWS]]
            self.scales.set_from(level, self._margins(level, central.points, central.outputs))
        return rows

    def _margins(self, level: int, points: Array, outputs: Outputs) -> list[Array]:
        return splits(self.session.problem)[level].margins(points, self._shaped(level, outputs))

    def _shaped(self, level: int, outputs: Outputs) -> Outputs:
        lengths = self.session.layouts[level].lengths
        return {name: outputs[name] if k else outputs[name][:, 0] for name, k in lengths}
