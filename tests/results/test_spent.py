from dataclasses import dataclass, replace

import numpy as np
import pytest

import mlsis_dask as md

PROBLEM = md.Problem(lambda x: 2.5 - x[:, 0], 2)


@dataclass(frozen=True)
class Learning(md.MonteCarlo):
    def run(self, model, rng, report):
        estimate = super().run(model, rng, report)
        return replace(estimate, spent={"learning": 300, "checking": 700}, learned_errors=(2, 700))


def test_the_parts_of_repeats_are_added_up_and_stored(tmp_path):
    result = md.estimate(PROBLEM, Learning(1000), seed=1, repeats=2, store=tmp_path / "store")
    for shown in (str(result), result._repr_html_(), str(md.load(tmp_path / "store"))):
        assert "learning 600, checking 1,400" in shown and "wrong in 4 of 1,400 checks" in shown
    assert result.to_dict()["learned_errors"] == {"wrong": 4, "checks": 1400}


@pytest.mark.parametrize("method", [md.SIS, md.SuS])
def test_the_scouts_are_what_a_run_costs_more_than_one_without_them(method):
    checked, alone = (md.estimate(PROBLEM, method(200, scouts=n), seed=1) for n in (32, 0))
    parts = {"estimating": alone.cost, "scouting": checked.cost - alone.cost}
    assert checked.to_dict()["spent"] == parts
    assert "Spent on" in str(checked) and "Spent on" not in str(alone)


def test_a_result_of_an_older_release_has_a_summary_without_the_parts():
    facts, groups = md.estimate(PROBLEM, Learning(1000), seed=1)._contents()
    del facts["spent"], facts["learned_errors"]
    text = str(md.Result(facts, groups))
    assert "Cost" in text and "learn" not in text


def test_the_parts_add_up_with_repeats_and_the_check_of_a_truncated_field():
    field = md.RandomField(np.linspace(0, 1, 40), length=0.3)
    problem = md.Problem(lambda f: 2.2 - f.mean(axis=1), {"f": field})
    result = md.estimate(problem, seed=1, repeats=2)
    spent = result.to_dict()["spent"]
    assert {"learning", "checking", "checking fields"} <= spent.keys() and "estimating" not in spent
    assert sum(spent.values()) == pytest.approx(result.cost)
