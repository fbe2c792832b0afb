"""Models that record their solves, and clusters that tests may break."""

import logging
import os
import time
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mlsis_dask as md

SMALL = md.MLSIS(samples=100)


@dataclass(frozen=True)
class Logged:
    """g = offset − x₁, with a line in a file for each point, from whichever process solves it."""

    log: Path
    offset: float = 2.0
    nap: float = 0.0

    def __call__(self, x):
        time.sleep(self.nap * len(x))
        lines = [f"{os.getpid()} {self.offset} {point.tobytes().hex()}\n" for point in x]
        with self.log.open("a") as file:
            file.write("".join(lines))
        return self.offset - x[:, 0]

    def __mlsis_identity__(self):
        return self.offset


def two_levels(log, nap=0.0):
    coarse, fine = Logged(log, 2.2, nap), Logged(log, 2.0, nap)
    return md.Problem([md.Level(coarse, cost=1), md.Level(fine, cost=4)], 3)


def solves(log):
    """(offset, point) of each solve so far."""
    lines = log.read_text().splitlines() if log.exists() else []
    return [tuple(line.split()[1:]) for line in lines]


def solvers(log):
    return {int(line.split()[0]) for line in log.read_text().splitlines()}


def first_draws(samples, dim, seed):
    """The points of a Monte Carlo run, for an answer that owes nothing to the runtime."""
    drawn = []

    def record(x):
        drawn.append(x)
        return x[:, 0]

    md.estimate(md.Problem(record, dim), md.MonteCarlo(samples), seed=seed)
    return np.concatenate(drawn)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition was not met in time"
        time.sleep(0.01)


@contextmanager
def finished_tasks(client):
    """Filled at the end: how many tasks of each name the block ran."""

    def counts():
        wait_until(lambda: not any(client.processing().values()))
        prefixes = client.cluster.scheduler.task_prefixes.copy()
        return Counter({name: prefix.state_counts["memory"] for name, prefix in prefixes.items()})

    before, tasks = counts(), Counter()
    yield tasks
    tasks += counts() - before


@contextmanager
def leaving_nothing(client):
    """Fails unless the scheduler forgets every task of the block."""
    tasks = client.cluster.scheduler.tasks
    before = set(tasks.copy())
    yield
    # Messages arrive in order, so the scheduler has heard of all the block's tasks after this.
    client.submit(os.getpid, pure=False).result(timeout=30)
    wait_until(lambda: tasks.copy().keys() <= before, seconds=30)


@contextmanager
def own_cluster(workers, **options):
    import dask
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "silence_logs": logging.CRITICAL} | options
    with (
        # Dask would give up a worker that is down again 15 s after an earlier death.
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=workers,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
