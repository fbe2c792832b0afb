"""What a method that learns a model may know of a run's solver."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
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

    def earlier(self, level: int) -> Rows:
        stored = self.session.stored.get(level)
        rows = stored.earlier() if stored else NO_ROWS
        if len(rows) and not self.scales.are_set(level):
            central = rows[np.argsort(np.linalg.norm(rows.points, axis=1))[:_CENTRAL_ROWS]]
            self.scales.set_from(level, self._margins(level, central.points, central.outputs))
        return rows

    def _margins(self, level: int, points: Array, outputs: Outputs) -> list[Array]:
        lengths = self.session.layouts[level].lengths
        shaped = {name: outputs[name] if k else outputs[name][:, 0] for name, k in lengths}
        return splits(self.session.problem)[level].margins(points, shaped)
