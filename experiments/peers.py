"""OpenTURNS' rare-event methods on our problems, in standard normal space on the finest level.

Every evaluation of the true g counts as a solve, those of initial designs and of finite
differences too. Each interval is made of what OpenTURNS itself reports.
"""

import contextlib
import itertools
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import mlsis_dask as md

SAMPLERS = {
    "subset": "SubsetSampling",
    "cross-entropy": "StandardSpaceCrossEntropyImportanceSampling",
    "nais": "NAIS",
}
PEERS = (*SAMPLERS, "form-sampling", "active-learning")
_MOST_STEPS = 40
_MOST_FORM_SOLVES = 50_000
_MOST_LEARNING_SOLVES = 400
_COV = 0.05
"""The default of `Auto`."""
_BAND = 0.2
"""Learning ends when P(mean ± 2σ ≤ 0) differ by this share of P, as in OpenTURNS' manual."""
_ERRORS = (RuntimeError, TypeError, ValueError)
"""OpenTURNS' own exceptions arrive as these."""


@dataclass(frozen=True)
class Outcome:
    probability: float
    low: float
    high: float
    cost: float
    converged: bool
    warned: bool = False


class _LimitState:
    """A problem's g, which counts its solves and raises once it has run out of them or of time."""

    def __init__(self, problem: "md.Problem", most_solves: int, seconds: float) -> None:
        self.problem, self.most_solves = problem, most_solves
        self.deadline = time.process_time() + seconds
        self.solves = 0

    def exhausted(self) -> bool:
        return self.solves > self.most_solves or time.process_time() > self.deadline

    def __call__(self, points: Any) -> np.ndarray:
        self.solves += len(points)
        if self.exhausted():
            raise RuntimeError("no end in sight")
        return self.problem.evaluate(np.array(points))[:, None]

    def function(self) -> Any:
        import openturns as ot

        return ot.PythonFunction(self.problem.dim, 1, func_sample=self)

    def unfinished(self) -> Outcome:
        return Outcome(0.0, 0.0, 0.0, self.solves, False)

    def outcome(self, result: Any) -> Outcome:
        probability, half = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
        if not np.isfinite(probability):
            return self.unfinished()
        return Outcome(probability, probability - half, probability + half, self.solves, True)


def run_peer(
    name: str, problem: "md.Problem", seed: int, samples: int = 1000, seconds: float = 600.0
) -> Outcome:
    """One run. One that raises, or passes its limit of solves or of CPU `seconds`, counts as not
    converged. The samplers take `samples` per step, for at most 40 steps, with default settings."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    limits = {"form-sampling": _MOST_FORM_SOLVES, "active-learning": _MOST_LEARNING_SOLVES}
    g = _LimitState(problem, limits.get(name, _MOST_STEPS * samples), seconds)
    with contextlib.suppress(*_ERRORS):
        if name == "form-sampling":
            return _form_with_sampling(g)
        if name == "active-learning":
            with _fit_settings():
                return _active_learning(g)
        algorithm = _sampler(name, g.function(), samples)
        algorithm.run()
        return g.outcome(algorithm.getResult())
    return g.unfinished()


def _failure(function: Any) -> Any:
    import openturns as ot

    inputs = ot.RandomVector(ot.Normal(function.getInputDimension()))
    return ot.ThresholdEvent(ot.CompositeRandomVector(function, inputs), ot.LessOrEqual(), 0.0)


def _sampler(name: str, function: Any, samples: int) -> Any:
    import openturns as ot

    algorithm = getattr(ot, SAMPLERS[name])(_failure(function))
    algorithm.setBlockSize(samples // 10)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    return algorithm


def _form_with_sampling(g: _LimitState) -> Outcome:
    """FORM from the origin, then importance sampling round its design point to a CoV of 5%."""
    import openturns as ot

    function, dim = g.function(), g.problem.dim
    # Forward differences take half the solves of the default, central ones.
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-6, function.getEvaluation()))
    tolerance = 1e-2 * abs(function([0.0] * dim)[0])
    # The first optimizer to succeed is used. SLSQP copes with a kink at the design point, and
    # Cobyla needs no gradient.
    for optimizer in (ot.NLopt("LD_SLSQP"), ot.AbdoRackwitz(), ot.Cobyla()):
        optimizer.setStartingPoint([0.0] * dim)
        optimizer.setMaximumCallsNumber(100 * (dim + 1))
        # Sampling needs only a rough design point, and the default 1e-5 would waste solves.
        optimizer.setMaximumAbsoluteError(1e-2)
        optimizer.setMaximumRelativeError(1e-2)
        optimizer.setMaximumResidualError(1e-2)
        optimizer.setMaximumConstraintError(tolerance)
        form = ot.FORM(optimizer, _failure(function))
        with contextlib.suppress(*_ERRORS):
            form.run()
            break
    else:
        return g.unfinished()
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setBlockSize(32)
    sampling.setMaximumOuterSampling(_MOST_FORM_SOLVES)
    sampling.setMaximumCoefficientOfVariation(_COV)
    sampling.run()
    return g.outcome(sampling.getResult())


@contextlib.contextmanager
def _fit_settings() -> Iterator[None]:
    """The algorithm makes its own fitters, so only OpenTURNS' global settings reach them."""
    import openturns as ot

    settings = {
        # By default a length is 0.001 to 2 times the design's range. Fits to few points collapse
        # to that lower bound, and the upper one is too short for a smooth g.
        "GaussianProcessFitter-OptimizationLowerBoundScaleFactor": "0.05",
        "GaussianProcessFitter-OptimizationUpperBoundScaleFactor": "10",
        # With the default of 1,000 likelihoods for each fit, fitting takes most of a run's time.
        "OptimizationAlgorithm-DefaultMaximumCallsNumber": "200",
    }
    with contextlib.ExitStack() as stack:
        for key, value in settings.items():
            stack.callback(ot.ResourceMap.Set, key, ot.ResourceMap.Get(key))
            ot.ResourceMap.Set(key, value)
        yield


def _active_learning(g: _LimitState) -> Outcome:
    """A Gaussian process, refined by the U function among the points of subset sampling.

    It ends by whichever of the manual's two rules is met first: U ≥ 2 at all those points, or a
    narrow band of probabilities. The band takes far longer than choosing a point, so points are
    chosen in short runs with 1,000 samples a step, each starting from the design of the one
    before. Where such a run's band is nearly narrow enough, one with 4,000 samples tests it. A run
    that raises is followed by the next.
    """
    import openturns as ot

    dim, function = g.problem.dim, g.function()
    # The manual's box of ± 5, narrowed for many inputs so that points lie about 7 from the origin.
    half_width = min(5.0, 12 / dim**0.5)
    box = ot.JointDistribution([ot.Uniform(-half_width, half_width)] * dim)
    design = ot.LHSExperiment(box, dim + 10).generate()
    values = function(design)
    kernel = ot.MaternModel([half_width] * dim, 2.5)
    if dim > 10:  # A length for each of so many inputs cannot be fitted from so few points.
        kernel = ot.IsotropicCovarianceModel(ot.MaternModel([10.0], 2.5), dim)
    # The manual's trend is constant, for 2 inputs. With more, it gets the help of a linear one.
    trend = (ot.LinearBasisFactory if dim > 2 else ot.ConstantBasisFactory)(dim).build()

    nearly_done = False
    while not g.exhausted():
        fitter = ot.GaussianProcessFitter(design, values, kernel, trend)
        learning = _learning(g, fitter, final=nearly_done)
        try:
            learning.run()
        except _ERRORS:
            nearly_done = False
        else:
            result = learning.getResult()
            band = result.getProbabilityConfidenceInterval()
            if result.getHasConverged():
                return _learned_outcome(g, result)
            # The few samples of a short run alone make the band about twice as wide as allowed.
            nearly_done = (
                not nearly_done and band.getVolume() <= 2 * _BAND * result.getProbabilityEstimate()
            )
        stuck = not nearly_done and len(learning.getOutputDoE()) == len(design)
        design, values = learning.getInputDoE(), learning.getOutputDoE()
        if stuck:
            more = box.getSample(4)
            design.add(more)
            values.add(function(more))
    return g.unfinished()


def _learning(g: _LimitState, fitter: Any, *, final: bool) -> Any:
    import openturns as ot
    from openturns import experimental

    solves = 1 if final else max(4, g.solves // 8)
    subset = _sampler("subset", g.function(), 4000 if final else 1000)
    # Subset sampling never ends on a model that never fails. It calls back 11 times a step, and
    # runs once for each solve and 3 times for each interval. Allow those runs 12 steps each.
    calls, most_calls = itertools.count(), 11 * 12 * (solves + (6 if final else 3))
    subset.setStopCallback(lambda: next(calls) > most_calls or g.exhausted())
    criterion = experimental.ActiveLearningUFunction(0.0, 2.0)
    learning = experimental.ActiveLearningReliabilityAlgorithm(fitter, subset, criterion)
    learning.setSimulationAlgorithmSeed(ot.RandomGenerator.IntegerGenerate(1, 2**31)[0])
    learning.setMaximumIterations(solves)
    rule = learning.PROBABILITY_UNCERTAINTY if final else learning.ACTIVE_LEARNING
    learning.setConvergenceCriterion(rule)
    learning.setConvergenceCriterionThreshold(_BAND)
    return learning


def _learned_outcome(g: _LimitState, result: Any) -> Outcome:
    """The learned model's probability, from enough free samples for a CoV of about 5% or less.

    The algorithm's own interval leaves out the error of sampling, so the one returned spans both
    it and the 95% interval of these samples.
    """
    subset = _sampler("subset", result.getGprResult().getMetaModel(), 50_000)
    subset.run()
    sampled, band = g.outcome(subset.getResult()), result.getProbabilityConfidenceInterval()
    low, high = min(sampled.low, *band.getLowerBound()), max(sampled.high, *band.getUpperBound())
    return Outcome(sampled.probability, low, high, g.solves, sampled.converged)
