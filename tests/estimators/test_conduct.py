"""What the sequential methods ask for, in which order, and what they refuse."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.special import ndtr

import mlsis_dask as md
from tests.estimators.support import MULTILEVEL, SEQUENTIAL, converging, hierarchy, plane, run


def widths(trace):
    return [{level: len(points) for level, points in wave} for wave in trace.waves]


@pytest.mark.parametrize("dims", [(2, 3, 4), (4, 4, 4)], ids=["growing", "fixed"])
@pytest.mark.parametrize(
    "method",
    [*MULTILEVEL.values(), md.MLSIS(weight_cov=0.3, seed_fraction=1, probe_fraction=0.8, scouts=0)],
    ids=[*MULTILEVEL, "sticky"],
)
def test_no_point_is_asked_for_twice(method, dims):
    trace = run(method, converging(dims), keep=True)
    asked = [(level, p.tobytes()) for wave in trace.waves for level, ps in wave for p in ps]
    assert len(set(asked)) == len(asked) == sum(trace.model.evaluations)


def test_bridging_starts_from_the_probes_values():
    problem = hierarchy(lambda x: 3 - x[:, 1], plane, dims=[2, 3])
    trace = run(md.MLSIS(scouts=0), problem, keep=True)
    assert [step.kind for step in trace.steps[:4]] == ["explore", "temper", "probe", "bridge"]
    assert widths(trace)[3:5] == [{1: 100}, {1: 900}]


def test_vmfn_steps_are_one_wave_without_the_level_that_has_exponent_zero():
    trace = run(md.MLSIS(burn_in=2, scouts=0), converging(), keep=True)
    expected = [
        {step.level - 1: 1200, step.level: 1200} if step.bridge < 1 else {step.level: 1200}
        for step in trace.steps
        if step.kind in ("temper", "bridge")
    ]
    assert any(len(wave) == 2 for wave in expected)
    assert [wave for wave in widths(trace) if 1200 in wave.values()] == expected


def test_acs_chains_advance_in_lockstep():
    trace = run(
        md.SIS(kernel="acs", seed_fraction=0.25, burn_in=1, scouts=0), converging(), keep=True
    )
    assert widths(trace) == [{2: 1000}] + [{2: 250}] * 5 * len(trace.steps)


@pytest.mark.parametrize("seed", range(3))
def test_steps_follow_the_update_scheme(seed):
    trace = run(md.MLSIS(weight_cov=0.4, scouts=0), converging(), seed)
    steps = [step for step in trace.steps if step.kind not in ("explore", "check")]
    assert (steps[0].kind, steps[0].level) == ("temper", 0)
    for before, step in pairwise(steps):
        if before.kind == "probe":
            assert step.kind == ("bridge" if before.weight_cov >= 0.4 else "temper")
        if before.kind == "bridge":
            assert step.kind != "probe"
            assert before.bridge == 1 or before.bridge < step.bridge
        assert step.sigma < before.sigma if step.kind == "temper" else step.sigma == before.sigma
        if step.kind == "temper" or step.bridge < 1:
            assert step.weight_cov == pytest.approx(0.4)
    assert (steps[-1].level, steps[-1].probability) == (2, trace.estimate.probability)


@pytest.mark.parametrize("name", SEQUENTIAL)
def test_each_running_estimate_is_for_the_level_that_its_step_names(name):
    """The levels' probabilities are at least a factor of 3.4 apart."""
    limits = np.array([1.0, 1.7, 2.2])
    problem = hierarchy(*[lambda x, b=b: b - x[:, 0] for b in limits])
    steps = run(replace(SEQUENTIAL[name], samples=4000), problem).steps
    precise = [step for step in steps if step.cov < 0.2]
    nearest = [np.argmin(abs(np.log(step.probability / ndtr(-limits)))) for step in precise]
    assert nearest == [step.level for step in precise]
    assert set(nearest) == ({0, 1, 2} if name in MULTILEVEL else {2})


def test_tempering_goes_on_after_the_last_bridge():
    trace = run(md.MLSIS(scouts=0), hierarchy(lambda x: -1 - x[:, 0] ** 2, plane))
    kinds = [step.kind for step in trace.steps]
    assert "probe" not in kinds and kinds[-2] == "temper" and trace.estimate.converged


def test_mlsus_ends_on_the_finest_level_at_threshold_zero():
    problem = hierarchy(*[lambda x, k=k: 1.5 + 0.5**k - x[:, 0] for k in range(1, 6)])
    steps = [step for step in run(md.MLSuS(scouts=0), problem).steps if step.kind == "subset"]
    assert [step.level for step in steps] == [0, 1, 2, 3, 4]
    assert steps[0].threshold > steps[-1].threshold == 0


@pytest.mark.parametrize(
    ("single", "multi"),
    [(md.SIS(scouts=0), md.MLSIS(scouts=0)), (md.SuS(scouts=0), md.MLSuS(scouts=0))],
)
def test_a_single_level_method_is_the_multilevel_one_on_the_finest(single, multi):
    one, other = run(single, converging()), run(multi, hierarchy(plane))
    assert one.estimate.probability == other.estimate.probability
    assert one.model.evaluations == [0, 0, *other.model.evaluations]


def test_the_finest_level_can_be_chosen_adaptively():
    errors = (0.6, 0.2, 1e-4, 1e-5, 0)
    problem = hierarchy(*[lambda x, e=e: plane(x) + e * x[:, 1] for e in errors])
    trace = run(md.MLSIS(level_tolerance=0.05, scouts=0), problem)
    assert (trace.estimate.level, trace.estimate.converged) == (2, True)
    assert trace.model.evaluations[3] > trace.model.evaluations[4] == 0
    assert "for level 2" in trace.estimate.warnings[0]
    assert run(md.MLSIS(level_tolerance=1e-9, scouts=0), problem).estimate.level == 4


@pytest.mark.parametrize("name", [*SEQUENTIAL, "mixture"])
@pytest.mark.parametrize("change", ["noise", "small", "large"])
def test_rounding_noise_and_units_leave_the_estimate(name, change):
    noise, method = np.random.default_rng(9), SEQUENTIAL.get(name, md.MLSIS(components=2, scouts=0))
    alter = {
        "noise": lambda g: g + 1e-13 * noise.standard_normal(len(g)),
        "small": lambda g: 1e-12 * g,
        "large": lambda g: 1e12 * g,
    }[change]
    plain = converging()
    functions = [lambda x, k=k: alter(plain.evaluate(x, k)) for k in range(3)]
    one, other = run(method, plain), run(method, hierarchy(*functions, dims=plain.dims))
    assert other.estimate.probability == pytest.approx(one.estimate.probability, rel=1e-7)
    assert other.estimate.cov == pytest.approx(one.estimate.cov, rel=1e-6)
    assert other.model.evaluations == one.model.evaluations


@pytest.mark.parametrize(
    "change",
    [{"resampling": "stratified"}, {"resampling": "systematic"}, {"probe_fraction": 0.2}],
    ids=str,
)
def test_a_setting_changes_the_run(change):
    method = md.MLSIS(200, scouts=0)
    one, other = run(method, converging()), run(replace(method, **change), converging())
    assert one.estimate.probability != other.estimate.probability


@pytest.mark.parametrize(
    ("method", "settings", "words"),
    [
        (md.MLSIS, {"samples": -5}, "samples must be at least 2"),
        (md.MLSIS, {"samples": 10.5}, "samples must be a whole number"),
        (md.MLSIS, {"samples": 10**9}, "above the limit"),
        (md.MLSIS, {"samples": 255}, "0.1 × 255 = 25.5"),
        (md.MLSIS, {"samples": 10}, "one chain"),
        (md.MLSIS, {"seed_fraction": 0.3}, "1 / seed_fraction"),
        (md.MLSIS, {"seed_fraction": 0}, "seed_fraction must be greater than 0"),
        (md.MLSIS, {"seed_fraction": 2}, "seed_fraction must be at most 1"),
        (md.MLSIS, {"kernel": "vmf"}, "Did you mean 'vmfn'"),
        (md.MLSIS, {"kernel": "acs", "components": 2}, "needs kernel='vmfn'"),
        (md.MLSIS, {"components": 101}, "100 chains"),
        (md.MLSIS, {"weight_cov": 0}, "weight_cov must be greater"),
        (md.MLSIS, {"weight_cov": 40}, "weight_cov must be less"),
        (md.MLSIS, {"weight_cov": float("nan")}, "finite"),
        (md.MLSIS, {"probe_fraction": 1.5}, "probe_fraction must be at most 1"),
        (md.MLSIS, {"probe_fraction": 0.001}, "at least 2"),
        (md.MLSIS, {"level_tolerance": 0.5}, "level_tolerance must be less than 0.5"),
        (md.SIS, {"burn_in": -1}, "burn_in must be at least 0"),
        (md.SIS, {"resampling": "residual"}, "unknown resampling"),
        (md.MLSuS, {"p0": 1}, "p0 must be less than 1"),
        (md.MLSuS, {"p0": "0.1"}, "p0 must be a finite number"),
        (md.SuS, {"samples": 10}, "keep at least 2"),
        (md.SuS, {"p0": 0.9999}, "drop at least 1"),
        (md.SuS, {"burn_in": 1.5}, "burn_in must be a whole number"),
        (md.SuS, {"scouts": -1}, "scouts must be at least 0"),
        (md.SIS, {"scouts": 0.5}, "scouts must be a whole number"),
        (md.MonteCarlo, {"samples": 0}, "samples must be at least 1"),
    ],
)
def test_bad_settings(method, settings, words):
    with pytest.raises(md.InputError, match=words):
        method(**settings)


@pytest.mark.parametrize(
    "method", [md.SuS(10**6, scouts=0), md.SIS(burn_in=10**5, scouts=0)], ids=repr
)
def test_a_population_too_large_for_memory_is_refused_before_it_is_drawn(method):
    with pytest.raises(md.InputError, match="1,000 dimensions"):
        run(method, md.Problem(plane, 1000))
