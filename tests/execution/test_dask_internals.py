"""What the package assumes of the parts of `distributed` that may change with any release."""

import asyncio
import io
import logging
import threading
from queue import SimpleQueue
from urllib.request import ProxyHandler, build_opener

import dask
import distributed
import pytest
from distributed import WorkerPlugin

import mlsis_dask as md
from mlsis_dask.clusters.local import LOCAL_SETTINGS, SOLVER_SETTINGS
from mlsis_dask.execution import dask_internals as internals
from tests.runtime.support import own_cluster, wait_until


@pytest.fixture(scope="module")
def threads():
    """Six workers in this process: some calls of Dask list only the first five by default."""
    with own_cluster(6, threads_per_worker=3, resources={"GPU": 2}, processes=False) as client:
        yield client


def awaited(client, awaitable):
    """What `awaitable` gives or raises in the client's thread."""
    outcomes = SimpleQueue()

    async def wait(what):
        try:
            outcomes.put(await what)
        except BaseException as error:
            outcomes.put(error)

    internals.start_in_client(client, wait, awaitable)
    return outcomes.get(timeout=30)


def test_a_coroutine_runs_to_its_end_in_the_thread_of_the_client(threads):
    seen = []

    async def note():
        seen.append((await threads.submit(abs, -1), threading.current_thread()))

    internals.run_in_client(threads, note)
    [(value, thread)] = seen
    assert value == 1 and thread is not threading.current_thread()


def test_an_awaited_future_gives_its_value_or_says_why_it_was_cancelled(threads):
    assert awaited(threads, threads.submit(abs, -2)) == 2
    future = threads.submit(abs, -3, resources={"absent": 1})
    threads.cancel(future, reason="no longer needed")
    error = awaited(threads, future)
    assert isinstance(error, internals.FutureCancelledError)
    assert error.reason == "no longer needed"


def test_a_closed_client_raises_its_own_error():
    with own_cluster(0, processes=False) as closed:
        pass
    with pytest.raises(internals.ClosedClientError):
        closed.map(abs, [1])


@pytest.mark.parametrize(("resources", "offered"), [(False, {}), (True, {"GPU": 2})])
def test_every_worker_is_listed_with_its_offer(threads, resources, offered):
    offers = awaited(threads, internals.worker_offers(threads, resources=resources))
    assert offers == [(3, offered)] * 6


def test_a_task_finds_a_plugin_until_it_is_removed(threads):
    class Named(WorkerPlugin):
        value = 7

    def read():
        return internals.worker_plugin("named").value

    threads.register_plugin(Named(), name="named")
    assert threads.submit(read, pure=False).result() == 7
    internals.remove_worker_plugin(threads, "named", seconds=30)
    assert isinstance(threads.submit(read, pure=False).exception(), KeyError)


def test_removing_a_plugin_does_not_wait_for_a_stuck_worker(threads, tmp_path):
    class Stuck(WorkerPlugin):
        async def teardown(self, worker):
            while not (tmp_path / "go").exists():
                await asyncio.sleep(0.01)

    threads.register_plugin(Stuck(), name="stuck")
    with pytest.raises(TimeoutError):
        internals.remove_worker_plugin(threads, "stuck", seconds=0.05)
    (tmp_path / "go").touch()


def test_a_local_cluster_still_wants_a_worker_that_it_gave_up():
    def counts():
        return internals.workers_wanted(cluster), internals.workers_kept(cluster)

    with own_cluster(1, processes=False) as client:
        cluster = client.cluster
        assert counts() == (1, 1)
        with dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}):
            client.sync(cluster.workers[0].close)
            wait_until(lambda: counts() == (1, 0), seconds=30)
        cluster.scale(1)
        client.wait_for_workers(1, timeout=30)


def test_logs_are_silenced_only_inside_the_context(monkeypatch):
    log, shown = logging.getLogger("distributed.client"), io.StringIO()
    monkeypatch.setattr(log.parent, "handlers", [logging.StreamHandler(shown)])
    with internals.silenced_logs():
        log.error("inside")
    log.error("outside")
    assert "outside" in shown.getvalue() and "inside" not in shown.getvalue()


def test_the_schedulers_load_follows_its_tasks(tmp_path):
    with own_cluster(1, processes=False) as client:

        def load():
            return internals.scheduler_load(client, target_duration=0.01)

        (address,) = client.nthreads()
        assert load() == ({address: ("0", False)}, 0, None)
        # Dask's own Event would make the worker start a client, which stays as the default one.
        gate = tmp_path / "gate"
        futures = client.map(lambda _: wait_until(gate.exists), range(4))
        wait_until(lambda: (load().workers_needed or 0) > 1)
        assert load()[:2] == ({address: ("0", True)}, 0)
        gate.touch()
        client.gather(futures)
        del futures
        wait_until(lambda: load().workers_needed == 0)
        assert load()[:2] == ({address: ("0", False)}, 4)


def test_a_page_is_served_and_joins_the_menu(threads):
    def get(route):
        link = threads.dashboard_link.replace("status", route)
        return build_opener(ProxyHandler({})).open(link, timeout=30).read().decode()

    tabs = []

    async def add():
        return internals.add_dashboard_page(threads.cluster.scheduler, "trial", tabs.append)

    # A LocalCluster's scheduler shares its thread with the client.
    has_open_tab = awaited(threads, add())
    assert not has_open_tab()
    assert 'class="navbar"' in get("trial")
    assert has_open_tab() and len(tabs) == 1
    assert 'href="trial"' in get("events")


@pytest.mark.parametrize("key", SOLVER_SETTINGS | LOCAL_SETTINGS)
def test_dask_knows_each_setting(key):
    # Dask would accept a key that it no longer reads.
    assert (
        dask.config.get(key, "unknown", config=dask.config.merge(*dask.config.defaults))
        != "unknown"
    )


@pytest.mark.parametrize(
    ("version", "warnings"),
    [(distributed.__version__, 0), ("2026.9.1", 0), ("2099.1.0", 1), ("2099.2.0+3.g1a2b.dirty", 1)],
)
def test_a_newer_dask_than_was_tested_runs_with_one_warning(
    threads, version, warnings, monkeypatch, caplog
):
    monkeypatch.setattr(distributed, "__version__", version)
    problem = md.Problem(lambda x: 1 - x[:, 0], 1)
    for _ in range(2):
        assert md.estimate(problem, md.MonteCarlo(50), seed=1, client=threads).converged
    assert sum(f"Dask {version} is newer" in message for message in caplog.messages) == warnings
