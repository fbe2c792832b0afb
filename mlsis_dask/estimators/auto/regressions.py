"""Regressions of a solver's outputs, and the margins that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...arrays import Array, Indices, Mask
from ...surrogates.selection import REACH, Surrogate, fit
from ..solver_and_limits import Rows, SolverAndLimits
from .predictors import positive_inputs, remoteness, rounded
from .tuning import TUNING

_TIES = 3
"""Two equal values may be those of mirrored points, or of the point that is solved twice."""
_VALUES_PER_ENTRY = 8
"""Entries choose among a field's values only where there are about as many of each."""


def untied(points: Array, rng: np.random.Generator) -> Array:
    """Points that were clipped, moved a little so that their values do not pass for a floor."""
    return points * rng.uniform(0.99, 1.01, points.shape)


def is_ordinary(values: Array) -> Mask:
    """The rows of an output (n, K) whose value says more than on which side a point lies.

    The others are infinite, or tied at the least or the greatest value, as a floor or a code is.
    """
    ordinary = np.asarray(np.isfinite(values).all(axis=1))
    if values.shape[1] == 1 and ordinary.any():
        y = np.where(ordinary, rounded(values[:, 0]), np.nan)
        for tied in (y == np.nanmin(y), y == np.nanmax(y)):
            ordinary &= ~tied | (tied.sum() < _TIES)
    return ordinary


@dataclass(frozen=True)
class _Output:
    surrogate: Surrogate | None
    """None where there are too few ordinary values, or no limit reads the output."""
    ids: Indices
    """The rows that it was fitted to."""
    usual: Array
    """(K,), what is predicted without a surrogate."""

    def band(self, x: Array, held_out: Indices | None) -> Array:
        if self.surrogate is None:
            return np.broadcast_to(self.usual, (3, len(x), len(self.usual)))
        band = self.surrogate.predict(x)
        if held_out is not None:
            _, here, there = np.intersect1d(held_out, self.ids, return_indices=True)
            band[:, here] = self.surrogate.held_out[:, there]
        return band


@dataclass(frozen=True)
class OutputModels:
    solver: SolverAndLimits
    level: int
    outputs: Mapping[str, _Output]
    scale: float
    """The size of g away from the limit state."""
    uses_fields: bool
    shrinkage: float = 1.0
    added_noise: float = 0.0
    """These two correct the regressions' own uncertainty by what held-out rows have shown."""

    @property
    def entries(self) -> int:
        """How many numbers a solve gives."""
        return sum(len(output.usual) for output in self.outputs.values())

    def fits(self, name: str) -> bool:
        """Whether the output has a regression."""
        return self.outputs[name].surrogate is not None

    def medians(self, points: Array) -> dict[str, Array]:
        x = _inputs(self.solver, self.level, self.uses_fields, points)
        return {name: output.band(x, None)[0] for name, output in self.outputs.items()}

    def margins(
        self, points: Array, held_out: Indices | None = None, inputs: Array | None = None
    ) -> list[tuple[Array, Array]]:
        """For each leaf, its margins (N, K) and their standard deviations.

        `held_out` has the points' ids, if a row of the fit is to be predicted from the others.
        `inputs` are the solver's, if they have other constants than today's.
        """
        x = _inputs(self.solver, self.level, self.uses_fields, points, inputs)
        bands = {name: output.band(x, held_out) for name, output in self.outputs.items()}
        medians = {name: band[0] for name, band in bands.items()}

        def margins(names: list[str], end: int) -> list[Array]:
            outputs = medians | {name: bands[name][end] for name in names}
            leaves = self.solver.scaled_margins(self.level, points, outputs)
            # A limit may have no value for outputs that no solver would give. Those count as safe.
            return [np.where(x < 1e100, np.maximum(x, -1e100), 1e100) for x in leaves]

        means = margins([], 0)
        least = max(self.added_noise, TUNING.least_noise * self.scale)
        variances = [np.full(mean.shape, (least / self.scale) ** 2) for mean in means]
        for names in self._apart:
            ends = zip(means, variances, margins(names, 1), margins(names, 2), strict=True)
            for mean, variance, low, high in ends:
                # Only a move of the margin towards 0 can change the verdict.
                move = np.where(
                    mean > 0, mean - np.minimum(low, high), np.maximum(low, high) - mean
                )
                variance += (np.maximum(move, 0.0) * (self.shrinkage / REACH / self.scale)) ** 2
        return [(m, self.scale * np.sqrt(v)) for m, v in zip(means, variances, strict=True)]

    @cached_property
    def _apart(self) -> list[list[str]]:
        """Groups of outputs of which no leaf reads two, so that they can be moved together."""
        reads = self.solver.outputs_read(self.level, list(self.outputs))
        groups: list[list[str]] = [[]]
        for name in dict.fromkeys(name for names in reads for name in names):
            others = {other for names in reads if name in names for other in names}
            if not (free := [group for group in groups if others.isdisjoint(group)]):
                groups += (free := [[]])
            free[0].append(name)
        return groups

    def calibrated(self, rows: Rows) -> "OutputModels":
        """With its uncertainty set right by its held-out errors at the latest of these rows."""
        leaves = self.margins(rows.points, rows.ids)
        mean = self.solver.combine(self.level, [m for m, _ in leaves])
        noise = mean - self.solver.combine(self.level, [m - s for m, s in leaves])
        # Scouts lie far from the limit state, and their errors say nothing of those near it.
        near = np.flatnonzero(abs(mean) < np.maximum(3 * noise, 0.2 * self.scale))
        near = near[-max(len(near) // 2, 16) :]
        if len(near) < TUNING.fewest_rows:
            return self
        # Of a normal law's errors, 68% lie within one standard deviation. A few large ones, as at a
        # kink, say nothing of the others.
        seen, claimed = np.quantile([abs(rounded(rows.g) - mean)[near], noise[near]], 0.68, axis=1)
        if seen < TUNING.caution * claimed:
            return replace(self, shrinkage=float(np.clip(seen / claimed, 1 / TUNING.caution, 1)))
        # An excess is added, since a factor would also blow up the noise far from all solves.
        return replace(self, added_noise=float(seen * np.sqrt(1 - (claimed / seen) ** 2)))


def _inputs(
    solver: SolverAndLimits, level: int, with_fields: bool, points: Array, x: Array | None = None
) -> Array:
    x = solver.inputs(level, points) if x is None else x
    return np.hstack([x, solver.field_values(level, points)]) if with_fields else x


def learn_outputs(
    solver: SolverAndLimits, level: int, rows: Rows, shift: float, previous: OutputModels | None
) -> OutputModels | None:
    """A model of each output, which is most exact where g + `shift` is 0."""
    ordinary = {name: is_ordinary(y) for name, y in rows.outputs.items()}
    finite = np.all([np.isfinite(y).all(axis=1) for y in rows.outputs.values()], axis=0)
    if not ordinary or finite.sum() < TUNING.fewest_rows:
        return None
    plain, margins = np.all(list(ordinary.values()), axis=0), rounded(rows.g) + shift
    sizes = abs(margins[plain & np.isfinite(margins)])
    # Later rows crowd at the limit state, so the first ones know the size of g best.
    scale = float(np.quantile(sizes[:64], 0.8) or sizes.max() or 1.0) if len(sizes) else 1.0
    longest = max(y.shape[1] for y in rows.outputs.values())
    derived = solver.field_values(level, rows.points[:1]).shape[1]
    derived = derived if longest > 1 and derived <= _VALUES_PER_ENTRY * longest else 0
    positive = positive_inputs(partial(_inputs, solver, level, derived > 0), rows.points.shape[1])
    outputs = {}
    read = {name for names in solver.outputs_read(level, list(rows.outputs)) for name in names}
    for name, y in rows.outputs.items():
        used = np.flatnonzero(ordinary[name] & ~np.isnan(margins))
        surrogate, before = None, previous.outputs[name].surrogate if previous else None
        room = TUNING.most_rows + max(rows.inputs.shape[1] - 100, 0) * 3 // 2
        used = used[_most_useful(margins[used], room)]
        if name in read and len(used) >= TUNING.fewest_rows and np.ptp(y[used], axis=0).any():
            x = _inputs(solver, level, derived > 0, rows.points[used], rows.inputs[used])
            far = remoteness(margins[used], scale)
            surrogate = fit(x, rounded(y[used]), positive, far, before, derived)
        outputs[name] = _Output(surrogate, rows.ids[used], y[finite][rows.g[finite].argmax()])
    models = OutputModels(solver, level, outputs, scale, derived > 0)
    latest = np.flatnonzero(plain & rows.possible)[-TUNING.most_rows :]
    return models.calibrated(rows[latest]) if len(latest) else models


def _most_useful(margins: Array, room: int) -> Indices:
    """As many rows as a fit can take: the latest, those nearest to failure, and some of all."""
    indices = np.arange(len(margins))
    if len(indices) <= room:
        return indices
    latest, older = indices[-room // 2 :], indices[: -room // 2]
    spread = older[np.linspace(0, len(older) - 1, room // 6).astype(np.intp)]
    nearest = older[np.argsort(abs(margins[older]), kind="stable")[: room // 3]]
    return np.unique(np.concatenate([spread, nearest, latest]))
