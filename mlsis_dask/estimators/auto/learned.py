"""The learned level: a model of the solver's outputs, which predicts g at no cost.

On a hierarchy it is learnt from a coarse mesh, and a second model learns by how much the finest
mesh differs from that one. Nothing here can bias an estimate: a wrong model only costs solves.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ...arrays import Array, Indices, Mask
from ...errors import InputError
from ...surrogates.selection import Surrogate, fit
from ..outputs import Rows, Solver
from .calibration import corrected_noise
from .tuning import TUNING

T = TypeVar("T")

_REACH = 2.0
"""The uncertainty of g is read off this many standard deviations from the outputs' medians."""
_BLOCK_NUMBERS = 2**21
"""Outputs that are predicted at once, which bounds the memory for long vectors."""


@dataclass(frozen=True)
class CorrectedMesh:
    """A coarse mesh as a level of a cascade, with its learnt difference from the finest."""

    solver: Solver
    level: int
    difference: Surrogate
    """Takes g on this mesh, followed by the finest level's inputs."""
    finest: int
    offset = 0.0
    caution = TUNING.noise_margin

    def forecast(self, points: Array, values: Array) -> tuple[Array, Array]:
        finite = np.isfinite(values)
        inputs = _where_defined(partial(self.solver.inputs, self.finest), points)
        x = np.column_stack([np.where(finite, values, 0.0), inputs])
        middle, low, high = (column[:, 0] for column in self.difference.predict(x, 1.0))
        return values + middle, (high - low) / 2


@dataclass(frozen=True)
class LearnedLevel:
    solver: Solver
    source: int
    """The level whose outputs were learnt."""
    surrogates: Mapping[str, Surrogate]
    ids: Indices
    """The rows that the surrogates were fitted to, with their `points` and their `margins` g."""
    points: Array
    margins: Array
    scale: float
    """The size of g away from the limit state."""
    shrinkage: float = 1.0
    added_noise: float = 0.0
    """These two correct the surrogates' own uncertainty by what fresh solves have shown."""
    mesh: CorrectedMesh | None = None
    level = None
    offset = 0.0
    caution = TUNING.learned_noise_margin

    @property
    def entries(self) -> int:
        """How many numbers a solve gives."""
        return sum(surrogate.held_out.shape[1] for surrogate in self.surrogates.values())

    @property
    def least_noise(self) -> float:
        return TUNING.least_learned_noise * self.scale

    @property
    def held_out_error(self) -> float:
        """The typical error of g at a row that the fit has not seen, over the spread of g."""
        spread = np.quantile(abs(self.margins - np.median(self.margins)), 0.8)
        return float(np.quantile(abs(self._held_out - self.margins), 0.8) / (spread or self.scale))

    @cached_property
    def _held_out(self) -> Array:
        outputs = {name: surrogate.held_out for name, surrogate in self.surrogates.items()}
        return _finite(self.solver.margin(self.source, self.points, outputs))

    def held_out(self, ids: Indices, forecasts: Array) -> Array:
        """The `forecasts` for `ids`, but for a row of the fit what the other rows forecast."""
        errors = self._held_out - self.on_source(self.points)[0]
        known = dict(zip(self.ids.tolist(), errors.tolist(), strict=True))
        return forecasts + [known.get(key, 0.0) for key in ids.tolist()]

    def with_errors(self, seen: float, claimed: float) -> "LearnedLevel":
        """With the uncertainty that fits errors of size `seen`, where it `claimed` another."""
        shrinkage, added = corrected_noise(seen, claimed)
        return replace(self, shrinkage=max(shrinkage, TUNING.least_shrinkage), added_noise=added)

    def with_difference(
        self, finest: int, points: Array, coarse: Array, fine: Array
    ) -> "LearnedLevel | None":
        """Learn the finest level's g from pairs of solves. None if too few of them are finite."""
        kept = np.flatnonzero(np.isfinite(coarse) & np.isfinite(fine))[-TUNING.most_rows :]
        if len(kept) < TUNING.fewest_rows:
            return None
        points, coarse, fine = points[kept], _rounded(coarse[kept]), _rounded(fine[kept])
        x = np.column_stack([coarse, self.solver.inputs(finest, points)])
        positive = np.r_[False, _positive(self.solver, finest, points.shape[1])]
        difference = fit(x, (fine - coarse)[:, None], positive, _remoteness(fine, self.scale))
        return replace(self, mesh=CorrectedMesh(self.solver, self.source, difference, finest))

    def output_slopes(self, dim: int) -> Array:
        """(entries, dim): the gradient of each entry of the outputs at the origin."""
        x = self.solver.inputs(self.source, np.eye(dim + 1, dim, -1))
        y = np.hstack([surrogate.predict(x, 0.0)[0] for surrogate in self.surrogates.values()])
        return (y[1:] - y[0]).T

    def forecast(self, points: Array, values: Array | None = None) -> tuple[Array, Array]:
        """The finest level's g (N,) at points (N, n), and its standard deviation."""
        mean, noise = self.on_source(points)
        if self.mesh is None:
            return mean, noise
        mean, further = self.mesh.forecast(points, mean)
        return mean, np.hypot(noise, further)

    def optimistic(self, points: Array) -> Array:
        """g as low as the forecast allows, so that what may fail against it counts as failing."""
        mean, noise = self.forecast(points)
        return mean - TUNING.optimism * noise

    def on_source(self, points: Array) -> tuple[Array, Array]:
        """The same for the level whose outputs were learnt."""
        parts = self._in_blocks(self._block, points)
        mean, noise = (np.concatenate(column) for column in zip(*parts, strict=True))
        return mean, np.hypot(self.shrinkage * noise, max(self.added_noise, self.least_noise))

    def least_margins(self, points: Array, failing: bool) -> Array:
        """`Solver.least_margins` of the predicted outputs."""

        def margins(block: Array) -> Array:
            x = self.solver.inputs(self.source, block)
            medians = {name: model.predict(x, 0.0)[0] for name, model in self.surrogates.items()}
            return self.solver.least_margins(self.source, block, medians, failing=failing)

        return np.vstack(self._in_blocks(margins, points))

    def _in_blocks(self, function: Callable[[Array], T], points: Array) -> list[T]:
        rows = max(_BLOCK_NUMBERS // (self.entries + points.shape[1]), 1)
        return [_where_defined(function, points[k : k + rows]) for k in range(0, len(points), rows)]

    def _block(self, points: Array) -> tuple[Array, Array]:
        x = self.solver.inputs(self.source, points)
        predicted = {name: model.predict(x, _REACH) for name, model in self.surrogates.items()}
        medians = {name: columns[0] for name, columns in predicted.items()}
        mean = _finite(self.solver.margin(self.source, points, medians))
        noise = np.zeros(len(points))
        for name, (_, *ends) in predicted.items():
            # Only a move of g towards 0 can change the verdict.
            moved = [self.solver.margin(self.source, points, medians | {name: y}) for y in ends]
            towards = np.where(mean > 0, 1, -1) * (mean - _finite(np.array(moved)))
            noise = np.hypot(noise, np.maximum(towards.max(axis=0), 0.0) / _REACH)
        return mean, noise


def _where_defined(function: Callable[[Array], T], points: Array) -> T:
    """`function(points)`, with the points drawn in as far as the inputs' laws need it.

    A conditional law may be undefined far out, where only free points go and no solve.
    """
    for reach in (np.inf, 7.0, 6.0, 5.0):
        with suppress(InputError), np.errstate(all="ignore"):
            return function(points.clip(-reach, reach))
    return function(points.clip(-4.0, 4.0))


def _finite(margins: Array) -> Array:
    """A limit may have no value for outputs that no solver would give. Those count as safe."""
    return np.nan_to_num(margins, nan=1e100).clip(-1e100, 1e100)


def learn_outputs(
    solver: Solver, level: int, rows: Rows, shift: float, previous: LearnedLevel | None
) -> LearnedLevel | None:
    """A model of each output. None if too few rows are usable, or g is the same in all of them.

    It is made most exact where g + `shift` is 0.
    """
    finite = [np.isfinite(values).all(axis=1) for values in rows.outputs.values()]
    rows = rows[np.all(finite, axis=0)] if finite else rows[np.arange(0)]
    if len(rows) < TUNING.fewest_rows:
        return None
    margins = _rounded(_finite(solver.margin(level, rows.points, rows.outputs)))
    used = _most_useful(margins + shift, rows.inputs.shape[1])
    rows, margins = rows[used], margins[used]
    if not np.ptp(margins):
        return None
    # Later rows crowd at the limit state, so the first fit knows the size of g best.
    scale = (
        previous.scale if previous else np.quantile(abs(margins + shift), 0.8) or np.ptp(margins)
    )
    remoteness, positive = (
        _remoteness(margins + shift, scale),
        _positive(solver, level, rows.points.shape[1]),
    )
    earlier = previous.surrogates if previous else {}
    surrogates = {
        name: fit(rows.inputs, _rounded(y), positive, remoteness, earlier.get(name))
        for name, y in rows.outputs.items()
    }
    return LearnedLevel(solver, level, surrogates, rows.ids, rows.points, margins, float(scale))


def _remoteness(margins: Array, scale: float) -> Array:
    return np.minimum(abs(margins), 10 * scale) / scale


def _most_useful(margins: Array, inputs: int) -> Indices:
    """As many rows as a fit can take: the latest, those nearest to failure, and some of all."""
    indices, room = np.arange(len(margins)), TUNING.most_rows + max(inputs - 100, 0) * 3 // 2
    if len(indices) <= room:
        return indices
    latest, older = indices[-room // 2 :], indices[: -room // 2]
    spread = older[np.linspace(0, len(older) - 1, room // 6).astype(np.intp)]
    nearest = older[np.argsort(abs(margins[older]), kind="stable")[: room // 3]]
    return np.unique(np.concatenate([spread, nearest, latest]))


def _positive(solver: Solver, level: int, dim: int) -> Mask:
    """The inputs that are positive even nine standard deviations out."""
    ends = np.outer([-9.0, 9.0], np.ones(dim))
    return _where_defined(partial(solver.inputs, level), ends).min(axis=0) > 0


def _rounded(values: Array) -> Array:
    """To about eight digits of the typical value.

    A vectorised model's last bits may depend on how its points were batched, and an optimiser
    would blow such a difference up until the run asked for other points.
    """
    sizes = abs(np.where(np.isfinite(values), values, 0.0))
    exponents = np.frexp(np.maximum(sizes, np.quantile(sizes, 0.8, axis=0)))[1] - 26
    return np.ldexp(np.round(np.ldexp(values, -exponents)), exponents)
