"""What a method that learns a model may know of a run's solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, Indices
from ..definition import cuts
from ..definition.limits import Bound, Formula, Leaf
from ..definition.problem import splits
from ..estimators.solver_and_limits import NO_ROWS, Outputs, Rows
from ..store.digests import digests
from .evaluator import Evaluator
from .scales import Scales
from .session import Session

_STREAM = 0x524F
"""Seeds the coordinates that stored rows lack, apart from any run's stream. Any number would do."""
_CENTRAL_ROWS = 32
"""Stored rows crowd round a limit state. The few nearest to the median show ordinary margins."""


@dataclass(frozen=True)
class RunSolver:
    """The protocol `SolverAndLimits`, for one run."""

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
        return self.combine(level, self.scaled_margins(level, points, outputs))

    def scaled_margins(self, level: int, points: Array, outputs: Outputs) -> list[Array]:
        margins = self._margins(level, points, outputs)
        self.scales.set_from(level, margins)
        return self.scales.applied(level, margins)

    def combine(self, level: int, margins: list[Array]) -> Array:
        return splits(self.session.problem)[level].limits.g(margins)

    def outputs_read(self, level: int, names: Sequence[str]) -> list[list[str]]:
        def takes(leaf: Leaf, name: str) -> bool:
            if isinstance(leaf, Formula):
                return leaf.signature.takes(name)
            return isinstance(leaf, Bound) and leaf.output == name

        leaves = splits(self.session.problem)[level].limits.leaves
        return [[name for name in names if takes(leaf, name)] for _, leaf in leaves]

    def field_values(self, level: int, points: Array) -> Array:
        split = splits(self.session.problem)[level]
        names = [name for name in split.names if name in split.inputs.fields]
        fields = split.inputs.physical(points, names, level).values() if names else ()
        return np.hstack([points[:, :0], *(x.reshape(len(points), -1) for x in fields)])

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

    @property
    def failed_earlier(self) -> bool:
        return any(own.began_with_failed_solves for own in self.session.stored.values())

    def earlier(self) -> list[Rows]:
        problem, stored = self.session.problem, self.session.stored
        levels, points = [NO_ROWS] * len(problem.levels), np.empty((0, problem.dim))
        for level in sorted(stored, reverse=True):
            split, (inputs, values) = splits(problem)[level], stored[level].earlier()
            if not len(inputs):
                continue
            rng = np.random.default_rng([_STREAM, level])
            own, possible = split.points(inputs, rng)
            ids = self._shared_ids(level, inputs, levels)
            new = ids < 0
            ids[new] = len(points) + np.arange(new.sum())
            unread = rng.standard_normal((new.sum(), problem.dim - own.shape[1]))
            points = np.vstack([points, np.hstack([own[new], unread])])
            outputs = self.session.layouts[level].vectors(values)
            rows = Rows(ids, points[ids], inputs, outputs, np.full(len(ids), np.nan), possible)
            central = rows[np.argsort(np.linalg.norm(own, axis=1))[:_CENTRAL_ROWS]]
            self.scales.set_from(level, self._margins(level, central.points, central.outputs))
            levels[level] = replace(rows, g=self.margin(level, rows.points, outputs))
        return levels

    def _shared_ids(self, level: int, inputs: Array, levels: list[Rows]) -> Indices:
        """For each stored row, the id of the same point on a finer level, or −1."""
        split = splits(self.session.problem)
        known: dict[complex, int] = {}
        for finer in range(level + 1, len(levels)):
            if len(rows := levels[finer]):
                # A coarse level reads some of a finer one's inputs, and a field's leading modes.
                named = split[finer].column_layout.vectors(rows.inputs)
                parts = [
                    named.get(name, np.full((len(rows), 1), np.nan))[:, : length or 1]
                    for name, length in split[level].column_layout.lengths
                ]
                known.update(zip(digests(np.hstack(parts)).tolist(), rows.ids, strict=True))
        return np.array([known.get(key, -1) for key in digests(inputs).tolist()], dtype=np.intp)

    def _margins(self, level: int, points: Array, outputs: Outputs) -> list[Array]:
        return splits(self.session.problem)[level].margins(points, self._shaped(level, outputs))

    def _shaped(self, level: int, outputs: Outputs) -> Outputs:
        lengths = self.session.layouts[level].lengths
        return {name: outputs[name] if k else outputs[name][:, 0] for name, k in lengths}
