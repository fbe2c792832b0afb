import json
import math
import pickle
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mlsis_dask as md
from mlsis_dask.estimators.interface import Estimate
from tests.results import made


def test_print_gives_the_answer_and_its_warnings():
    text = str(made.result(Estimate(1.35e-3, 0.05, 0, warnings=("Mind the tail.",))))
    for part in ("plane", "1.350e-03", "1.224e-03 to 1.489e-03", "5.0%", "3.000", "10 solves"):
        assert part in text
    assert text.endswith("Warning: Mind the tail.")


@pytest.mark.parametrize("show", [str, repr, md.Result._repr_html_])
@pytest.mark.parametrize(("probability", "cov"), [(0.0, math.inf), (1.35e-3, 0.3)])
def test_a_run_that_did_not_converge_does_not_look_like_an_answer(show, probability, cov):
    text = show(made.result(Estimate(probability, cov, 0, reason="out of budget"))).lower()
    assert "out of budget" in text
    assert "not converged" in text or "converged=false" in text
    for part in ("probability", "reliability", "interval", "1.350e-03"):
        assert part not in text


def test_a_run_that_broke_off_on_a_coarse_level_claims_no_interval():
    problem = md.Problem([lambda x: 2 - x[:, 0], lambda x: 3 - x[:, 0]], 1)
    result = made.result(Estimate(0.02, 0.05, 0, reason="out of budget"), problem=problem)
    assert result.interval() == (0, 1)
    assert "0 (the finest is 1)" in str(result)


@pytest.mark.parametrize(
    "estimate",
    [
        Estimate(0.0, math.inf, 0, "never fails"),
        Estimate(1.0, 0.0, 0),
        Estimate(math.nan, 1, 0, "?"),
    ],
)
def test_to_dict_is_strict_json(estimate):
    facts = json.loads(json.dumps(made.result(estimate).to_dict(), allow_nan=False))
    assert facts["beta"] is None
    assert facts["converged"] is estimate.converged
    assert facts["interval"] == ([1, 1] if estimate.converged else [0, 1])


def test_changing_what_was_handed_out_does_not_change_the_result():
    result = made.result()
    result.to_dict()["evaluations"].clear()
    result.data.attrs["evaluations"].clear()
    assert result.evaluations == (10,)


def test_names_cannot_steer_a_terminal():
    problem = md.Problem(lambda x: 3 - x[:, 0], 1, name="Träger\x1b[2J\n\u202e\udcff")
    assert str(made.result(problem=problem)).startswith(r"Träger\x1b[2J\n\u202e\udcff, by SIS")


def test_a_notebook_shows_names_as_text():
    class Reader(HTMLParser):
        def handle_data(self, data):
            texts.append(data)

    texts = []
    inputs = {"<i>R": stats.norm()}
    problem = md.Problem(lambda **x: 3 - x["<i>R"], inputs, name=made.MARKUP)
    Reader().feed(made.sampled(problem, [[3]])._repr_html_())
    assert {f"{made.MARKUP}, by SIS", "<i>R", "100.0%", "Failure probability"} <= set(texts)


def test_a_result_pickles_without_its_problem():
    result = made.sampled(made.plane(), [[3]])
    again = pickle.loads(pickle.dumps(result))
    assert again.to_dict() == result.to_dict()
    xr.testing.assert_identical(again.data, result.data)


def test_the_headline_needs_none_of_the_heavy_libraries():
    code = """
import sys, mlsis_dask as md
result = md.estimate(md.Problem(lambda x: 1 - x[:, 0], 1), md.SIS(samples=100), seed=1)
str(result), result.to_dict()
heavy = {"dask", "distributed", "zarr", "xarray", "bokeh"}
heavy.add("mlsis_dask.analyses.failure_modes.description")
print(*heavy & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_repeats_lie_along_the_run_dimension():
    result = md.estimate(made.plane(), md.SuS(samples=500), seed=1, repeats=4)
    runs, steps, levels = (result.data[name] for name in ("runs", "steps", "levels"))
    assert len(set(runs["probability"].values)) == steps.sizes["run"] == levels.sizes["run"] == 4
    assert result.probability == pytest.approx(runs["probability"].mean().item())
    assert result.cost == runs["cost"].sum() == steps["cost"].max("step").sum()
    assert result.evaluations == tuple(levels["evaluations"].sum("run").values)
    assert result.cov < runs["cov"].min()

    failures = result.data["failures"]
    assert failures["weight"].sum().item() == pytest.approx(result.probability)
    assert set(failures["run"].values) == {0, 1, 2, 3}
    curve = result.data["thresholds"].to_dataset()
    errors = curve["probability"] / stats.norm.cdf(curve["threshold"] - 3) - 1
    assert len(errors) > 3 and np.all(abs(errors) < 4 * curve["cov"])
