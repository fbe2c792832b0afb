import math
import os

import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.estimators.interface import Estimate
from tests.results import made

_CHARTS = """() => Bokeh.documents[0].roots().map(plot => [
    plot.title.text, Bokeh.index.get_one(plot).frame.bbox.width,
    Math.max(...plot.renderers.map(renderer => renderer.data_source.get_length())),
])"""


def shown(page, result, tmp_path):
    """Open the report with the network off, and return the titles of the charts that it drew."""
    address = result.report(tmp_path / "report.html").as_uri()
    page.context.set_offline(True)
    page.goto(address)
    page.wait_for_function("() => window.Bokeh?.documents[0]?.is_idle")
    charts = page.evaluate(_CHARTS)
    assert all(width > 150 and points for _, width, points in charts)
    assert page.errors == []
    assert [url for url in page.requested if not url.startswith(("data:", "blob:"))] == [address]
    return {title for title, _, _ in charts}


def test_a_stored_multilevel_study_renders_offline_and_says_how_to_repeat_it(page, tmp_path):
    problem, store = md.problems.diffusion_1d(levels=6), tmp_path / "run.zarr"
    result = md.estimate(problem, md.MLSIS(samples=400), seed=1, store=store, repeats=2)
    assert shown(page, md.load(store), tmp_path) >= {
        *("Running estimate and 95% interval", "The independent runs, and their mean"),
        *("Path through the levels", "Temperature", "Acceptance rate", "Cost by level"),
        *("Failure probability by level", "Failure probability by threshold"),
        *("Diffusion coefficient", "Solution"),
    }
    for number in (result.probability, *result.interval()):
        assert f"{number:.3e}" in page.inner_text("#answer")
    assert page.inner_text(".mlsis-bars th >> nth=0") == "x1"
    again = {}
    exec(page.inner_text("pre"), again)
    assert again["result"].probability == pytest.approx(result.probability, rel=1e-6)


@pytest.mark.slow
def test_the_flow_cell_shows_a_particle_that_is_too_fast(page, tmp_path):
    problem = md.problems.flow_cell_2d(levels=2, threshold=0.2)
    result = md.estimate(problem, md.MonteCarlo(2000), seed=1)
    assert shown(page, result, tmp_path) >= {
        "Permeability and the particle's path",
        "Speed and direction of the flow",
    }
    words = page.inner_text("#realisation .note").split()
    sample, time = int(words[2]), float(words[words.index("in") + 1].rstrip(","))
    assert time == pytest.approx(0.2 + result.data["failures"]["g"].values[sample], rel=1e-3)


def test_users_text_stays_text(page, tmp_path):
    name = "<img src=x onerror=alert(1)> $$x$$ {{ 7 * 7 }}"
    problem = md.Problem(lambda **x: 3 - x[name], {name: stats.norm()}, name=made.MARKUP)
    samples = made.drawn(problem, [[3]])
    estimate = Estimate(1e-3, 0.1, 0, warnings=("<!-- <script>",), samples=samples)
    shown(page, made.result(estimate, problem=problem), tmp_path)
    assert page.inner_text("h1") == made.MARKUP
    assert page.title().startswith(made.MARKUP)
    assert page.inner_text(".mlsis-bars th") == name
    assert page.inner_text("#answer .mlsis-warning") == "Warning: <!-- <script>"


def test_a_run_that_did_not_converge_gets_an_alert_in_place_of_the_answer(page, tmp_path):
    shown(page, made.result(Estimate(1e-3, 0.4, 0, reason="out of budget")), tmp_path)
    assert page.get_by_role("alert").inner_text().endswith("no answer: out of budget")
    assert page.title().startswith("NOT CONVERGED")
    assert page.locator(".tiles").count() == 0


@pytest.mark.parametrize("repeats", [1, 2])
def test_a_run_that_never_began_has_a_report(tmp_path, repeats):
    problem = md.problems.diffusion_1d(levels=2)
    result = md.estimate(problem, md.MLSIS(), seed=1, max_cost=1e-3, repeats=repeats)
    assert result.cov == math.inf
    assert "too few failure samples" in result.report(tmp_path / "r.html").read_text("utf-8")


def test_only_an_earlier_report_is_overwritten(tmp_path):
    path = made.result(seed=123456).report(tmp_path / "report.html")
    made.result(seed=654321).report(path)
    assert "seed=654321" in path.read_text("utf-8")

    own = {"notes.html": b"<!DOCTYPE html>\n<html>mine", "empty": b"", "data": b"\xff\x00"}
    for name, content in own.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "link").symlink_to(tmp_path / "notes.html")
    os.mkfifo(tmp_path / "pipe")
    for name in (*own, "link", "pipe"):
        with pytest.raises(md.InputError, match="not a report"):
            made.result().report(tmp_path / name)
    assert {name: (tmp_path / name).read_bytes() for name in own} == own
    assert len(list(tmp_path.iterdir())) == 6


@pytest.mark.parametrize(
    ("target", "message"),
    [(".", "is a folder"), ("missing/r.html", "No such file"), (3, "path of a file")],
)
def test_a_path_that_cannot_be_written_is_named(tmp_path, monkeypatch, target, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(md.InputError, match=message):
        made.result().report(target)
