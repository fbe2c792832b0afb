import asyncio
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from distributed import Client, SchedulerPlugin

import mlsis_dask as md
from mlsis_dask.display.dashboard import watch
from mlsis_dask.display.dashboard.page import Page
from mlsis_dask.display.dashboard.plugin import TOPIC, Studies
from mlsis_dask.estimators.interface import Step
from mlsis_dask.results.progress import Outlook, Progress
from tests.results import made
from tests.runtime.support import wait_until

_DRAWN = """([title, points]) => [...Bokeh.documents[0].all_models].some(model =>
    model.title?.text == title && model.visible
    && model.renderers[0].data_source.get_length() == points)"""

_LAST_BAND = """() => {
    const chart = [...Bokeh.documents[0].all_models].find(m => m.title?.text?.startsWith("Running"))
    return ["lower", "upper"].map(end => chart.renderers[0].data_source.data[end].at(-1))}"""

_WITHIN_THE_WINDOW = """() => [...Bokeh.index.all_views()].filter(view => view.model.title?.text)
    .every(view => view.el.getBoundingClientRect().right <= innerWidth)"""

_FOREIGN_SCHEDULER = """
import asyncio, sys
sys.modules["mlsis_dask"] = None
from distributed import Scheduler

async def main():
    options = {"dashboard_address": "127.0.0.1:0", "dashboard": True, "http_prefix": "/team"}
    async with Scheduler(host="127.0.0.1", port=0, **options) as scheduler:
        print(scheduler.address, scheduler.http_server.port, flush=True)
        await scheduler.finished()

asyncio.run(main())
"""

_DRIVER = """
import sys, time
from distributed import Client
import mlsis_dask as md

local = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
client = Client(sys.argv[1]) if sys.argv[1:] else Client(processes=False, protocol="tcp", **local)

def hold(_):
    while not any(event["name"] == "Doomed" for _, event in client.get_events("%s")):
        time.sleep(0.1)
    print(client.dashboard_link.replace("status", "mlsis"), flush=True)
    time.sleep(300)

md.estimate(md.Problem(lambda x: -x[:, 0], 1, name="Doomed"), md.MonteCarlo(100), progress=hold)
"""


class StallsAsItCloses(SchedulerPlugin):
    """Holds up the scheduler's event loop, as a long garbage collection does."""

    async def before_close(self):
        asyncio.get_running_loop().call_later(0.001, time.sleep, 1.0)


def progress(index=0, run=0):
    step = Step("sample", 0, probability=1.25e-4, cov=0.1)
    return Progress(run, index, step, 700.0, (700,), (200,), (3,), 1.0)


def outlook():
    return Outlook((1000,), (400,), (6,), 1400.0, 2000.0, True, 600.0)


def wait_for_tile(page, label, value):
    page.locator(".tile", has_text=label).get_by_text(value, exact=True).first.wait_for()


def wait_for_result(page, result):
    page.locator(".state.ended").wait_for()
    wait_for_tile(page, "Failure probability", f"{result.probability:.3e}")
    wait_for_tile(page, "95% interval", "{:.3e} to {:.3e}".format(*result.interval()))


def dike(height):
    inputs = {"water": md.normal(0, std=1), "height": height}
    return md.Problem(lambda water, height: height - water, inputs, name="Dike")


def bare_scheduler(**options):
    return Client(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        set_as_default=False,
        **options,
    )


@pytest.mark.slow
def test_the_page_is_in_the_menu_and_follows_a_run(page, client):
    levels = [md.Level(lambda x, b=b: b - x[:, 0], cost=b) for b in (3.2, 3.5)]
    problem = md.Problem(levels, 2, name=made.MARKUP)
    seen, held, resume = [], threading.Event(), threading.Event()

    def hold_at_the_fourth_step(record):
        seen.append(record)
        if len(seen) == 4:
            held.set()
            resume.wait(300)

    with ThreadPoolExecutor() as threads:
        options = {"seed": 1, "client": client, "progress": hold_at_the_fourth_step}
        run = threads.submit(md.estimate, problem, md.MLSIS(samples=200), **options)
        try:
            assert held.wait(120)
            wait_until(lambda: any(e["name"] == made.MARKUP for _, e in client.get_events(TOPIC)))
            page.goto(client.dashboard_link.replace("status", "events"))
            page.get_by_role("link", name="mlsis").click()
            page.locator(".state.running").wait_for()
            page.wait_for_function(_DRAWN, arg=["Path through the levels", 3])
            wait_for_tile(page, "Solves", f"{sum(seen[3].evaluations):,}")
        finally:
            resume.set()
        result = run.result(120)

    page.locator(".state.ended").wait_for()
    page.wait_for_function(_DRAWN, arg=["Path through the levels", len(seen)])
    page.wait_for_function(_DRAWN, arg=["Solves and cache hits", 2])
    for title, name in (("Temperature", "sigma"), ("Acceptance rate", "acceptance")):
        steps = result.data["steps"][name]
        page.wait_for_function(_DRAWN, arg=[title, int(((steps > -1) & (steps < 1e99)).sum())])
    wait_for_result(page, result)
    assert page.evaluate(_LAST_BAND) == pytest.approx(result.interval())
    wait_for_tile(page, "Cost", f"{result.cost:,.0f}")
    assert page.inner_text("h1 bdi") == made.MARKUP
    page.set_viewport_size({"width": 390, "height": 800})
    page.wait_for_function(_WITHIN_THE_WINDOW)
    assert page.errors == []


@pytest.mark.slow
def test_a_running_scheduler_without_the_package_gets_the_page(page):
    command = [sys.executable, "-c", _FOREIGN_SCHEDULER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as scheduler:
        try:
            address, port = scheduler.stdout.readline().split()
            with Client(address, set_as_default=False) as client:
                with watch(client, made.MARKUP, outlook):
                    pass
                with pytest.raises(KeyboardInterrupt), watch(client, "second", outlook) as show:
                    show(progress(run=0))
                    show(progress(run=1))
                    wait_until(lambda: any(e["records"] for _, e in client.get_events(TOPIC)))
                    raise KeyboardInterrupt
                page.goto(f"http://127.0.0.1:{port}/team/mlsis")
                page.locator(".state.stopped").wait_for()
            wait_for_tile(page, "Rough 95% range", "1.028e-04 to 1.520e-04")
            wait_for_tile(page, "Cost of all runs", "1,400")
            wait_for_tile(page, "Cache hits", "400")
            wait_for_tile(page, "Failed solves", "6")
            page.locator("select").first.select_option(index=2)
            page.locator("h1", has_text=made.MARKUP).wait_for()
            assert page.errors == []
        finally:
            scheduler.kill()


@pytest.mark.slow
def test_an_open_tab_sees_the_end_though_the_cluster_closes_at_once(page, caplog):
    with bare_scheduler() as client, watch(client, "brief", outlook) as feed:
        client.cluster.scheduler.add_plugin(StallsAsItCloses())
        wait_until(lambda: client.get_events(TOPIC))
        page.goto(client.dashboard_link.replace("status", "mlsis"))
        page.locator(".state.running").wait_for()
        wait_for_tile(page, "Expected at the end", "about 2,000")
        wait_for_tile(page, "Time left", "about 10 min")
        feed.conclude(md.estimate(dike(1.0), md.MonteCarlo(100)))
    page.locator(".state.ended").wait_for()
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


@pytest.mark.slow
def test_the_page_ends_on_the_result(page, client):
    options = {"seed": 1, "client": client}
    pooled = md.estimate(dike(2.6), md.MonteCarlo(3000), repeats=3, **options)
    page.goto(client.dashboard_link.replace("status", "mlsis"))
    wait_for_result(page, pooled)
    page.get_by_text("mean of 3 runs").wait_for()

    blank = md.estimate(dike(5.0), md.MonteCarlo(100), **options)
    page.locator(".state.not-converged").wait_for()
    page.get_by_text(blank.reason).wait_for()
    assert page.locator(".tile", has_text="95%").count() == 0

    found = md.design(dike, (2, 5), beta=3, method=md.Auto(cov=0.1, scouts=0), **options)
    assert found.data.rough.any()
    page.locator("h1", has_text="Design of height").wait_for()
    wait_for_result(page, found.result)
    shown = page.locator(".tile", has_text="Value").locator("b").inner_text()
    assert float(shown) == pytest.approx(found.value, abs=0.01)
    assert page.evaluate(_LAST_BAND) == pytest.approx(found.result.interval())

    md.sweep(dike, [9.0, 1.0], md.MonteCarlo(100), **options)
    page.get_by_text("no answer at height = 9").wait_for()
    page.locator(".state.not-converged").wait_for()
    assert page.errors == []


@pytest.mark.slow
@pytest.mark.parametrize("state", ["stopped", "disconnected"])
def test_a_driver_that_is_killed_is_not_shown_as_running(page, client, state):
    """The scheduler outlives the driver, or ends with it."""
    address = [client.scheduler.address] if state == "stopped" else []
    command = [sys.executable, "-c", _DRIVER % TOPIC, *address]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as driver:
        try:
            page.goto(driver.stdout.readline().strip())
            page.locator(".state.running").wait_for()
        finally:
            driver.kill()
    page.locator(f".state.{state}").wait_for()
    assert page.locator(".tile", has_text="Expected at the end").count() == 0


def test_a_driver_that_is_no_longer_heard_is_shown_as_silent(client):
    plugin = Studies()
    with watch(client, "Frozen", outlook):
        wait_until(lambda: any(e["name"] == "Frozen" for _, e in client.get_events(TOPIC)))
        plugin.log_event(TOPIC, client.get_events(TOPIC)[-1][1])
    page = Page(plugin.studies)
    title = page.root.children[0].children[0]
    assert ">running<" in title.text
    for study in plugin.studies.values():
        study["heard"] -= 60
    page.update()
    assert ">silent<" in title.text


def test_each_run_of_a_sweep_is_named_by_its_value(client):
    def problem(height):
        return md.Problem(lambda x: height - x[:, 0], 1, name="Dike")

    def names():
        return {event["name"] for _, event in client.get_events(TOPIC)}

    md.sweep(problem, [0.5, 1], md.MonteCarlo(100), seed=1, client=client)
    wait_until(lambda: names() >= {"Dike, height = 0.5", "Dike, height = 1"})


def test_a_run_goes_on_where_the_scheduler_has_no_dashboard():
    with bare_scheduler(scheduler_kwargs={"dashboard": False}) as client:
        with watch(client, None, outlook) as show:
            show(progress())
        with pytest.raises(HTTPError, match="404"):
            urlopen(client.dashboard_link.replace("status", "mlsis"))


def test_a_run_goes_on_when_its_page_cannot_be_set_up(client, monkeypatch, caplog):
    def wait_for_the_notice(_):
        wait_until(lambda: "without its dashboard page" in caplog.text)

    monkeypatch.setitem(sys.modules, "mlsis_dask.display.plots", None)
    monkeypatch.delattr("mlsis_dask.display.plots")
    caplog.set_level("INFO", "mlsis_dask.runtime.dashboard")
    options = {"seed": 1, "client": client, "progress": wait_for_the_notice}
    assert md.estimate(md.Problem(lambda x: -x[:, 0], 1), md.MonteCarlo(1000), **options).converged


def test_the_scheduler_keeps_a_bounded_record_and_notices_a_lost_driver():
    plugin = Studies()
    message = {"client": "driver", "name": "x", "outlook": {}, "records": []}
    records = [{"run": run, "step": step} for run in (0, 500) for step in range(10_000)]
    plugin.log_event(TOPIC, message | {"id": "long", "state": "running", "records": records})
    for index in range(100):
        plugin.log_event(TOPIC, message | {"id": index, "state": "ended"})
    study = plugin.studies["long"]
    assert len(plugin.studies) == 20
    assert [len(trace) <= 2000 for trace in study["traces"].values()] == [True]
    assert study["traces"][0][-1]["step"] == 9999
    plugin.remove_client(None, "driver")
    assert study["state"] == "stopped"
