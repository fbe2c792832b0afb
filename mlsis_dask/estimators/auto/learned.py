"""The learned model, which predicts g at no cost.

It begins with regressions of the solver's outputs. Models of verdicts alone add the regions in
which a solve has no ordinary value, and take over a limit whose values no regression fits. On a
hierarchy all that is learnt from a coarse mesh, and a further model corrects it to the finest.
Nothing here can bias an estimate: a wrong model only costs solves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array, Indices, Mask
from ...surrogates.regimes import fit_regimes
from ...surrogates.verdicts import fit_verdicts, surprise
from ..solver_and_limits import Rows, SolverAndLimits
from .predictors import CorrectedMesh, rounded, where_defined
from .regressions import OutputModels, is_ordinary, learn_outputs
from .tuning import TUNING

_BLOCK_NUMBERS = 2**19
"""Outputs that are predicted at once, which bounds the memory for long vectors."""
_MOST_VERDICTS = 1500
"""The latest rows that a model of verdicts sees. Its fit then takes a few tenths of a second."""
_CLEAR_GAIN = 2.0
"""In log likelihood, by which verdicts alone must predict better than the values do."""
_MOST_PIECEWISE = 30
"""With more inputs, the rows that a fit can take are too few for several pieces."""

_Rival = tuple[Callable[[Array], Array], Array]
"""A model that gives `_three` at points, and the standardised margins of held-out rows."""


@dataclass(frozen=True)
class _Part:
    """A further model, and how it joins the margin of a leaf or of the whole problem."""

    margins: Callable[[Array], Array]
    """Gives `_three` at points."""
    leaf: int | None
    join: Callable[[Array, Array], Array]


def _three(mean: Array, noise: Array) -> Array:
    """(3, N): of entries (N, K) the least margin, standardised margin and optimistic margin.

    Series and parallel systems combine each of the three as they combine margins.
    """
    return np.array([x.min(axis=1) for x in (mean, mean / noise, mean - TUNING.optimism * noise)])


def _instead(_: Array, own: Array) -> Array:
    return own


@dataclass(frozen=True)
class LearnedModel:
    values: OutputModels
    parts: tuple[_Part, ...] = ()
    constants: int = 0
    """The further coordinates that the parts take, for constants that have had other values."""
    mesh: CorrectedMesh | None = None
    level = None
    offset = noise = 0.0

    def predict(self, points: Array, values: Array | None = None) -> tuple[Array, Array]:
        return self._on_finest(points)[:2]

    def optimistic(self, points: Array) -> Array:
        """g as low as the prediction allows, so that what may fail against it counts as failing."""
        return self._on_finest(points)[2]

    def foresees(self, points: Array, values: Array) -> bool:
        """Whether new solves of the finest level hold nothing that it should learn."""
        if not len(points):
            return True
        mean, noise = self.predict(points)
        # Far from the limit state, half of the predicted value is near enough.
        return bool((abs(values - mean) <= np.maximum(3 * noise, 0.5 * abs(mean))).all())

    def held_out(self, points: Array, ids: Indices) -> Array:
        """g at solved points, as the regressions would predict each without its own row."""
        leaves = [mean for mean, _ in self.values.margins(points, ids)]
        mean = self.values.solver.combine(self.values.level, leaves)
        return self.mesh.predict(points, mean)[0] if self.mesh else mean

    def output_slopes(self, dim: int) -> Array:
        """(entries, dim): the gradient of each entry of the outputs at the origin."""
        y = np.hstack(list(self.values.medians(np.eye(dim + 1, dim, -1)).values()))
        return (y[1:] - y[0]).T

    def least_margins(self, points: Array, failing: bool) -> Array:
        """`SolverAndLimits.least_margins` of the predicted outputs."""

        def margins(block: Array) -> Array:
            solver, outputs = self.values.solver, self.values.medians(block)
            return solver.least_margins(self.values.level, block, outputs, failing=failing)

        return np.vstack(self._in_blocks(margins, points))

    def _on_finest(self, points: Array) -> tuple[Array, Array, Array]:
        mean, score, optimistic = np.hstack(self._in_blocks(self._on_own_level, points))
        noise = np.divide(mean, score, out=np.zeros_like(mean), where=score != 0)
        if self.mesh is None:
            return mean, noise, optimistic
        finest, further = self.mesh.predict(points, mean)
        noise = np.hypot(noise, further)
        return (
            finest,
            noise,
            np.minimum(optimistic + finest - mean, finest - TUNING.optimism * noise),
        )

    def _on_own_level(self, points: Array) -> Array:
        leaves = [_three(*leaf) for leaf in self.values.margins(points)]
        points = np.pad(points, [(0, 0), (0, self.constants)]) if self.constants else points
        for part in self.parts:
            if part.leaf is not None:
                leaves[part.leaf] = part.join(leaves[part.leaf], part.margins(points))
        columns = [leaf.reshape(-1, 1) for leaf in leaves]
        whole = self.values.solver.combine(self.values.level, columns).reshape(3, -1)
        for part in self.parts:
            if part.leaf is None:
                whole = part.join(whole, part.margins(points))
        return whole

    def _in_blocks(self, function: Callable[[Array], Array], points: Array) -> list[Array]:
        rows = max(_BLOCK_NUMBERS // (self.values.entries + points.shape[1]), 1)
        return [where_defined(function, points[k : k + rows]) for k in range(0, len(points), rows)]


def learn(
    solver: SolverAndLimits, level: int, rows: Rows, mesh: CorrectedMesh | None, previous: object
) -> LearnedModel | None:
    """The model of one level's solves. None if too few of them have succeeded."""
    before = previous.values if isinstance(previous, LearnedModel) else None
    before = before if before and before.level == level else None
    shift = 0.0
    if mesh and len(latest := rows[np.flatnonzero(np.isfinite(rows.g))[-16:]]):
        shift = float(np.median(mesh.predict(latest.points, latest.g)[0] - latest.g))
    values = learn_outputs(solver, level, rows, shift, before)
    if values is None:
        return None
    rows = rows[np.flatnonzero(~np.isnan(rows.g))[-_MOST_VERDICTS:]]
    points = _with_constants(solver, level, rows)
    failed = np.all([np.isnan(y).all(axis=1) for y in rows.outputs.values()], axis=0)
    parts = _of_leaves(values, rows[~failed], points[~failed], alone=mesh is None)
    model = LearnedModel(values, parts, points.shape[1] - rows.points.shape[1])
    if failed.any():
        predicted = model._on_own_level(rows.points)
        regions = _regions(None, points, rows.g, failed, predicted, values.scale)
        model = replace(model, parts=(*parts, *regions))
    return replace(model, mesh=mesh)


def _with_constants(solver: SolverAndLimits, level: int, rows: Rows) -> Array:
    """The rows' points, with a coordinate for each constant that has had other values.

    It is 0 for today's value. So the runs of a design or a sweep all teach one model.
    """
    other = rows[~rows.possible]
    if not len(other):
        return rows.points
    offsets = np.zeros(rows.inputs.shape)
    offsets[~rows.possible] = other.inputs - solver.inputs(level, other.points)
    ends = where_defined(
        partial(solver.inputs, level), np.outer([-1, 1], np.ones(other.points.shape[1]))
    )
    offsets = offsets[:, (ends[0] == ends[1]) & offsets.any(axis=0)]
    return np.hstack([rows.points, offsets / np.sqrt(np.mean(offsets**2, axis=0))])


def _of_leaves(
    values: OutputModels, rows: Rows, points: Array, *, alone: bool
) -> tuple[_Part, ...]:
    """`alone` allows verdicts in place of values, which a difference between meshes rules out."""
    if not len(rows):
        return ()
    solver, level, found = values.solver, values.level, []
    ordinary = {name: is_ordinary(y) & values.fits(name) for name, y in rows.outputs.items()}
    leaves = zip(
        solver.scaled_margins(level, rows.points, rows.outputs),
        values.margins(rows.points, rows.ids, rows.inputs),
        solver.outputs_read(level, list(ordinary)),
        strict=True,
    )
    for leaf, (margins, held_out, names) in enumerate(leaves):
        true, predicted = rounded(margins.min(axis=1)), _three(*held_out)
        plain = np.all([np.isfinite(true), *(ordinary[name] for name in names)], axis=0)
        safe = ~(true <= 0)
        best, chosen = surprise(predicted[1, plain], safe[plain]) - _CLEAR_GAIN, None
        if best > 0 and 0 < safe[plain].mean() < 1:
            # The least of a vector's entries has kinks that the entries themselves do not have.
            rivals = _piecewise(points, true, plain, values.scale) if margins.shape[1] == 1 else []
            for rival, scores in rivals:
                if (own := surprise(scores[plain], safe[plain])) < best and scores[~safe].max() < 4:
                    best, chosen, predicted = own, rival, rival(points)
        if alone and best > 0 and 0 < safe[plain].mean() < 1:
            rival, scores = _of_verdicts(points, safe, values.scale)
            if surprise(scores[plain], safe[plain]) < best:
                found.append(_Part(rival, leaf, _instead))
                continue
        found += [_Part(chosen, leaf, _instead)] if chosen else []
        found += _regions(leaf, points, true, ~plain, predicted, values.scale)
    return tuple(found)


def _regions(
    leaf: int | None, points: Array, true: Array, odd: Mask, predicted: Array, scale: float
) -> list[_Part]:
    """Where solves have no ordinary value, unless the regressions account for those solves.

    They account for a floor that cuts off what they predict. That they call a collapse a failure
    is not enough, since its region may reach further than theirs.
    """
    found, failing, safe = [], odd & (true <= 0), odd & (true > 0)
    if (predicted[2, failing] > 0.9 * true[failing]).any():
        found.append(_Part(_of_verdicts(points, ~failing, scale)[0], leaf, np.minimum))
    if (predicted[1, safe] < 3).any():
        found.append(_Part(_of_verdicts(points, safe, scale)[0], leaf, np.maximum))
    return found


def _of_verdicts(points: Array, safe: Mask, scale: float) -> _Rival:
    model = fit_verdicts(points, safe)
    unit = scale / float(np.quantile(abs(model.predict(points[:64])[0]), 0.8) or 1.0)
    return lambda new: _three(*(unit * x[:, None] for x in model.predict(new))), model.held_out


def _piecewise(points: Array, true: Array, plain: Mask, scale: float) -> list[_Rival]:
    """The ways in which smooth pieces may join: as the least, as the greatest, or by a switch."""
    rows = np.flatnonzero(plain)[-TUNING.most_rows :]
    regimes = fit_regimes(points[rows], true[rows]) if points.shape[1] <= _MOST_PIECEWISE else []
    if len(regimes) < 2:
        return []

    def each(new: Array) -> Array:
        return np.array([_three(*(x[:, None] for x in regime.predict(new))) for regime in regimes])

    scores = each(points)[:, 1]
    scores[:, rows] = [np.divide(*regime.held_out) for regime in regimes]
    rivals: list[_Rival] = [
        (lambda new: each(new).min(axis=0), scores.min(axis=0)),
        (lambda new: each(new).max(axis=0), scores.max(axis=0)),
    ]
    if min(surprise(own[rows], true[rows] > 0) for _, own in rivals) < _CLEAR_GAIN:
        return rivals
    misfits = [
        abs(true[rows] - mean) / spread for mean, spread in (r.held_out for r in regimes[:2])
    ]
    gaps = [abs(true[rows] - regime.held_out[0]) for regime in regimes[:2]]
    clear = np.minimum(*misfits) < 10
    switch, sides = _of_verdicts(points[rows[clear]], (gaps[0] < gaps[1])[clear], scale)

    def switched(first: Array, second: Array, side: Array, other_side: Array) -> Array:
        return np.minimum(np.maximum(first, other_side), np.maximum(second, side))

    def margins(new: Array) -> Array:
        (first, second), side = each(new)[:2], switch(new)
        opposite = np.array([-side[0], -side[1], side[2] - 2 * side[0]])
        joined = switched(first, second, side, opposite)
        # Where both pieces fail, it does not matter which of them holds.
        return np.minimum(joined, np.maximum(first, second))

    side = switch(points)[1]
    side[rows[clear]] = sides
    held_out = np.minimum(switched(scores[0], scores[1], side, -side), scores[:2].max(axis=0))
    return [*rivals, (margins, held_out)]
