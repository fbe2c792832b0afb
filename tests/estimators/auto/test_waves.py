"""The mathematics of one wave, and of the signs that an error bar cannot be believed."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mlsis_dask as md
from mlsis_dask.estimators.auto import waves
from mlsis_dask.estimators.auto.combining import _doubts, tail_index
from mlsis_dask.estimators.auto.context import Context
from mlsis_dask.estimators.auto.domain import misses_a_mode
from mlsis_dask.estimators.auto.exploration import Exploration, ProposalFit
from mlsis_dask.estimators.auto.predictors import Mesh
from mlsis_dask.estimators.interface import Model
from mlsis_dask.sampling.gaussians import Gaussian, Mixture
from tests.estimators.test_solves import Using


def shifted(*centre):
    return Mixture.of((1.0, Gaussian.shifted(np.array(centre))))


def means_of_waves(coarse, count=300):
    """Over the truth, from waves whose two coarse levels are this predictor and a noisy one."""
    truth, means = stats.norm.sf(3), []
    functions = [lambda u: 2.6 - u[:, 0] + 0.3 * u[:, 1], lambda u: 3.1 - u[:, 0] + 0.1 * u[:, 1]]
    levels = [*map(md.Level, functions), md.Level(lambda u: 3 - u[:, 0])]
    links = waves.Link(False, 0.5, 0.2), waves.Link(False, 0.2, 0.05)
    plan = waves.Plan((coarse, Mesh(1, noise=0.1), Mesh(2)), shifted(3, 0), truth, links, 400, 0, 0)

    def use(solves, rng):
        context = Context(solves._model, rng, lambda step: None, 0.05, 0)
        means.extend(waves.solve_wave(context, solves, plan).terms().mean() for _ in range(count))

    md.estimate(md.Problem(levels, 2), Using(0, use), seed=0)
    return np.array(means) / truth


@pytest.mark.parametrize(
    "coarse", [Mesh(0, 0.4, noise=0.3), Mesh(0), Mesh(0, 0.8, 2.0, 0.01)], ids=str
)
def test_a_wrong_predictor_leaves_no_bias(coarse):
    means = means_of_waves(coarse)
    assert abs(means.mean() - 1) < 3.3 * stats.sem(means)


def test_inclusion_probabilities_that_are_a_fifth_off_would_show_as_a_bias(monkeypatch):
    exact = waves._systematic
    monkeypatch.setattr(waves, "_systematic", lambda chances, *rest: exact(0.8 * chances, *rest))
    means = means_of_waves(Mesh(0))
    assert abs(means.mean() - 1) > 3.3 * stats.sem(means)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.floats(1e-6, 1), min_size=2, max_size=40), st.integers(1, 45))
def test_a_wave_has_the_size_asked_for_and_each_draw_its_chance(wanted, count):
    chances, _ = waves._filled(np.array(wanted), count)
    assert chances.sum() == pytest.approx(min(count, len(wanted)))
    assert chances.min() > 0 and chances.max() <= 1
    rng, taken = np.random.default_rng(0), np.zeros(len(wanted))
    for _ in range(200):
        rows = waves._systematic(chances, np.array(wanted), rng)
        assert len(rows) == min(count, len(wanted))
        taken[rows] += 1
    assert (abs(taken - 200 * chances) <= 2 + 5 * np.sqrt(200 * chances * (1 - chances))).all()


@pytest.mark.parametrize("shape", [0.3, 0.8])
def test_the_tail_index_of_a_pareto_law(shape):
    terms = np.random.default_rng(0).random(40_000) ** -shape
    assert tail_index(terms) == pytest.approx(shape, rel=0.17)


@pytest.mark.parametrize(
    ("terms", "rare", "words"),
    [
        (np.ones(1000), 0.0, None),
        (np.r_[np.ones(30), np.zeros(970)], 0.0, "effective samples"),
        (np.linspace(1e-4, 1, 4000) ** -0.9, 0.0, "heavy tail"),
        (np.ones(1000), 0.1, "seldom reached"),
    ],
)
def test_each_sign_of_missing_weight_is_a_doubt(terms, rare, words):
    doubts = _doubts(terms / terms.sum(), rare, 0.05)
    assert any(words in doubt for doubt in doubts) if words else not doubts


@pytest.mark.parametrize(("centre", "expected"), [((3.7, 0), False), ((0, 3.7), True)])
def test_a_high_subset_estimate_counts_only_if_a_second_ends_outside_the_proposal(centre, expected):
    model = Model(lambda requests: [3.5 - u[:, 0] for _, u in requests], [2], [1.0])
    context = Context(model, np.random.default_rng(0), lambda step: None, 0.05, 0)
    known = Exploration(
        Mesh(0), latest_fit=ProposalFit(shifted(*centre), 2e-4), subset_estimate=2e-4
    )
    assert misses_a_mode(context, known, 1e-6) is expected
    assert not misses_a_mode(context, known, 1e-4)
