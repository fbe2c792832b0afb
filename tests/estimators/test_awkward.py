"""Whatever the limit state, a run ends, and a number that is marked converged is right."""

import math

import numpy as np
import pytest

import mlsis_dask as md
from experiments.catalogue import AWKWARD
from tests.estimators.support import (
    MULTILEVEL,
    P3,
    SEQUENTIAL,
    assert_unbiased,
    converging,
    hierarchy,
    plane,
    run,
)

METHODS = SEQUENTIAL | {"monte-carlo": md.MonteCarlo(20_000)}
MAY_GIVE_UP = {"eight-sigma": ("acs", "sus", "monte-carlo"), "flat": ("acs",)}


@pytest.mark.parametrize("case", [case for case in AWKWARD if case != "never-fails"])
@pytest.mark.parametrize("name", METHODS)
def test_awkward_limit_states(name, case):
    """The multilevel methods get the limit state as both of two levels."""
    g = AWKWARD[case].problem.evaluate
    trace = run(METHODS[name], hierarchy(g, g, dims=[2, 2]))
    assert trace.estimate.converged or name.endswith(MAY_GIVE_UP.get(case, ()))
    assert not trace.is_wrong(AWKWARD[case].probability)


@pytest.mark.parametrize(
    "g",
    [
        lambda x: 1 + x[:, 0] ** 2,
        lambda x: np.ones(len(x)),
        lambda x: np.full(len(x), np.inf),
        lambda x: np.exp(-x[:, 0]),
        lambda x: x[:, 0] ** 2,
    ],
    ids=["parabola", "constant", "infinite", "asymptote", "touching"],
)
@pytest.mark.parametrize(
    "method",
    [md.MLSIS(200, scouts=0), md.SIS(200, kernel="acs", scouts=0), md.MLSuS(200, scouts=0)],
    ids=repr,
)
def test_a_model_that_never_fails_ends_with_a_reason(method, g):
    estimate = run(method, hierarchy(g, g)).estimate
    assert (estimate.probability, estimate.cov) == (0, math.inf)
    assert any(words in estimate.reason for words in ("no progress", "collapsed", "weight 0"))


@pytest.mark.parametrize(
    ("g", "truth"),
    [
        (lambda x: np.where(x[:, 0] < 3, 1.0, -1.0), P3),
        (lambda x: np.where(x[:, 0] < 3, np.inf, -np.inf), P3),
        (lambda x: np.where(x[:, 0] < 3, plane(x), -np.inf), P3),
        (lambda x: np.where(x[:, 0] < 0, 1e300, plane(x)), P3),
        (lambda x: np.maximum(plane(x), 0), P3),
        (lambda x: np.expm1(20 * plane(x)), P3),
        (lambda x: 1e-250 * plane(x), P3),
        (lambda x: np.zeros(len(x)), 1),
    ],
    ids=["step", "infinite-step", "bottomless", "penalty", "clipped", "steep", "minute", "zero"],
)
@pytest.mark.parametrize("name", MULTILEVEL)
def test_steps_ties_and_extreme_values(name, g, truth):
    for seed in range(2):
        assert not run(SEQUENTIAL[name], hierarchy(g, g), seed).is_wrong(truth)


COARSE = {
    "unrelated": lambda x: 3 - x[:, 1],
    "opposite": lambda x: 3 + x[:, 0],
    "never-fails": lambda x: 1 + x[:, 0] ** 2,
    "always-fails": lambda x: -np.ones(len(x)),
    "too-safe": lambda x: 4 - x[:, 0],
    "other-units": lambda x: 1e-6 * plane(x),
    "half-infinite": lambda x: np.where(x[:, 1] > 0, np.inf, plane(x)),
}


@pytest.mark.parametrize("coarse", COARSE)
@pytest.mark.parametrize("name", MULTILEVEL)
def test_two_coarse_levels_that_agree_but_mislead(name, coarse):
    trace = run(SEQUENTIAL[name], hierarchy(COARSE[coarse], COARSE[coarse], plane))
    assert not trace.is_wrong(P3)
    assert trace.estimate.converged or name == "mlsus"
    assert "The run began on level" in trace.estimate.warnings[0]


def test_a_failure_mode_that_only_the_finest_level_has():
    problem = hierarchy(plane, plane, lambda x: 3 - x[:, :2].max(axis=1))
    assert_unbiased(
        [run(md.MLSIS(scouts=0), problem, seed) for seed in range(8)], 1 - (1 - P3) ** 2
    )


def test_a_bridge_that_misses_probability_is_noticed():
    """These levels differ only far out, where neither scouts nor early probes look."""

    def coarse(x):
        return plane(x) + np.clip(x[:, 0] - 2.2, 0, 0.8)

    traces = [run(md.MLSIS(scouts=0), hierarchy(coarse, coarse, plane), seed) for seed in range(8)]
    assert not any(trace.is_wrong(P3) for trace in traces)
    assert any("bridging missed" in trace.estimate.reason for trace in traces)


def test_one_density_for_two_distant_modes_is_not_trusted():
    problem = md.Problem(lambda x: 3.5 - abs(x.sum(axis=1)) / 10, 100)
    for seed in range(4):
        estimate = run(md.SIS(scouts=0), problem, seed).estimate
        assert "components" in estimate.reason
        assert estimate.cov == math.inf


def test_mlsus_says_when_its_burn_in_is_too_short():
    assert (
        "burn-in of 0 steps"
        in run(md.MLSuS(burn_in=0, scouts=0), md.problems.diffusion_1d()).estimate.reason
    )


def test_slow_chains_are_reported():
    estimate = run(md.SIS(kernel="acs", seed_fraction=1, scouts=0), hierarchy(plane)).estimate
    assert "mixed slowly" in estimate.warnings[0]
    assert not run(md.SIS(kernel="acs", scouts=0), hierarchy(plane)).estimate.warnings


@pytest.mark.parametrize(
    "method",
    [
        md.MLSIS(20, scouts=0),
        md.MLSIS(2, seed_fraction=1, probe_fraction=1, scouts=0),
        md.MLSuS(20, scouts=0),
    ],
    ids=repr,
)
def test_a_handful_of_particles(method):
    assert not any(run(method, converging(), seed).is_wrong(P3) for seed in range(15))


@pytest.mark.parametrize("share", [1e-5, 0.02, 0.3, 0.7, 0.999])
@pytest.mark.parametrize("name", METHODS)
def test_max_cost_is_never_passed(name, share):
    budget = int(share * run(METHODS[name], converging()).model.cost) + 0.5
    trace = run(METHODS[name], converging(), max_cost=budget)
    assert trace.model.cost <= budget
    assert "max_cost" in trace.estimate.reason
    assert trace.estimate.level == 2 or trace.estimate.cov == math.inf


@pytest.mark.parametrize("name", ["sis-vmfn", "sis-acs"])
def test_a_g_that_is_level_at_usual_inputs_gives_no_confident_number_far_too_low(name):
    steep = md.Problem(lambda x: 1 - np.exp(2 * (x[:, 0] - 4)), 2)
    results = [md.estimate(steep, METHODS[name], seed=seed) for seed in range(4)]
    assert all(result.interval()[1] > 3.1e-5 for result in results)
    assert any("one tempering step went too far" in result.reason for result in results)
