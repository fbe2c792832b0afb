"""Runs of problems with several margins: their scales, and each limit's own probability."""

import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import mlsis_dask as md
from mlsis_dask.definition.problem import splits
from mlsis_dask.estimators.auto.learned import LearnedModel
from mlsis_dask.runtime.scales import Scales

NORMALS = dict.fromkeys("ab", stats.norm())


def plate(a, b):
    return {"stress": 1e8 * a, "sag": 1e-3 * (0.8 * a + 0.6 * b + 0.05 * b**2)}


LIMITS = {"yield": md.above("stress", 3.2e8), "sag": md.above("sag", 3.5e-3)}
PLATE = md.Problem(plate, NORMALS, limits=LIMITS | {"never": md.below("stress", -9e8)})


def exact():
    def sags(b):
        return stats.norm.pdf(b) * stats.norm.sf((3.5 - 0.6 * b - 0.05 * b**2) / 0.8)

    return np.array([stats.norm.sf(3.2), integrate.quad(sags, -9, 9)[0]])


def mixed_units():
    inputs = {"P": md.lognormal(1, cov=0.08), "E": md.lognormal(1, cov=0.15)}
    system = md.series(lambda fy, P: fy - 200e6 * P, lambda P, E: 0.045 - 0.02 * P / E)
    return md.Problem(system, inputs | {"fy": md.lognormal(355e6, cov=0.1)})


@pytest.mark.slow
def test_a_margin_in_pascals_does_not_hide_one_in_metres():
    results = [md.estimate(mixed_units(), md.SuS(scouts=0), seed=seed) for seed in range(100)]
    assert sum(low <= 4.84e-6 <= high for low, high in (r.interval() for r in results)) >= 85


@pytest.mark.slow
@pytest.mark.parametrize("method", [md.Auto(), md.SuS(scouts=0), md.SIS(scouts=0)])
def test_each_limit_agrees_with_quadrature_within_its_stated_error(method):
    found = [md.estimate(PLATE, method, seed=seed).to_dict()["limits"] for seed in range(40)]
    p, cov = (
        np.array([[own[name][key] for name in LIMITS] for own in found], dtype=float)
        for key in ("probability", "cov")
    )
    # Of 40 true 95% intervals, fewer than 33 hold once in a thousand times.
    assert (np.sum(abs(np.log(p / exact())) <= 1.96 * cov, axis=0) >= 33).all()
    assert (abs(p.mean(axis=0) - exact()) <= 4 * p.std(axis=0) / np.sqrt(len(p))).all()


def over_b(bound):
    """The probability that a ≥ bound(b)."""
    b = np.linspace(-9, 9, 1001)
    return np.trapezoid(stats.norm.pdf(b) * stats.norm.sf(bound(b)), b)


def apart(a, b):
    return {"up": a + 0.1 * b**2, "down": 1e3 * (0.3 * np.sin(b) - a)}


APART = md.Problem(
    apart, NORMALS, limits={"up": md.above("up", 3.5), "down": md.above("down", 3900)}
)
EXCEEDANCE = {
    "yield": lambda value: stats.norm.sf(value / 1e8),
    "sag": lambda value: over_b(lambda b: (1e3 * value - 0.6 * b - 0.05 * b**2) / 0.8),
    "up": lambda value: over_b(lambda b: value - 0.1 * b**2),
    "down": lambda value: over_b(lambda b: value / 1e3 - 0.3 * np.sin(b)),
}


@pytest.mark.parametrize(
    ("problem", "bounds", "repeats", "governing"),
    [
        (PLATE, {"yield": 3.2e8, "sag": 3.5e-3}, 1, ["yield", "sag"]),
        (APART, {"up": 3.5, "down": 3900}, 2, ["up", "down"]),
    ],
)
def test_a_learned_model_gives_each_limit_and_its_curve(problem, bounds, repeats, governing):
    result = md.estimate(problem, seed=0, repeats=repeats)
    assert result.to_dict()["learned_errors"]
    for name, bound in bounds.items():
        own = result.to_dict()["limits"][name]
        assert own["cov"] < 0.4
        assert abs(np.log(own["probability"] / EXCEEDANCE[name](bound))) < 3 * own["cov"]
    assert list(result.data["modes"]["limit"].values) == governing
    curves = result.data["exceedance"].to_dataset()
    assert governing[0] in curves["limit"]
    for k, name in enumerate(curves["limit"].values):
        curve = curves.isel(curve=k).dropna("point", subset=["value"])
        true = [EXCEEDANCE[name](value) for value in curve["value"].values]
        assert (abs(np.log(curve["probability"] / true)) < 3 * curve["cov"]).all()


@pytest.mark.slow
def test_the_checks_correct_a_model_that_is_wrong_about_a_limit(monkeypatch):
    predict = LearnedModel.least_margins
    # The model takes every failure for one of the first limit alone.
    monkeypatch.setattr(
        LearnedModel, "least_margins", lambda *given: 0 * predict(*given) + [-1, 1, 1]
    )
    found = md.estimate(PLATE, seed=0, repeats=16).data["limits"].to_dataset().isel(limit=[0, 1])
    assert (found["cov"] < 0.1).all()
    assert (abs(np.log(found["probability"] / exact())) < 3 * found["cov"]).all()


def test_a_result_gives_each_limit_and_the_outputs_of_its_failure_samples(tmp_path):
    md.estimate(PLATE, md.MonteCarlo(50_000), seed=0, repeats=2, store=tmp_path)
    result = md.load(tmp_path)
    limits, failures = result.data["limits"], result.data["failures"]
    assert list(limits["limit"].values) == ["yield", "sag", "never"]
    assert (abs(limits["probability"][:2] / exact() - 1) < 4 * limits["cov"][:2]).all()
    assert np.isnan(limits["probability"][2]) and np.isnan(limits["cov"][2])
    assert_allclose(failures["sag"], plate(*failures["physical"].values.T)["sag"])
    assert_array_equal(failures["fails"].sel(limit="yield"), failures["stress"] >= 3.2e8)
    assert "By limit" in str(result) and "never not learnt" in str(result)


def test_each_mode_names_the_limit_that_governs_it():
    limits = {"up": md.above("weight", 2.0), "down": lambda weight: 1e6 * (weight + 2.2)}
    problem = md.Problem(lambda a, b: {"weight": a}, NORMALS, limits=limits)
    data = md.estimate(problem, md.MonteCarlo(10_000), seed=0).data
    assert list(data["modes"]["limit"].values) == ["up", "down"]
    assert_array_equal(data["failures"]["weight_output"], data["failures"]["u"][:, 0])


def test_a_single_margin_keeps_its_g():
    limited = md.Problem(plate, NORMALS, limits={"yield": LIMITS["yield"]})
    plain = md.Problem(lambda a, b: 3.2e8 - 1e8 * a, NORMALS)
    one, other = (md.estimate(problem, md.SIS(200), seed=0) for problem in (limited, plain))
    assert_array_equal(one.data["failures"]["g"], other.data["failures"]["g"])
    assert_allclose(one.data["limits"]["cov"], [other.cov])


def test_a_cluster_gives_the_same_answer_and_is_sent_no_limit(client):
    lock = threading.Lock()
    problem = md.Problem(plate, NORMALS, limits=LIMITS | {"l": lambda sag: lock.locked() + 1 - sag})
    here, there = (md.estimate(problem, md.SuS(300), seed=0, client=c) for c in (None, client))
    assert here.to_dict()["limits"] == there.to_dict()["limits"]


@pytest.mark.parametrize("method", [md.Auto(0.1), md.MLSIS(500), md.MLSuS(500)])
def test_a_vector_may_have_another_length_on_each_level(method):
    def on_mesh(nodes):
        shape = np.sin(np.pi * np.arange(nodes + 1) / nodes)
        return md.Level(lambda a, b: {"w": np.outer(a + b / nodes**2, shape)}, cost=nodes)

    problem = md.Problem([on_mesh(2), on_mesh(8)], NORMALS, limits={"sag": md.above("w", 3)})
    result = md.estimate(problem, method, seed=0)
    assert result.probability == pytest.approx(stats.norm.sf(3), rel=4 * result.cov)
    assert result.data["failures"]["w"].shape[1] == 9


@given(arrays(float, (2, 5, 3), elements=st.floats(allow_nan=False)))
def test_scaling_never_changes_which_points_fail(margins):
    scales = Scales(splits(md.Problem(plate, NORMALS, limits={"l": LIMITS["sag"]})), wanted=True)
    scales.set_from(0, [margins[0]])
    assert_array_equal(scales.applied(0, [margins[1]])[0] <= 0, margins[1] <= 0)
