"""The estimator is unbiased whatever it is told of the coarse levels, and doubts what it should."""

import numpy as np
import pytest
from scipy import stats

from mlsis_dask.estimators.auto.accuracy import assess, falls_short, tail_index
from mlsis_dask.estimators.auto.calibration import Calibration
from mlsis_dask.estimators.auto.cascade import Cascade, CascadeDraws
from mlsis_dask.estimators.auto.exploration import Context, Exploration, ProposalFit
from mlsis_dask.estimators.auto.phases import _misses_a_mode
from mlsis_dask.estimators.interface import Model
from mlsis_dask.sampling.gaussians import Gaussian, Mixture

TRUTH = stats.norm.sf(3)


@pytest.mark.parametrize(
    "coarse",
    [lambda u: 3 - u[:, 0], lambda u: 3.7 - u[:, 0], lambda u: u[:, 1], lambda u: u[:, 0] - 3],
    ids=["equal", "shifted", "unrelated", "opposite"],
)
def test_a_wrong_calibration_leaves_no_bias(coarse):
    levels = [coarse, lambda u: 3.2 - u[:, 0], lambda u: 3 - u[:, 0]]
    model = Model(lambda wave: [levels[k](u) for k, u in wave], [2, 2, 2], [0.01, 0.1, 1])
    lines = (Calibration(0, noise=0.25), Calibration(1, noise=0.05), Calibration(2))
    proposal = Mixture.of(
        (9, Gaussian.shifted(np.array([3.0, 0]))), (1, Gaussian.shifted(np.zeros(2)))
    )
    draws = CascadeDraws.none(proposal, Cascade(lines, TRUTH, (0.15, 0.05), (0.025, 0.025)))
    rng = np.random.default_rng(0)
    for _ in range(4):
        draws = draws.extended(model, 100_000, rng)
    assert model.evaluations[2] < model.evaluations[0] / 2
    for terms, truth in [
        (draws.terms(), TRUTH),
        (draws.terms(threshold=0.5), stats.norm.sf(2.5)),
        (draws.terms(top=1), stats.norm.sf(3.2)),
    ]:
        assert abs(terms.mean() - truth) < 4 * stats.sem(terms) < 0.2 * truth


@pytest.mark.parametrize("shape", [0.3, 0.9])
def test_the_tail_index_of_a_pareto_law(shape):
    draws = stats.pareto(1 / shape).rvs(40_000, random_state=0)
    assert tail_index(draws) == pytest.approx(shape, rel=4 / 400**0.5)


def test_even_weights_raise_no_doubt():
    judged = assess(np.random.default_rng(0).exponential(size=1000), 0.05, rare=5.0)
    assert judged.warnings == () and judged.needed < 1000


@pytest.mark.parametrize(
    ("terms", "rare", "words"),
    [
        (np.arange(1000) % 50 == 0, 0.0, "effective samples"),
        (stats.pareto(1.05).ppf((np.arange(1000) + 0.5) / 1000), 0.0, "heavy tail"),
        (np.arange(1000) % 2, 1e4, "seldom reached"),
    ],
)
def test_each_sign_of_missing_weight_asks_for_more_draws(terms, rare, words):
    judged = assess(terms.astype(float), 0.3, rare)
    assert any(words in doubt for doubt in judged.warnings) and judged.needed > 1000


def test_an_estimate_far_below_subset_simulation_falls_short():
    assert falls_short(1e-5, 1e-4)
    assert not falls_short(5e-5, 1e-4) and not falls_short(1e-3, 1e-4) and not falls_short(1e-9, 0)


@pytest.mark.parametrize(("centre", "expected"), [(3.0, False), (-3.0, True)])
def test_a_high_subset_estimate_counts_only_if_a_second_ends_outside_the_proposal(centre, expected):
    model = Model(lambda wave: [3 - u[:, 0] for _, u in wave], [2], [1])
    context = Context(model, np.random.default_rng(0), lambda step: None, 0.05, 0)
    fit = ProposalFit(Mixture.of((1, Gaussian.shifted(np.array([centre, 0])))), TRUTH)
    known = Exploration(Calibration(0), latest_fit=fit, subset_estimate=0.05)
    assert _misses_a_mode(context, known, TRUTH) is expected
