"""The guard: solves that look for failure modes which the predictors do not know.

They are no draws of the estimate. They join the solves, so that the next cascade learns from them.
"""

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Array, Indices, Mask
from ...sampling.half_spaces import gradients
from ..interface import OutOfBudget, Step
from ..scouts import draw_scouts
from ..solves import Solves
from .cascade import Cascade
from .context import Context
from .domain import Domain
from .learned import LearnedModel
from .regressions import untied
from .tuning import TUNING

_LATEST = 4096
"""The latest solves that the guard looks at. It bounds the time for a large store."""
_SEARCHES = 128
"""Searches from this many directions find each of a dozen modes several times."""
_EVALUATIONS = 4000
"""For one step of all searches, which then takes a few hundredths of a second."""
_PROBES = 8


@dataclass
class Guard:
    context: Context
    solves: Solves
    scouted_at: float = 0.0
    """The reliability index for which the scouts are complete."""
    among_modes: bool = False
    followed: list[int] = field(default_factory=list)
    """The unexplained failures from which solves have gone on towards the origin."""
    probed: tuple[Array, Array] | None = None
    """The latest points at minor modes, and the least g that the model allowed for at each."""
    searches: int = 0
    """Waves that were solved for a learned model that never fails."""

    def solve(self, cascade: Cascade, points: Array) -> None:
        """On the finest level, and on the coarsest in use, which may lack a failure mode."""
        model, ids = self.context.model, self.solves.add(points)
        levels = [
            predictor.level for predictor in cascade.predictors if predictor.level is not None
        ]
        try:
            self.solves.solve([(k, ids) for k in sorted({levels[0], model.finest})], tolerant=True)
        except OutOfBudget:
            self.scouted_at = 0.0
            raise
        self.context.report(Step("check", model.finest))

    def failures(self) -> Array:
        ids, values = self._known()
        return self.solves.points(ids[values <= 0])

    def needs_scouts(self, cascade: Cascade, domain: Domain) -> bool:
        # Exploring the finest level has had scouts of its own.
        if not self.context.scouts or domain.fit.crude or len(cascade.predictors) == 1:
            return False
        return domain.fit.beta > self.scouted_at + 0.5 or _hides(domain) > self.among_modes

    def points(self, cascade: Cascade, domain: Domain, *, last: bool) -> Array:
        """What is to be solved next. For the `last` look before the end, there is nothing more."""
        parts, learned = [np.empty((0, self.context.model.dims[-1]))], cascade.learned
        if self.needs_scouts(cascade, domain):
            parts.append(untied(self._scouts(learned, domain), self.context.rng))
        if learned and not domain.fit.crude:
            parts.append(self._inward(self._unexplained(learned, domain), domain))
            if last and not self._probes_were_foreseen():
                parts.append(spots := self._weak_spots(learned, domain))
                if len(spots):
                    mean, noise = learned.predict(spots)
                    self.probed = spots, mean - np.maximum(3 * noise, 0.25 * abs(mean))
        return np.vstack(parts)

    def _probes_were_foreseen(self) -> bool:
        """A model that was right about its likeliest minor modes needs no probes of the others."""
        if self.probed is None:
            return False
        points, least = self.probed
        return bool(
            (self.solves.g(self.context.model.finest, self.solves.add(points)) >= least).all()
        )

    def _known(self) -> tuple[Indices, Array]:
        ids = self.solves.ids(self.context.model.finest)[-_LATEST:]
        values = self.solves.g(self.context.model.finest, ids)
        return ids[~np.isnan(values)], values[~np.isnan(values)]

    def _scouts(self, learned: LearnedModel | None, domain: Domain) -> Array:
        context, beta, ids = self.context, domain.fit.beta, self._known()[0]
        rng, dim, count = context.rng, context.model.dims[-1], context.scouts
        self.scouted_at = max(self.scouted_at, beta)
        if _hides(domain) and not self.among_modes:
            self.among_modes = True
            # A scout that a known mode makes fail tells nothing of another, so those are left out.
            # Earlier solves crowd at the known modes, and stand in for none.
            points = draw_scouts(rng, 6 * count, dim, beta)
            points = points[learned.predict(points)[0] > 0] if learned else points
            return points[: context.in_batches(1.5 * count)]
        assert context.model.solver
        if context.model.solver.failed_earlier:
            ids = ids[ids >= self.solves.earlier]
        return _missing_scouts(rng, self.solves.points(ids), count, beta, context.batch)

    def _unexplained(self, learned: LearnedModel, domain: Domain) -> Indices:
        """Failures that the model neither foresaw nor can account for, the likeliest first.

        A model can fit a lone failure by a dip around it, and still know nothing of its mode. So it
        must know a straight way to a likely failure, or to one that has been followed already.
        """
        ids, values = self._known()
        failing = (values <= 0) & ~np.isin(ids, self.followed)
        ids, values, points = ids[failing], values[failing], self.solves.points(ids[failing])
        if len(ids):
            doubtful = ~(abs(learned.held_out(points, ids) - values) < -0.25 * values)
            ids, points = ids[doubtful], points[doubtful]
        if not len(ids):
            return ids
        likely = domain.points[domain.mean <= 0][:256]
        ends = np.vstack([likely, self.solves.points(np.array(self.followed, dtype=np.intp))])
        squares = (points**2).sum(axis=1)
        if len(ends):
            gaps = (ends**2).sum(axis=1) - 2 * points @ ends.T
            # A followed failure explains none that lies nearer to the origin.
            further = (ends[len(likely) :] ** 2).sum(axis=1) > squares[:, None] + 1
            gaps[:, len(likely) :] += np.where(further, np.inf, 0.0)
            nearest = np.argsort(gaps, axis=1, kind="stable")[:, :3]
            shares = np.linspace(0, 0.8, 6)[:, None, None, None]
            ways = (1 - shares) * points[:, None] + shares * ends[nearest]
            mean, noise = learned.predict(ways.reshape(-1, points.shape[1]))
            safest = (mean - noise).reshape(ways.shape[:-1]).max(axis=0)
            safest[np.isinf(np.take_along_axis(gaps, nearest, axis=1))] = np.inf
            # A failure just beyond the predicted limit state is an error that the waves allow for.
            kept = safest.min(axis=1) > TUNING.surprising_margin * self._usual(learned)
            ids, squares = ids[kept], squares[kept]
        return ids[np.argsort(squares, kind="stable")]

    def _inward(self, ids: Indices, domain: Domain) -> Array:
        """Moves from the likeliest of these failures, as a Markov chain would try them."""
        ids, rng = ids[:2], self.context.rng
        self.followed += ids.tolist()
        count = self.context.in_batches(_PROBES) if len(ids) else 0
        seeds = self.solves.points(np.resize(ids, count))
        steps = np.linspace(0.25, 0.75, count)[:, None]
        return np.sqrt(1 - steps**2) * seeds + 0.5 * steps * rng.standard_normal(seeds.shape)

    def _usual(self, learned: LearnedModel) -> float:
        """g at an ordinary point."""
        points = self.context.rng.standard_normal((64, self.context.model.dims[-1]))
        return max(float(np.median(learned.predict(points)[0])), 0.0)

    def _weak_spots(self, learned: LearnedModel, domain: Domain) -> Array:
        """Points where a minor failure mode of the model is most likely, and no solve is near.

        A model may know a mode from far-out solves alone, put it too far from the origin, and be
        sure of that. It then holds too little probability for any wave to go there.
        """
        dim, radius, rng = domain.points.shape[1], domain.fit.beta + 0.3, self.context.rng
        searches = min(_SEARCHES, _EVALUATIONS // (dim + 1))
        if searches < 16:
            return np.empty((0, dim))
        # Far-out failures lie in the directions of the modes that they belong to.
        far = self.failures()
        far = far[np.argsort(-np.linalg.norm(far, axis=1), kind="stable")[: searches // 2]]
        starts = np.vstack([far, rng.standard_normal((searches - len(far), dim))])
        points = _lowest_on_spheres(learned, starts, radius)
        shares = domain.weights * domain.chances
        held = (points @ domain.points.T > radius * (radius - 1.0)) @ shares / shares.sum()
        margins = learned.optimistic(points)
        # A half-space with a share `cov` of the probability is checked anyway, and where g has
        # not fallen by two fifths the model has no mode.
        wanted = (held < 0.05) & (margins < 0.6 * self._usual(learned))
        chosen = solved = self.solves.points(self._known()[0])
        for point in points[wanted][np.argsort(margins[wanted], kind="stable")]:
            # A solve this near to a mode's most likely point shows where the mode begins.
            if np.linalg.norm(chosen - point, axis=1).min(initial=np.inf) > 1.2:
                chosen = np.vstack([chosen, point])
        return chosen[len(solved) :][: self.context.in_batches(_PROBES)]

    def search(self, learned: LearnedModel) -> Array:
        """For a model that never fails: its lowest points and wide scouts in turn, then none."""
        context, dim = self.context, self.context.model.dims[-1]
        turn, self.searches = self.searches, self.searches + 1
        if turn > 2 * len(TUNING.blind_distances[1:]) or len(self.failures()):
            return np.empty((0, dim))
        if turn % 2 and context.scouts:
            distance = TUNING.blind_distances[1 + turn // 2]
            return untied(draw_scouts(context.rng, context.scouts, dim, distance), context.rng)
        count = max(context.batch, _PROBES)
        tries = max(min(_SEARCHES, _EVALUATIONS // (dim + 1)) // count, 1)
        # Beyond 10 standard deviations a probability is below 1e-23.
        radii = np.linspace(3, 10, count).repeat(tries)[:, None]
        starts = context.rng.standard_normal((count * tries, dim))
        points = _lowest_on_spheres(learned, starts, radii).reshape(count, tries, dim)
        margins = learned.optimistic(points.reshape(-1, dim)).reshape(count, tries)
        return points[np.arange(count), margins.argmin(axis=1)]

    def confirms(self, learned: LearnedModel) -> float | None:
        """The lowest g, if no solve has failed and the model foresaw the lowest values."""
        ids, values = self._known()
        if not (len(values) and np.isfinite(values).all() and values.min() > 0):
            return None
        lowest = np.argsort(values, kind="stable")[:_PROBES]
        errors = abs(
            learned.held_out(self.solves.points(ids[lowest]), ids[lowest]) - values[lowest]
        )
        # A model that is right only because g hardly changes has not shown that it knows g.
        fall = np.median(values) - values.min()
        allowed = 0.25 * np.minimum(values[lowest], fall)
        return float(values.min()) if (errors < allowed).all() else None


def _hides(domain: Domain) -> bool:
    """Whether known modes make a quarter of the scouts fail, with room for others beside them."""
    if not domain.fit.modes:
        return False
    centres = np.reshape(
        [mode.close.mean for mode in domain.fit.modes], (len(domain.fit.modes), -1)
    )
    units = centres / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-300)
    # Parts of a proposal that lie within 45 degrees of each other are one mode.
    modes = np.sum(1 / np.maximum((units @ units.T > 0.7).sum(axis=1), 1))
    return bool(min(modes, domain.points.shape[1] - 1) > 2.5)


def _lowest_on_spheres(learned: LearnedModel, starts: Array, radius: Array | float) -> Array:
    """For each start, a local minimum of the model at a distance from the origin, one or (N, 1)."""

    def on_sphere(points: Array) -> Array:
        return radius * points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-300)

    points = on_sphere(starts)
    # Falling steps towards the steepest descent settle on a plane at once, and at a kink later.
    for step in (0.6, 0.6, 0.6, 0.5, 0.4, 0.3):
        uphill = gradients(learned.optimistic, points)[2]
        points = on_sphere((1 - step) * points - step * radius * uphill)
    return points


def _missing_scouts(
    rng: np.random.Generator, solved: Array, count: int, beta: float, multiple: int
) -> Array:
    """The scouts that make the `solved` points as good a guard as `count` fresh scouts are.

    A guard is measured by its chance of missing a failure mode that fills half of a half-space at
    distance `beta`, on average over directions: half of them along an input, and half at random.
    """
    dim = solved.shape[1]
    directions = rng.standard_normal((1024, dim))
    directions[:512] = np.eye(dim)[np.arange(512) // 2 % dim] * np.resize([1, -1], 512)[:, None]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)

    def hits(points: Array) -> Mask:
        return points @ directions.T > beta

    # The mean over several sets of scouts keeps one unlucky set from lowering the standard.
    sets = [draw_scouts(rng, count, dim, beta) for _ in range(8)]
    standard = np.mean([0.5 ** hits(scouts).sum(axis=0) for scouts in sets])
    known = hits(solved[np.einsum("ij,ij->i", solved, solved) > beta**2]).sum(axis=0)
    added = np.vstack([np.zeros(len(directions)), hits(sets[0]).cumsum(axis=0)])
    enough = np.mean(0.5 ** (known + added), axis=1) <= standard
    needed = int(enough.argmax()) if enough.any() else count
    return sets[0][: -(-needed // multiple) * multiple]
