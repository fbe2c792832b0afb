"""The table of all solves that a run knows, for methods that come back to them."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array, Indices, Mask
from .interface import Model
from .solver_and_limits import Outputs, Rows


class Solves:
    """A point has one *id*, which all levels share. It is solved at most once on each of them."""

    def __init__(self, model: Model) -> None:
        assert model.solver
        self._model, self._solver = model, model.solver
        self._ids: dict[bytes, int] = {}
        self._count = 0
        self._points = _Column(np.nan)
        self._levels = [_Level() for _ in model.dims]
        self.earlier = 0
        """Ids below this are those of earlier runs' points."""

    @classmethod
    def with_stored(cls, model: Model) -> "Solves":
        """With the successful solves that the store held when this run first began."""
        solves = cls(model)
        for level, rows in enumerate(solves._solver.earlier()):
            if len(rows):
                solves._points.put(rows.ids, rows.points)
                solves._levels[level].put(rows)
                solves._count = solves.earlier = max(solves.earlier, int(rows.ids.max()) + 1)
        return solves

    def add(self, points: Array) -> Indices:
        """The ids of standard normal points (N, dim), of which none need be solved yet."""
        ids = np.empty(len(points), dtype=np.intp)
        # Adding 0 turns −0 into 0, which is the same point in other bytes.
        for row, point in enumerate(points + 0.0):
            ids[row] = self._ids.setdefault(point.tobytes(), self._count)
            self._count += int(ids[row] == self._count)
        self._points.put(ids, points + 0.0)
        return ids

    def points(self, ids: Indices) -> Array:
        return self._points.get(ids).reshape(len(ids), self._model.dims[-1])

    def unsolved(self, level: int, ids: Indices) -> Indices:
        """Those of the ids that the level has not been asked for, each once."""
        asked = self._levels[level].asked.get(ids)
        return np.array(list(dict.fromkeys(ids[~asked].tolist())), dtype=np.intp)

    def solve(self, requests: Sequence[tuple[int, Indices]], *, tolerant: bool = False) -> None:
        """Solve, as one wave, what is missing of these ids on these levels."""
        wanted = [(level, self.unsolved(level, ids)) for level, ids in requests]
        wave = [(level, self.points(ids)) for level, ids in wanted]
        for (level, ids), g in zip(wanted, self._model.wave(wave, tolerant=tolerant), strict=True):
            self.note(level, ids, g)

    def note(self, level: int, ids: Indices, g: Array) -> None:
        """Enter points of the model's latest wave on this level, which gave these values."""
        if len(ids):
            points = self.points(ids)
            own = points[:, : self._model.dims[level]]
            inputs, outputs = self._solver.inputs(level, own), self._solver.outputs(level, own)
            self._levels[level].put(Rows(ids, points, inputs, outputs, g, np.ones(len(g), bool)))

    def g(self, level: int, ids: Indices) -> Array:
        """NaN where the level has no value of today's problem."""
        own = self._levels[level]
        return np.where(own.possible.get(ids), own.g.get(ids), np.nan)

    def outputs(self, level: int, ids: Indices) -> Outputs:
        return {name: column.get(ids) for name, column in self._levels[level].outputs.items()}

    def ids(self, level: int) -> Indices:
        """Those that the level was asked for, the oldest first. Failed solves are among them."""
        return np.flatnonzero(self._levels[level].asked.get(np.arange(self._count)))

    def rows(self, level: int, ids: Indices | None = None) -> Rows:
        """The level's solves of these ids, or all of them."""
        own, ids = self._levels[level], self.ids(level) if ids is None else ids
        possible: Mask = own.possible.get(ids)
        outputs = self.outputs(level, ids)
        return Rows(ids, self.points(ids), own.inputs.get(ids), outputs, own.g.get(ids), possible)


class _Column:
    """Values by id, with `blank` for an id that has none."""

    def __init__(self, blank: float | bool) -> None:
        self._blank = blank
        self._values: np.ndarray = np.full(0, blank)

    def put(self, ids: Indices, values: np.ndarray) -> None:
        if len(ids) and ids.max() >= len(self._values):
            # Growing by half keeps the copying in proportion to the rows.
            larger = np.full((int(1.5 * ids.max()) + 1, *values.shape[1:]), self._blank)
            if len(self._values):
                larger[: len(self._values)] = self._values
            self._values = larger
        if len(ids):
            self._values[ids] = values

    def get(self, ids: Indices) -> np.ndarray:
        known = ids < len(self._values)
        if known.all():
            return self._values[ids]
        values = np.full((len(ids), *self._values.shape[1:]), self._blank)
        values[known] = self._values[ids[known]]
        return values


class _Level:
    def __init__(self) -> None:
        self.asked, self.possible = _Column(False), _Column(False)
        self.g, self.inputs = _Column(np.nan), _Column(np.nan)
        self.outputs: dict[str, _Column] = {}

    def put(self, rows: Rows) -> None:
        self.asked.put(rows.ids, np.ones(len(rows), dtype=bool))
        self.possible.put(rows.ids, rows.possible)
        self.g.put(rows.ids, rows.g)
        self.inputs.put(rows.ids, rows.inputs)
        for name, values in rows.outputs.items():
            self.outputs.setdefault(name, _Column(np.nan)).put(rows.ids, values)
