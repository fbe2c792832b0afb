"""Where no proposal fits: independent runs of subset simulation, until their mean is accurate."""

import math
from dataclasses import replace

import numpy as np

from ..interface import Curve, Ending, Estimate, Model, Report, Samples, Step, Terms
from ..mlsus import SuS
from .cascade import Draws, as_samples, curve_of, moments
from .exploration import Context
from .noise import measure_noise
from .state import Cause, State
from .tuning import TUNING

_EXPLANATIONS = {
    Cause.TOO_MANY_INPUTS: "Importance sampling does not fit {dim:,} dimensions",
    Cause.ENDLESS_MODES: "The search kept finding new failure modes",
    Cause.NO_PROPOSAL_FITS: "No importance density fitted the failure domain",
    Cause.FAR_BELOW_EXPLORATION: "Importance sampling gave far less than exploration",
}


def fall_back(context: Context, state: State) -> State:
    """The last phase where importance sampling has failed."""
    model = context.model
    points = context.rng.standard_normal((TUNING.noise_pairs, model.dims[-1]))
    noise = measure_noise(model, model.finest, points, model.evaluate(model.finest, points))
    if noise and noise.share > TUNING.harmless_noise:
        # Markov chains would stick wherever the noise happened to be low.
        estimate = replace(state.estimate, cov=math.inf, reason=noise.reason)
        return replace(state, estimate=estimate, cause=Cause.SOLVER_TOO_NOISY)
    why = _EXPLANATIONS[state.cause].format(dim=context.model.dims[-1])
    state = state.warned(
        f"{why}, so the estimate is the mean of independent runs of subset simulation. That "
        "costs more, and can miss a failure mode that g does not slope towards."
    )
    estimate = _subset_runs(context.model, context.cov, context.rng, context.report)
    return replace(state, estimate=estimate, cause=Cause.FINISHED)


def _subset_runs(model: Model, cov: float, rng: np.random.Generator, report: Report) -> Estimate:
    """The spread between independent runs needs no assumption about the shape of the problem."""
    # Both sizes give whole waves of chains; the smaller one bounds the memory of the samples.
    method = SuS(2560 if model.dims[-1] <= 5000 else 640, scouts=0)
    runs: list[Estimate] = []
    mean, error, reason, room = 0.0, math.inf, "", TUNING.kept_numbers
    ending = Ending.FINISHED

    def show(step: Step) -> None:
        report(replace(step, probability=mean, cov=error) if runs else step)

    while len(runs) < TUNING.fewest_runs or error > cov:
        if len(runs) >= TUNING.most_runs * max(1.0, (0.05 / cov) ** 2):
            reason = f"{len(runs)} runs of subset simulation did not reach cov = {cov:g}"
            ending = Ending.NO_PROGRESS
            break
        run = method.run(model, rng, show)
        if not run.converged:
            if not runs:
                return run
            reason, ending = run.reason, run.ending
            break
        runs.append(run if room > 0 else replace(run, samples=None, terms=None))
        room -= run.samples.points.size if run.samples else 0
        mean, error = run.probability, run.cov
        if len(runs) > 1:
            mean, error = moments(np.array([run.probability for run in runs]))
            # As for importance sampling, the variance is raised by about its own standard error.
            error *= math.sqrt(1 + 1 / math.sqrt(len(runs)))
    return Estimate(
        mean,
        error,
        model.finest,
        reason,
        dof=len(runs) - 1 or runs[0].dof,
        samples=_pooled([run.samples for run in runs if run.samples], mean),
        terms=_pooled_terms([run.terms for run in runs if run.terms]),
        by_level=Curve(np.array([float(model.finest)]), np.array([mean]), np.array([error])),
        by_threshold=_mean_curve([run.by_threshold for run in runs if run.by_threshold]),
        ending=ending,
    )


def _pooled(samples: list[Samples], probability: float) -> Samples | None:
    if not samples:
        return None
    columns = zip(*((s.points, s.weights, s.values) for s in samples), strict=True)
    return as_samples(Draws(*map(np.concatenate, columns)), probability)


def _pooled_terms(runs: list[Terms]) -> Terms | None:
    """A whole run counts as one family, since the runs are independent."""
    if len(runs) < 2:
        return runs[0] if runs else None
    origins = np.repeat(np.arange(len(runs)), [len(run.values) for run in runs])
    points, values = zip(*((run.points, run.values) for run in runs), strict=True)
    return Terms(np.concatenate(points), np.concatenate(values), origins[None])


def _mean_curve(curves: list[Curve]) -> Curve | None:
    if len(curves) < 2:
        return curves[0] if curves else None
    at = curves[0].at
    at = at[(at >= max(c.at[0] for c in curves)) & (at <= min(c.at[-1] for c in curves))]
    logs = np.array([np.interp(at, c.at, np.log(c.probability)) for c in curves])
    return curve_of(at, list(np.exp(logs).T), math.inf)
