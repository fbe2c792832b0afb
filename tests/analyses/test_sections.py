import sys
from dataclasses import dataclass

import pytest

import mlsis_dask as md
from mlsis_dask import analyses
from tests.cli.support import mlsis

PROBLEM = md.Problem(lambda R, S: R - S, {"R": md.normal(5, std=1), "S": md.normal(2, std=1)})

_NEW_FILE = """
from ..results.groups import group
from ..results.interval import intervals
from .section import Analysis, Chart, Found, Row, Section, Series, TextTable

made = []


def find(runs):
    period = round(1 / runs.estimate.probability)

    def datasets():
        made.append(period)
        each = [run.estimate.probability for run in runs.records]
        return {"periods": group(each=("repeat", each))}

    return Found({"return_period": period}, ["A year is assumed."], datasets)


def rows(facts):
    return [Row("Return period", f"{facts['return_period']} years")]


def section(facts, data):
    each = data["periods"]["each"].values
    series = Series("estimates", 1 / each, each, intervals(each, [0.1, 0.1]))
    table = TextTable(["Run", "P"], [[f"<run {k}>", str(p)] for k, p in enumerate(each)])
    return Section("periods", "Return periods", [table, Chart("By period", "T", "P", [series])])


ANALYSIS = Analysis(find, rows, section)
"""


@pytest.fixture
def new_analysis(tmp_path, monkeypatch):
    """One more file in the folder of analyses, and the line that registers it."""
    (tmp_path / "return_period.py").write_text(_NEW_FILE)
    monkeypatch.setattr(analyses, "__path__", [*analyses.__path__, str(tmp_path)])
    analyses.REGISTERED.append("return_period")
    yield "mlsis_dask.analyses.return_period"
    analyses.REGISTERED.pop()
    del sys.modules["mlsis_dask.analyses.return_period"], analyses.return_period


def test_a_new_analysis_is_in_every_view_and_in_the_store(new_analysis, tmp_path):
    store = tmp_path / "run.zarr"
    fresh = md.estimate(PROBLEM, md.MonteCarlo(5000), seed=1, repeats=2, store=store)
    period = round(1 / fresh.probability)
    for result in (fresh, md.load(store)):
        each = result.data["runs"]["probability"].values.tolist()
        assert result.data["periods"]["each"].values.tolist() == each
        assert result.warnings == ("A year is assumed.",)
        report = result.report(tmp_path / "report.html").read_text("utf-8")
        for view in (str(result), result._repr_html_(), report):
            assert f"{period} years" in view and "A year is assumed." in view
        for part in ("<h2>Return periods</h2>", "&lt;run 1&gt;", f">{each[1]}<", "By period"):
            assert part in report
    assert "By period" in fresh.plot()._repr_html_()
    assert mlsis("show", store, "--json").json["return_period"] == period


def test_datasets_are_made_once_and_only_when_read(new_analysis):
    result = md.estimate(PROBLEM, md.MonteCarlo(5000), seed=1, repeats=2)
    assert "Return period" in str(result) and sys.modules[new_analysis].made == []
    assert "periods" in result.data and "years" in result._repr_html_()
    assert len(sys.modules[new_analysis].made) == 1


def test_a_run_that_did_not_converge_has_no_rows_of_analyses(new_analysis):
    result = md.estimate(PROBLEM, md.MonteCarlo(50_000), seed=1, max_cost=2000)
    assert not result.converged and "Return period" not in str(result)


@pytest.mark.parametrize(
    ("parent", "words"),
    [(md.Auto, "FORM would give"), (md.FORM, "by planes"), (md.SORM, "by paraboloids")],
)
def test_a_subclass_of_a_method_reads_like_its_parent(parent, words, tmp_path):
    @dataclass(frozen=True)
    class Own(parent):
        pass

    usual, own = (md.estimate(PROBLEM, method(), seed=1) for method in (parent, Own))
    assert words in str(usual)
    assert str(own).replace("Own", parent.__name__) == str(usual)
    assert own.to_dict().keys() == usual.to_dict().keys()
    report = own.report(tmp_path / "report.html").read_text("utf-8")
    assert ("95% interval<b>" in report) == (parent is md.Auto)

    # The releases stored only the method's name.
    facts, groups = usual._contents()
    older = {k: v for k, v in facts.items() if k not in ("approximation", "compares_with_form")}
    assert str(md.Result(older, groups)) == str(usual)
