"""A step that takes long says so once, and a quick one says nothing."""

import time

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask import notices


@pytest.fixture(autouse=True)
def nothing_told_yet(monkeypatch):
    monkeypatch.setattr(notices, "_told", set())


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)


def test_a_slow_law_is_named_once_while_it_is_set_up(monkeypatch, caplog):
    class Slow(type(stats.logistic)):
        def _ppf(self, q):
            wait_for(lambda: caplog.records)
            return super()._ppf(q)

    monkeypatch.setattr(notices, "PATIENCE_SECONDS", 0.0)
    for _ in range(2):
        md.Problem(lambda load: 9 - load, {"load": Slow()()})
    (record,) = caplog.records
    assert record.levelname == "WARNING"
    assert "setting up the law of input 'load'" in record.message


def test_quick_laws_say_nothing(caplog):
    md.Problem(lambda x, n: 9 - x - n, {"x": stats.gamma(2), "n": stats.poisson(1)})
    assert not caplog.records


def test_the_driver_logs_once_what_its_workers_tell(client, caplog):
    def g(u):
        notices.tell("This takes a while.")
        return np.ones(len(u))

    problem = md.Problem(g, 1)
    md.estimate(problem, md.MonteCarlo(1000), seed=0, client=client, progress=False)
    wait_for(lambda: "This takes a while." in caplog.messages)
    assert caplog.messages.count("This takes a while.") == 1
