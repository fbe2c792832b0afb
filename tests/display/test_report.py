import math
import os
from functools import partial

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.analyses.sensitivity import with_error
from mlsis_dask.display.drawing import label
from mlsis_dask.estimators.interface import Estimate
from tests.results import made

_CHARTS = """() => Bokeh.documents[0].roots().map(plot => [
    plot.title.text.text ?? plot.title.text, Bokeh.index.get_one(plot).frame.bbox.width,
    Math.max(...plot.renderers.map(renderer => renderer.data_source.get_length())),
])"""

_CUT_OFF = """() => [...document.querySelectorAll(".wide")]
    .filter(box => box.scrollWidth > box.clientWidth).map(box => box.innerText)"""
_HOSTILE = "<img src=x onerror=alert(1)> $$x$$ {{ 7 * 7 }}"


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


@pytest.mark.slow
def test_a_stored_multilevel_study_renders_offline_and_says_how_to_repeat_it(page, tmp_path):
    problem, store = md.problems.diffusion_1d(levels=6), tmp_path / "run.zarr"
    result = md.estimate(problem, md.MLSIS(samples=400), seed=1, store=store, repeats=2)
    assert shown(page, md.load(store), tmp_path) >= {
        *("Running estimate and 95% interval", "The independent runs, and their mean"),
        *("Path through the levels", "Temperature", "Acceptance rate", "Cost by level"),
        *(
            "Failure probability by level",
            "Exceedance: end_value",
            "Failure probability by mesh size",
        ),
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
    name = _HOSTILE
    problem = md.Problem(lambda **x: 3 - x[name], {name: stats.norm()}, name=made.MARKUP)
    samples = made.drawn(problem, [[3]])
    estimate = Estimate(1e-3, 0.1, 0, warnings=("<!-- <script>",), draws=samples)
    shown(page, made.result(estimate, problem=problem), tmp_path)
    assert page.inner_text("h1") == made.MARKUP
    assert page.title().startswith(made.MARKUP)
    assert page.inner_text(".mlsis-bars th") == name
    assert page.inner_text("#answer .mlsis-warning") == "Warning: <!-- <script>"


def frame(name):
    """A problem with all that a report can show, and with `name` wherever a user can put text."""

    def level(h):
        def solve(load, E, tag):
            return {name: load / E * (1 - h / 10), "stress": np.outer(load, [1, -2])}

        return md.Level(partial(solve, tag=name), size=h, version=name)

    def both(stress, **rest):  # </pre><script>alert(1)</script>
        return 900 - stress[:, 0]

    inputs = {"load": md.gumbel(100, std=20), "E": md.lognormal(200, cov=0.05)}
    inputs[f"{name}!"] = md.lognormal(400, cov=0.07)
    limits = {
        name: md.above(name, 0.9),
        "yield": md.above("stress", f"{name}!", magnitude=True),
        "both" * 30: both,
    }
    levels, correlation = [level(h) for h in (1, 0.5, 0.25)], {("E", f"{name}!"): 0.3}
    return md.Problem(levels, inputs, correlation=correlation, limits=limits, name=name)


def test_a_stored_result_alone_states_the_whole_problem_as_text(page, tmp_path):
    name, width = _HOSTILE + made.MARKUP, 390
    md.estimate(frame(name), md.MonteCarlo(20_000), seed=1, store=tmp_path / "s.zarr")
    result = md.load(tmp_path / "s.zarr")
    page.set_viewport_size({"width": width, "height": 800})
    assert shown(page, result, tmp_path) >= {
        "Exceedance: yield",
        "Failure probability by mesh size",
    }
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(_CUT_OFF) == []
    page.set_viewport_size({"width": 1280, "height": 800})
    assert page.evaluate(_CUT_OFF) == []
    assert page.locator("img, b:text-is('x')").count() == 0
    stated = page.inner_text("#problem")
    own = float(result.data["limits"]["probability"].sel(limit="yield"))
    for words in (
        "load\tgumbel\t100\t20\t",
        f"E\t{name}!\tPearson\t0.3",
        f"2\tPython function solve, with tag = {name}; version {name}\t0.25",
        f"{name}\t{name} ≥ 0.9",
        f"yield\t|stress| ≥ {name}!\t{own:.3e}",
        "# </pre><script>alert(1)</script>\n    return 900 - stress[:, 0]",
    ):
        assert words in stated
    assert f"{float(result.data['mesh']['probability']):.3e}" in page.inner_text("#mesh")
    order = float(result.data["mesh"]["order"])
    assert f"order of convergence is {order:.2f}" in page.inner_text("#mesh")
    assert name in page.inner_text("#sensitivity")
    assert "Checking the mesh" in page.inner_text("#levels")


@pytest.mark.slow
def test_the_plot_shows_in_a_notebook_with_names_as_text(page):
    name = "$$x$$</script><img src=x>"
    layout = md.estimate(frame(name), md.MonteCarlo(20_000), seed=1).plot()
    page.context.set_offline(True)
    page.set_content(layout._repr_html_())
    inner = page.frames[-1]
    inner.wait_for_function("() => window.Bokeh?.documents[0]?.is_idle")
    assert inner.locator("b").inner_text() == f"{name}, by MonteCarlo"
    assert inner.locator("img").count() == 0
    assert inner.locator(".bk-Figure").count() == len(layout.children) - 1 >= 4
    assert not inner.evaluate("'MathJax' in window")
    assert page.errors == []


def test_form_has_no_interval_among_its_headlines(tmp_path):
    problem = md.Problem(lambda R, S: R - S, {"R": md.normal(5, std=1), "S": md.normal(1, std=1)})
    text = md.estimate(problem, md.FORM()).report(tmp_path / "r.html").read_text("utf-8")
    assert "Reliability index<b>2.828</b>" in text
    assert "95% interval<b>" not in text
    assert "design points" in text


@pytest.mark.slow
def test_a_stored_design_has_its_curve(page, tmp_path):
    def problem(limit):
        return md.Problem(
            lambda x: {"y": x}, {"x": stats.norm()}, limits={"y": md.above("y", limit)}
        )

    design = md.design(problem, (2, 4), beta=3, seed=1, store=tmp_path / "s.zarr")
    assert "Failure probability by value" in shown(page, md.load(tmp_path / "s.zarr"), tmp_path)
    assert float(page.inner_text("#study .tiles b >> nth=0")) == pytest.approx(
        design.value, abs=0.01
    )


def test_a_solver_that_gives_g_is_quoted(tmp_path):
    text = made.result().report(tmp_path / "r.html").read_text("utf-8")
    assert "lambda x: 3 - x[:, 0]" in text


def test_a_number_is_never_broken_at_its_exponent():
    html = made.result(Estimate(1e-3, 0.1, 0, warnings=("<b> 3.5e-03",)))._repr_html_()
    assert '&lt;b&gt; <span class="mlsis-number">3.5e-03</span>' in html


def test_a_sweep_with_a_value_that_has_no_answer_shows_the_others_round_a_gap(tmp_path):
    points = [made.point(3), made.point(1), made.point(2, converged=False)]
    result = made.study("sweep", points, reason="no answer at depth = 2")
    text = result.report(tmp_path / "r.html").read_text("utf-8")
    assert "The sweep is incomplete:</b> it has no answer at depth = 2" in text
    heading, curve, own, *_ = result.plot().children
    assert "incomplete" in heading.text and "at depth = 3" in own.text
    assert list(np.isnan(curve.renderers[0].data_source.data["probability"])) == [0, 1, 0]


def test_a_rough_run_is_not_passed_off_as_a_full_one(tmp_path):
    result = made.study("design", [made.point(3, rough=True)], reason="outside the bounds")
    text = result.report(tmp_path / "r.html").read_text("utf-8")
    assert "This is a rough run" in text and "raised no warnings" not in text


@pytest.mark.parametrize(
    ("value", "error", "words"),
    [
        (-0.021, 9.4e-5, "-0.021000 ± 0.000094"),
        (6.56e-5, 5.9e-6, "(6.56 ± 0.59)e-05"),
        (1e-9, 0.25, "0.00 ± 0.25"),
        (0.5, math.nan, "0.5"),
    ],
)
def test_a_sensitivity_has_the_digits_of_its_error(value, error, words):
    assert with_error(value, error) == words


def test_a_long_label_keeps_both_its_ends():
    lines = label("greatest " + "x" * 100 + " - strength").text.splitlines()
    assert lines[0].startswith("greatest") and lines[-1].endswith("strength")
    assert max(map(len, lines)) < 30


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
