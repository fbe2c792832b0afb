"""The check of what fields with the default share leave out."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import null_space

import mlsis_dask as md
from mlsis_dask.estimators.draws import Draws
from mlsis_dask.estimators.interface import Estimate
from mlsis_dask.estimators.truncation import measure_effect

LINE = np.linspace(0, 10, 101)
PEAK = 2.8e-5
"""The probability of `on_field(peak)` without truncation, to 3%."""
SAMPLING = md.Auto(surrogate=False)
"""No learned model fits the peak of a field, and `Auto` takes a minute of CPU time to try."""


def peak(R, load):
    return R - load.max(axis=1)


def on_field(limit_state, resistance=240, **options):
    load = md.RandomField(
        LINE, mean=90, std=22, covariance="squared-exponential", length=1, **options
    )
    return md.Problem(limit_state, {"R": md.normal(resistance, cov=0.1), "load": load})


def about_fields(result):
    return " ".join(text for text in result.warnings if "is truncated" in text)


@pytest.mark.parametrize(("shift", "scatter"), [(0.1, 0), (-0.1, 0), (0, 0.2), (0.05, 0.3)])
def test_the_effect_of_a_shift_and_of_scatter_on_a_plane(shift, scatter):
    def solve(u):
        return 7 * (4 - u[:, 0] - shift - scatter * u[:, 1])

    z = stats.norm.isf(stats.norm.sf(4) * (np.arange(500) + 0.5) / 500)
    samples = Draws(z[:, None], np.ones(500), 7 * (4 - z))
    estimate = Estimate(stats.norm.sf(4), 0.05, 0, draws=samples)
    effects = [
        measure_effect(solve, estimate, np.zeros(1), 0.95, 0.03, rng, try_advice=False)
        for rng in np.random.default_rng(0).spawn(40)
    ]
    exact = stats.norm.sf((4 - shift) / np.hypot(1, scatter)) / stats.norm.sf(4)
    # One measurement of scatter is good to √(2/24), so the mean of 40 to 5%; allow three times it.
    assert np.mean([np.log(e.factor) for e in effects]) == pytest.approx(np.log(exact), rel=0.15)
    assert all(effect.matters for effect in effects)


@pytest.mark.parametrize(
    "method", [pytest.param(SAMPLING, marks=pytest.mark.slow), md.SIS(), md.MLSuS()]
)
def test_the_field_peak_warns_and_keeps_its_estimate(method):
    checked = md.estimate(on_field(peak), method, seed=1)
    chosen = md.estimate(on_field(peak, share=0.95), method, seed=1)
    assert re.search(r"about \d+% higher.* share=0\.99", about_fields(checked))
    assert not about_fields(chosen)
    assert (checked.probability, checked.cov) == (chosen.probability, chosen.cov)
    assert checked.cost - chosen.cost == checked.evaluations[0] - chosen.evaluations[0] == 80


@pytest.mark.slow
def test_the_advised_share_gives_the_right_value():
    warning = about_fields(md.estimate(on_field(peak), SAMPLING, seed=2))
    share = float(re.search(r"share=([\d.]*\d)", warning)[1])
    result = md.estimate(on_field(peak, share=share), SAMPLING, seed=2)
    assert result.probability == pytest.approx(PEAK, rel=0.03 + 3 * result.cov)


def test_a_mean_over_the_domain_gives_no_warning():
    problem = on_field(lambda R, load: R - load.mean(axis=1), 160)
    assert not any(about_fields(md.estimate(problem, seed=seed)) for seed in range(3))


def test_a_rerun_pays_for_nothing_and_progress_shows_the_totals(tmp_path):
    steps = []
    problem = on_field([md.Level(peak, cost=1), md.Level(peak, cost=4)], 170)
    first = md.estimate(problem, md.MLSuS(samples=500), seed=1, store=tmp_path / "store")
    again = md.estimate(
        problem, md.MLSuS(samples=500), store=tmp_path / "store", progress=steps.append
    )
    assert again.cache_hits == again.evaluations == first.evaluations == steps[-1].evaluations
    assert about_fields(again) == about_fields(first) != ""


@pytest.mark.parametrize(
    ("room", "spent", "text"), [(47, 0, "left out.*max_cost"), (79, 48, "share=")]
)
def test_max_cost_is_respected(room, spent, text):
    result = md.estimate(on_field(peak, 150), md.MonteCarlo(4000), seed=1, max_cost=4000 + room)
    assert result.converged and result.cost == 4000 + spent
    assert re.search(text, about_fields(result))


def test_failed_solves_in_the_check_end_no_run():
    modes = on_field(peak).physical(np.eye(8)[1:])["load"] - 90

    def fragile(R, load):
        beyond_the_modes = abs((load - 90) @ null_space(modes)).max(axis=1) > 1e-6
        return np.where(beyond_the_modes, np.nan, peak(R, load))

    result = md.estimate(on_field(fragile, 150), md.MonteCarlo(4000), seed=1)
    assert result.converged and result.failed_share == 0 and result.failed[0] > 24
    assert "too many solves gave no value" in about_fields(result)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (on_field(lambda R, load: np.sign(peak(R, load)), 150), "too alike in g"),
        (on_field(peak, 1000), "found no failure"),
    ],
)
def test_it_says_why_it_was_left_out(problem, reason):
    result = md.estimate(problem, md.MonteCarlo(2000), seed=1)
    assert reason in about_fields(result) and result.cost == 2000


@pytest.mark.slow
def test_an_external_program_gets_the_untruncated_field(tmp_path):
    (tmp_path / "load.in").write_text("{{load}}\n")
    script = "NR == 1 || $1 > top { top = $1 } END { print 1 - top }"
    program = md.models.ExternalProgram(["awk", script, "load.in"], templates=tmp_path / "load.in")
    load = md.RandomField(box=(0, 1), cells=100, length=0.3)
    outside, inside = (
        md.estimate(md.Problem(model, {"load": load}), md.MonteCarlo(40), seed=1)
        for model in (program, lambda load: 1 - load.max(axis=1))
    )
    assert outside.cost == inside.cost > 40 and about_fields(outside) == about_fields(inside)


def test_repeats_on_a_cluster_share_one_check_of_all_fields(client):
    rough = md.RandomField(box=(0, 1), cells=50, length=0.3)
    problem = md.Problem(lambda a, b: 4 - (a + b).max(axis=1), {"a": rough, "b": rough})
    here, there = (
        md.estimate(problem, md.MonteCarlo(2000), seed=1, repeats=2, client=where)
        for where in (None, client)
    )
    assert there.cost == 4080 and about_fields(there) == about_fields(here)
    assert re.search("In 2 of 2 runs.*Give 'a' share.*Give 'b' share", about_fields(there))
