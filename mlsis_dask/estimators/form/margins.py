"""The smooth margins of a problem at any points, for searches that run side by side.

A search is a generator. It yields points (N, dim), and is sent the margins (N, K) of all limits
there, with NaN for a failed solve. So searches share their waves and their solves.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from itertools import accumulate, product
from math import prod
from typing import TypeVar

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ..interface import Model

T = TypeVar("T")
Search = Generator[Array, Array, T]

_WAVE_NUMBERS = 2**21
"""A longer wave is cut into parts, since a run remembers only so many outputs."""
_MOST_CUTS = 10_000


@dataclass(frozen=True)
class Cut:
    """Margins that fail a limit if all of them are 0 or less. Outside parallel systems, one."""

    columns: tuple[int, ...]
    limit: int
    group: int
    """Cuts that differ only in the entry of a vector, or in its sign, are in one group."""


class Margins:
    """Solves the finest level, and keeps all that it has seen."""

    def __init__(self, model: Model, after_wave: Callable[[], None]) -> None:
        assert model.solver
        self._model, self._solver, self._after_wave = model, model.solver, after_wave
        self._known: dict[bytes, Array | None] = {}
        self._widths: list[int] = []
        self.has_few_digits = False
        """Whether an output had six significant digits at most, throughout a wave."""

    def __call__(self, points: Array) -> Array:
        keys = [point.tobytes() for point in points + 0.0]
        new = [key for key in dict.fromkeys(keys) if key not in self._known]
        size = max(_WAVE_NUMBERS // (sum(self._widths) + points.shape[1]), 1)
        for start in range(0, len(new), size):
            self._solve(new[start : start + size])
        return self._values(keys)

    def run(self, searches: Sequence[Search[T]]) -> list[T]:
        """What each search returns. One wave serves all that are still going."""
        ends: dict[int, T] = {}
        answers: dict[int, Array | None] = dict.fromkeys(range(len(searches)))
        while answers:
            asked = {}
            for k, answer in answers.items():
                try:
                    asked[k] = next(searches[k]) if answer is None else searches[k].send(answer)
                except StopIteration as end:
                    ends[k] = end.value
            if asked:
                self(np.vstack(list(asked.values())))
            answers = {k: self(points) for k, points in asked.items()}
        return [ends[k] for k in range(len(searches))]

    def seen(self) -> tuple[Array, Array]:
        """All points that were solved, and their margins."""
        return _points(list(self._known)), self._values(list(self._known))

    def failed(self) -> Array:
        """The points whose solves failed, the nearest to the origin first."""
        keys = [key for key, values in self._known.items() if values is None]
        points = _points(keys) if keys else np.empty((0, self._model.dims[-1]))
        return points[np.argsort(np.linalg.norm(points, axis=1))]

    def cuts(self) -> list[Cut]:
        """Known once a solve has succeeded."""
        ends = list(accumulate(self._widths, initial=0))
        limits = self._solver.cut_sets(self._model.finest).values()
        groups = [(limit, leaves) for limit, own in enumerate(limits) for leaves in own]
        if sum(prod(self._widths[k] for k in leaves) for _, leaves in groups) > _MOST_CUTS:
            raise InputError(
                f"the limits can fail in over {_MOST_CUTS:,} ways, each with a design point of its "
                "own. That is too many for FORM and SORM; use Auto()."
            )
        return [
            Cut(columns, limit, group)
            for group, (limit, leaves) in enumerate(groups)
            for columns in product(*(range(ends[k], ends[k + 1]) for k in leaves))
        ]

    def _solve(self, keys: list[bytes]) -> None:
        level, points = self._model.finest, _points(keys)
        solved = np.flatnonzero(~np.isnan(self._model.evaluate(level, points, tolerant=True)))
        self._known |= dict.fromkeys(keys)
        if len(solved):
            outputs = self._solver.outputs(level, points[solved])
            margins = self._solver.smooth_margins(level, points[solved], outputs)
            self.has_few_digits |= any(map(_has_few_digits, outputs.values()))
            self._widths = [leaf.shape[1] for leaf in margins]
            self._known.update(zip([keys[k] for k in solved], np.hstack(margins), strict=True))
        self._after_wave()

    def _values(self, keys: list[bytes]) -> Array:
        blank = np.full(max(sum(self._widths), 1), np.nan)
        return np.array([blank if (row := self._known[key]) is None else row for key in keys])


def _points(keys: list[bytes]) -> Array:
    return np.frombuffer(b"".join(keys)).reshape(len(keys), -1).copy()


def _has_few_digits(output: Array) -> bool:
    """A few values suffice, since hardly any is so round by chance."""
    values = np.unique(output[np.isfinite(output) & (output != 0)])[:8].tolist()
    return len(output) > 1 and bool(values) and all(float(f"{x:.5e}") == x for x in values)
