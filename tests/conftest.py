import gc
import logging
import sys
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption(
        "--require-slurm",
        action="store_true",
        help="fail the tests of a Slurm that is missing or cannot start, instead of skipping them",
    )


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Imports make objects that never become garbage. Searching them would take many seconds."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture
def full_stack():
    """For tests that overflow the stack, where a finaliser of other tests' garbage would fail."""
    gc.disable()
    yield
    gc.enable()


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback. It is not the default client: pass it on."""
    import dask
    from distributed import Client, LocalCluster

    # Watching itself would take this mostly idle cluster a tenth of a core, for the whole session.
    unwatched = {
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.admin.system-monitor.interval": "10s",
        "distributed.admin.tick.interval": "1s",
        "distributed.worker.profile.enabled": False,
    }
    with dask.config.set(unwatched):
        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(autouse=True)
def no_default_client_is_left():
    """`md.estimate` takes Dask's default client, so one that is left over fails later tests."""
    yield
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            left = distributed.default_client()
            left.close()
            pytest.fail(f"the test left a default client: {left}")
