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

from ...arrays import Array, Indices, Mask
from ...errors import InputError
from ..interface import Model
from ..solves import Solves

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
    """Solves the finest level, and reads the margins from the table of all that it has solved."""

    def __init__(self, model: Model, after_wave: Callable[[], None]) -> None:
        assert model.solver
        self._level, self._solver, self._after_wave = model.finest, model.solver, after_wave
        self._solves = Solves(model)
        self._widths: list[int] = []
        self.has_few_digits = False
        """Whether an output had six significant digits at most, throughout a wave."""

    def __call__(self, points: Array) -> Array:
        ids = self._solves.add(points)
        new = self._solves.unsolved(self._level, ids)
        size = max(_WAVE_NUMBERS // (sum(self._widths) + points.shape[1]), 1)
        for start in range(0, len(new), size):
            self._solve(new[start : start + size])
        return self._values(ids)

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
            answers = {}
            if asked:
                starts = np.cumsum([len(points) for points in asked.values()])[:-1]
                values = np.split(self(np.vstack(list(asked.values()))), starts)
                answers = dict(zip(asked, values, strict=True))
        return [ends[k] for k in range(len(searches))]

    def seen(self) -> tuple[Array, Array]:
        """All points that were solved, and their margins."""
        ids = self._solves.ids(self._level)
        return self._solves.points(ids), self._values(ids)

    def failed(self) -> Array:
        """The points whose solves failed, the nearest to the origin first."""
        ids = self._solves.ids(self._level)
        points = self._solves.points(ids[~self._succeeded(ids)])
        return points[np.argsort(np.linalg.norm(points, axis=1))]

    def cuts(self) -> list[Cut]:
        """Known once a solve has succeeded."""
        ends = list(accumulate(self._widths, initial=0))
        limits = self._solver.cut_sets(self._level).values()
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

    def _solve(self, ids: Indices) -> None:
        self._solves.solve([(self._level, ids)], tolerant=True)
        if len(solved := ids[self._succeeded(ids)]):
            outputs = self._solves.outputs(self._level, solved)
            self.has_few_digits |= any(map(_has_few_digits, outputs.values()))
            self._widths = self._widths or [leaf.shape[1] for leaf in self._by_leaf(solved[:1])]
        self._after_wave()

    def _succeeded(self, ids: Indices) -> Mask:
        return ~np.isnan(self._solves.g(self._level, ids))

    def _by_leaf(self, ids: Indices) -> list[Array]:
        outputs = self._solves.outputs(self._level, ids)
        return self._solver.smooth_margins(self._level, self._solves.points(ids), outputs)

    def _values(self, ids: Indices) -> Array:
        values = np.full((len(ids), max(sum(self._widths), 1)), np.nan)
        if (solved := self._succeeded(ids)).any():
            values[solved] = np.hstack(self._by_leaf(ids[solved]))
        return values


def _has_few_digits(output: Array) -> bool:
    """A few values suffice, since hardly any is so round by chance."""
    values = np.unique(output[np.isfinite(output) & (output != 0)])[:8].tolist()
    return len(output) > 1 and bool(values) and all(float(f"{x:.5e}") == x for x in values)
