"""A proposal for the failure domain of a cascade's first predictor, and draws that show it.

A mesh is explored with solves, and then learns on from the waves' own draws. A learned model is
explored in the same way for every wave, since that costs no solve.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ...arrays import Array
from ...sampling.gaussians import Proposal
from ...sampling.half_spaces import fit_half_spaces
from ..interface import Model, Request, Step
from ..scouts import draw_scouts, unexpected
from .context import Context
from .exploration import Exploration, ProposalFit, Round, draw_round, first_round
from .learned import LearnedModel
from .predictors import Mesh, Predictor, chance_below
from .reaching import reach, subset_simulation, with_prior_draws, with_walk_from
from .tuning import TUNING


class NoProposal(Exception):
    """The message says why none fits, as the beginning of a sentence."""


class NeverFails(NoProposal):
    def __init__(self, lowest: float) -> None:
        self.lowest = lowest


@dataclass(frozen=True)
class Domain:
    fit: ProposalFit
    points: Array
    """Independent draws round the domain, with their importance weights and their predictions."""
    weights: Array
    mean: Array
    noise: Array
    exploration: Exploration | None = None
    learned: LearnedModel | None = None
    """A domain has one of these two."""
    is_new: bool = False
    """Whether a mesh has just been explored, so that no other level has seen these draws yet."""

    def with_draws(self, drawn: Round) -> "Domain":
        """With a wave's draws among those that a mesh's next proposal is fitted to."""
        if (known := self.exploration) is None:
            return self
        own = replace(drawn, points=drawn.points[:, : known.draws[-1].points.shape[1]])
        predicted = known.mesh.predict(own.points, own.values)
        return Domain(self.fit, drawn.points, drawn.weights, *predicted, known.with_draws(own))

    @property
    def chances(self) -> Array:
        return chance_below(self.mean, self.noise)

    @property
    def probability(self) -> float:
        return float(np.mean(self.weights * self.chances))

    @property
    def depth(self) -> float | None:
        """The mean of −g over the failure domain. None if the predictor mostly guesses at that."""
        inside = (self.mean < 0) & np.isfinite(self.mean)
        if self.weights[inside].sum() <= 0.5 * self.weights @ self.chances:
            return None
        return -float(np.average(self.mean[inside], weights=self.weights[inside]))

    def rare_weight(self, proposal: Proposal) -> float:
        """An importance weight that a material share of exploration's failures would have."""
        if self.exploration is None:
            return 0.0
        return self.exploration.rare_weight(replace(self.fit, proposal=proposal))


def cover(
    context: Context,
    first: Predictor,
    last: Domain | None,
    usable: Collection[int],
    failures: Array,
) -> Domain:
    """`failures` are known on the finest level. What was found on a `usable` level is kept."""
    if isinstance(first, LearnedModel):
        if last and last.learned is first:
            return last
        fit = _for_learned(context, first, last.fit if last else None, failures)
        points = fit.proposal.draw(TUNING.candidates, context.model.dims[-1], context.rng)
        weights = np.exp(-fit.proposal.log_ratio(points))
        domain = Domain(fit, points, weights, *first.predict(points), learned=first)
        if not domain.probability > 1e-200:
            raise NeverFails(math.inf)
        return domain
    assert isinstance(first, Mesh)
    domain = _resumed(context, first, last, usable) or _anew(context, first, last, failures)
    if not domain.probability > 1e-200:
        raise NoProposal("No importance density fitted the failure domain")
    return domain


def _resumed(
    context: Context, mesh: Mesh, last: Domain | None, usable: Collection[int]
) -> Domain | None:
    """From the draws on this level or a coarser one, unless the limit state has moved off them."""
    if not (last and (known := last.exploration) and known.level in usable):
        return None
    if known.level < mesh.level:
        known = known.moved_to(mesh, context.model.dims[mesh.level], context.rng)
    latest = known.draws[-1]
    chances = mesh.chance(latest.values)
    if known.level > mesh.level or not (known.fit.crude or 0.05 < chances.mean() < 0.97):
        return None
    known = replace(known, mesh=mesh)
    if not known.fit.crude:
        known = known.refitted(float(np.mean(latest.weights * chances))) or known
    predicted = mesh.predict(latest.points, latest.values)
    return Domain(known.fit, last.points, latest.weights, *predicted, known)


def _anew(context: Context, mesh: Mesh, last: Domain | None, failures: Array) -> Domain:
    model = context.model
    start = last.fit if last and last.depth and not last.fit.crude else None
    known = _explored(context, Exploration(mesh), start, failures, 3 * context.scouts)
    if known.fit.incomplete:
        raise NoProposal("The search kept finding new failure modes")
    if mesh.level < model.finest:
        # About a fifth of the waves' draws will go on to the finest level.
        known = _refined(context, known, (model.costs[mesh.level] + 0.2) / context.cov**2)
    else:
        # Beyond what 5% needs, the waves refine the proposal themselves and count in the estimate.
        known = _refined(context, known, 1 / max(context.cov, 0.05) ** 2)
    drawn = known.draws[-1]
    unread = context.rng.standard_normal(
        (len(drawn.points), model.dims[-1] - model.dims[mesh.level])
    )
    predicted = mesh.predict(drawn.points, drawn.values)
    points = np.hstack([drawn.points, unread])
    return Domain(known.fit, points, drawn.weights, *predicted, known, is_new=True)


def _for_learned(
    context: Context, learned: LearnedModel, last: ProposalFit | None, failures: Array
) -> ProposalFit:
    margin, dim, rng = learned.optimistic, context.model.dims[-1], context.rng
    if learned.values.entries > TUNING.many_outputs and (
        proposal := fit_half_spaces(margin, learned.output_slopes(dim), rng)
    ):
        points = proposal.draw(TUNING.candidates, dim, rng)
        terms = np.exp(-proposal.log_ratio(points)) * (margin(points) <= 0)
        mean = float(terms.mean())
        # One half-space gives terms with a relative spread of about 2.3. Much more is a misfit.
        # Among hundreds of inputs, though, a mixture takes long to fit and is no better.
        if 0 < mean < TUNING.frequent and (np.std(terms / mean) < 6 or dim > 200):
            return ProposalFit(proposal, mean)

    def solve(requests: Sequence[Request]) -> list[Array]:
        return [margin(points) for _, points in requests]

    # At this cost a round has about a thousand draws.
    free = Context(Model(solve, [dim], [1 / 32]), rng, lambda step: None, context.cov, 0)
    last = last if last and last.modes else None
    known = _explored(free, Exploration(Mesh(0), latest_fit=last), last, failures, 384)
    # This accepts a variance of 4, which is about that of a plane's own best Gaussian.
    return known.fit if known.fit.incomplete else _refined(free, known, 20.0).fit


def _refined(context: Context, known: Exploration, per_variance: float) -> Exploration:
    """Draw and refit in growing rounds, while they cost little beside the sampling to come.

    That costs `per_variance` times the relative variance of one draw.
    """
    model, begun = context.model, context.model.cost
    count, variances = first_round(model, known.level), [known.fit.variance]
    while len(variances) <= 6:
        # A round more often understates its variance than overstates it, so the one before counts.
        variance = min(max(variances[-1], 0.5 * max(variances[1:][-2:], default=0)), 1e9)
        # It does not show a mode that only Markov chains have reached, say with a tenth of P.
        variance = max(variance, 0.1 * known.rare_weight(known.fit) / known.fit.probability)
        price = max(2.5 * count * model.costs[known.level], 2 * (model.cost - begun))
        # A mode that scouts have added is in no round yet, and the waves are judged by the last.
        is_tried = math.isfinite(known.fit.variance)
        if known.draws and (known.fit.crude or (is_tried and per_variance * variance < price)):
            break
        draws, mean, variance = draw_round(context, known.mesh, known.fit.proposal, count)
        known = known.with_draws(draws)
        if not known.fit.crude:
            known = known.refitted(mean or known.fit.probability, variance) or known
        variances.append(variance)
        count = min(2 * count, 4096)
    return known


def _explored(
    context: Context, known: Exploration, start: ProposalFit | None, failures: Array, scouts: int
) -> Exploration:
    """Reach failure, and then scout for failures that the known modes do not explain."""
    model, level, dim = context.model, known.level, context.model.dims[known.level]
    if dim > TUNING.most_dims:
        raise NoProposal(f"Importance sampling does not fit {dim:,} dimensions")
    known, found = reach(context, known, start.proposal if start else None, scouts)
    seeds = failures[np.argsort(np.einsum("ij,ij->i", failures, failures), kind="stable"), :dim]
    # g may not slope towards a failure that is known.
    if not found and (failing := known.mesh.margin(model.evaluate(level, seeds[:16])) <= 0).any():
        walked = with_walk_from(context, known, seeds[:16][failing], TUNING.blind_distances[0])
        fitted = walked.refitted(float(ndtr(-TUNING.blind_distances[0])))
        known, found = fitted or known, fitted is not None
    if not found:
        raise NeverFails(min(float(values.min()) for _, values in known.solved))
    widening = 1.0
    # If this many batches all find new modes, there are too many for a mixture.
    for _ in range(8):
        fit = known.fit
        if not (scouts and fit.modes):
            return known
        # Known modes explain more of the scouts, so every six of them add a batch.
        count = scouts * math.ceil(len(fit.modes) / 6)
        points = draw_scouts(context.rng, count, dim, fit.beta, widening)
        outside = seeds[_gaps(fit, seeds) > 0][:16]
        points = np.vstack([outside, points[len(outside) :]])
        failed = known.mesh.margin(model.evaluate(level, points)) <= 0
        context.report(Step("check", level))
        if failed.mean() > 0.75 and widening > 0.1:
            # Scouts that nearly all fail tell nothing.
            widening *= 0.55
            continue
        if not (new := unexpected(failed, _gaps(fit, points))).any():
            return known
        known = with_walk_from(context, known, points[new], fit.beta).updated()
        if known.rare_weight(fit, latest=True) < fit.outside_weight:
            return known
    return replace(known, latest_fit=replace(known.fit, incomplete=True))


def _gaps(fit: ProposalFit, points: Array) -> Array:
    """How far each point lies before the modes, each taken as the half-space beyond its centre."""
    centres = np.array([mode.close.mean for mode in fit.modes])
    distances = np.maximum(np.linalg.norm(centres, axis=1), 1e-9)
    return np.min(distances - points @ centres.T / distances, axis=1)


def misses_a_mode(context: Context, known: Exploration, probability: float) -> bool:
    """Whether subset simulation gave far more, and a second one ends outside the proposal.

    The first alone proves little: one lucky early hit makes it far too high.
    """
    rough = known.subset_estimate
    # The bound is three standard errors of the logarithm of so small a subset simulation.
    if not (rough and math.log(rough / probability) > 0.3 + 0.45 * math.sqrt(-math.log(rough))):
        return False
    known = with_prior_draws(context, known)
    known = subset_simulation(context, known, *known.solved[-1])
    if not known.subset_estimate:
        return False
    weights = np.exp(-known.fit.proposal.log_ratio(known.chains[-1].points))
    # A mode that holds less than a fifth of the samples could not explain the shortfall.
    return bool(np.mean(weights > known.fit.outside_weight) > 0.2)
