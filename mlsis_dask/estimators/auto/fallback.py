"""Where no proposal fits: independent runs of subset simulation, until their mean is accurate."""

import math
from dataclasses import replace

import numpy as np

from ..draws import Draws
from ..interface import Curve, Ending, Estimate, Model, Report, Step
from ..mlsus import SuS
from ..pool import pool_thresholds
from .cascade import moments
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
        runs.append(run if room > 0 else replace(run, draws=None))
        room -= run.draws.points.size if run.draws else 0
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
        draws=Draws.pooled([run.draws for run in runs if run.draws], mean),
        by_level=Curve(np.array([float(model.finest)]), np.array([mean]), np.array([error])),
        by_threshold=pool_thresholds([run.by_threshold for run in runs if run.by_threshold]),
        ending=ending,
    )
