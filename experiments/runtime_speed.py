"""How much the runtime adds to the solves. Each command prints ratios measured side by side.

python -m experiments.runtime_speed {speedup,busy,store,results,scaling,memory,projection}
"""

import argparse
import math
import multiprocessing
import resource
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client

import mlsis_dask as md
from mlsis_dask.arrays import Array
from mlsis_dask.clusters.local import local_cluster
from mlsis_dask.definition.outputs import Solved
from mlsis_dask.estimators.interface import Method, Model, Request
from mlsis_dask.execution.dispatch import on_cluster
from mlsis_dask.execution.solving import BatchSizer
from mlsis_dask.store.digests import digests
from mlsis_dask.store.results import save as save_result
from mlsis_dask.store.root import open_store
from mlsis_dask.store.table import StoredTable
from mlsis_dask.store.table_files import table_attributes
from mlsis_dask.store.writer import open_writer


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    work()
    return clock() - began


def alternate(rounds: int, *works: Callable[[], object]) -> Array:
    """Times (works, rounds), taken in turns so that a drift in the machine hits all alike."""
    return np.array([[seconds(work) for work in works] for _ in range(rounds)]).T


def spread(ratios: Array) -> str:
    return f"{np.median(ratios):.2f} (rounds from {ratios.min():.2f} to {ratios.max():.2f})"


def warm_up(client: Client, problem: "md.Problem") -> None:
    """Imports and compilation belong to start-up, on every worker."""
    client.run(lambda: [problem.evaluate(np.zeros((1, n)), k) for k, n in enumerate(problem.dims)])
    md.estimate(problem, md.MLSIS(samples=100), seed=0, client=client, max_cost=10)


def flow_study(options: argparse.Namespace) -> tuple["md.Problem", Method]:
    problem = md.problems.flow_cell_2d(levels=options.levels, solver=options.solver)
    return problem, md.MLSIS(samples=options.samples, scouts=0)


def speedup(options: argparse.Namespace) -> None:
    """A flow-cell MLSIS run on 2 workers against 1."""
    problem, method = flow_study(options)
    count = max(1, options.samples // 4 ** max(0, options.levels - 6))
    u = np.random.default_rng(0).standard_normal((count, problem.dim))

    def timings(workers: int) -> tuple[float, float]:
        # One cluster at a time: an idle one would take its heartbeats out of the second core.
        with local_cluster(workers) as client:
            warm_up(client, problem)
            run = seconds(partial(md.estimate, problem, method, seed=1, client=client))
            return run, seconds(partial(client.run, problem.evaluate, u))

    slow, alone, fast, together = np.array(
        [timings(1) + timings(2) for _ in range(options.rounds)]
    ).T
    print(f"1 worker {np.median(slow):.2f} s, 2 workers {np.median(fast):.2f} s")
    print(f"speed-up {spread(slow / fast)}")
    print(f"the machine's limit, from bare solves in both at once: {spread(2 * alone / together)}")


def sleeper(nap: float) -> "md.Problem":
    def limit_state(x: Array, shift: float) -> float:
        time.sleep(nap)
        return 3.0 + shift - x.sum() / math.sqrt(len(x))

    levels = [(0.1, 0.25), (0.0, 1.0)]
    return md.Problem(
        [md.Level(partial(limit_state, shift=s), cost=c, vectorized=False) for s, c in levels], 10
    )


def busy(options: argparse.Namespace) -> None:
    """The share of 64 worker threads' time that is spent in a model that sleeps 0.2 s."""
    nap, total = 0.2, 64
    # Workers shaped for a solve on 16 cores, which take 16 small solves at once.
    with local_cluster(4, needs=[{"cores": total // 4}, {"cores": 1}]) as client:
        warm_up(client, sleeper(0))
        for method in (md.Auto(surrogate=False), md.MLSIS(samples=options.samples, scouts=0)):
            for seed in range(1, options.rounds + 1):
                began = time.perf_counter()
                result = md.estimate(sleeper(nap), method, seed=seed, client=client)
                wall = time.perf_counter() - began
                solves = sum(result.evaluations) - sum(result.cache_hits)
                widths = np.array([len(wave) for wave in waves_of(sleeper(0), method, seed)])
                limit = widths.sum() / (total * np.ceil(widths / total).sum())
                print(
                    f"{type(method).__name__}: {solves:,} solves in {wall:.1f} s, "
                    f"{solves * nap / (total * wall):.1%} busy; the widths of its "
                    f"{len(widths)} waves allow {limit:.1%}"
                )


def store(options: argparse.Namespace) -> None:
    """A flow-cell MLSIS run on 2 workers with a new store, against one without."""
    problem, method = flow_study(options)
    with local_cluster(2) as client, tempfile.TemporaryDirectory() as folder:
        warm_up(client, problem)
        md.estimate(sleeper(0), md.MonteCarlo(10), store=tempfile.mkdtemp(dir=folder))
        run = partial(md.estimate, problem, method, seed=1, client=client)
        plain, stored = alternate(
            options.rounds, run, lambda: run(store=tempfile.mkdtemp(dir=folder))
        )
    print(f"without a store {np.median(plain):.2f} s, with one {np.median(stored):.2f} s")
    print(f"ratio {spread(stored / plain)}")


def _footprint(method: Method, stored: bool) -> tuple[float, float, int, float]:
    problem = md.problems.diffusion_1d()
    with tempfile.TemporaryDirectory() as folder:
        md.estimate(problem, md.MLSIS(samples=100), seed=0, store=Path(folder, "warm"), max_cost=10)
        began = time.process_time()
        result = md.estimate(problem, method, seed=1, store=Path(folder, "s") if stored else None)
        spent = time.process_time() - began
        size = sum(file.stat().st_size for file in Path(folder, "s").rglob("*")) / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return spent, peak, sum(result.evaluations), size


def footprint(method: Method, *, stored: bool = True) -> tuple[float, float, int, float]:
    """CPU seconds, peak MB, solves and MB stored of a run in 150 dimensions, in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_footprint, method, stored).result()


def _first_input(x: Array) -> Array:
    return 3 - x[:, 0]


def _ask(path: Path, samples: int) -> None:
    md.estimate(md.Problem(_first_input, 2), md.MonteCarlo(samples), seed=0, store=path)


def _reopen(path: Path) -> None:
    with open_store(path) as opened, open_writer(opened) as writer:
        StoredTable(writer, 0, table_attributes(path, opened.recall("tables")[0]) or {}).load()


def results(options: argparse.Namespace) -> None:
    """Saving the hundredth result of a store, against saving the first, in CPU time."""
    problem = md.Problem(_first_input, 2)
    made = [md.estimate(problem, md.SuS(100), seed=seed) for seed in range(99 + options.rounds)]

    def save(result: md.Result, path: Path) -> float:
        result.data  # noqa: B018  The datasets are made before the clock starts.
        with open_store(path) as opened:
            return seconds(partial(save_result, result, opened), time.process_time)

    with tempfile.TemporaryDirectory() as folder:
        full = Path(folder, "full")
        for result in made[:99]:
            save(result, full)
        pairs = [(save(x, Path(folder, str(x.seed))), save(x, full)) for x in made[99:]]
        inodes = 1 + sum(1 for _ in (full / "result" / "1").rglob("*"))
    first, last = map(statistics.median, zip(*pairs, strict=True))
    print(f"the first {1e3 * first:.1f} ms, the hundredth {1e3 * last:.1f} ms: {last / first:.2f}")
    print(f"  a result takes {inodes} inodes")


def scaling(options: argparse.Namespace) -> None:
    """Ten times the samples, and ten times the rows in a table."""
    small, large = (footprint(md.MLSIS(samples=n * options.samples, scouts=0)) for n in (1, 10))
    print(f"MLSIS on the 1D problem, N = {options.samples:,} and ten times that, with a store:")
    for name, a, b in zip(
        ("CPU seconds", "peak MB", "solves", "MB stored"), small, large, strict=True
    ):
        print(f"  {name}: {a:,.1f} and {b:,.1f}, ratio {b / a:.1f}")
    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: Path(folder, str(rows)) for rows in (10**5, 10**6)}
        for rows, path in paths.items():
            _ask(path, rows)
        few, many = (
            min(seconds(partial(_reopen, path), time.process_time) for _ in range(10))
            for path in paths.values()
        )
        files = sum(1 for _ in paths[10**6].rglob("*"))
    print(f"CPU time to open 1e5 rows {few:.3f} s, 1e6 rows {many:.3f} s: ratio {many / few:.1f}")
    print(f"  1e6 rows take {files} inodes")


def memory(options: argparse.Namespace) -> None:
    """Peak memory of crude Monte Carlo in 150 dimensions, with ten times the samples."""
    for stored in (False, True):
        counts = [n * options.samples for n in (200, 2000)]
        (_, few, _, _), (_, many, _, size) = (
            footprint(md.MonteCarlo(n), stored=stored) for n in counts
        )
        print(
            f"{'with' if stored else 'without'} a store: {counts[0]:,} samples {few:.0f} MB, "
            f"{counts[1]:,} samples {many:.0f} MB: ratio {many / few:.2f}"
            + f"; the larger store has {size:.0f} MB"
            * stored
        )


def overheads(rounds: int) -> tuple[float, float]:
    """The latency of a wave, and the CPU seconds that client and scheduler spend on a task."""
    problem = md.Problem(lambda x: x[:, 0], 150)
    point = np.zeros((1, 150))
    with local_cluster(2) as client, on_cluster(client, problem) as executor:

        def wave(tasks: int) -> None:
            # Told that solves are slow, it gives each a task of its own.
            executor.sizers[0].record(Solved(np.zeros(1), {}, 1e6))
            executor.run([(0, point.repeat(tasks, axis=0))], lambda *_: None)

        executor.sizers[0].vectorized = False
        wave(10)
        single = min(seconds(partial(wave, 1)) for _ in range(100))
        began = time.process_time()
        for _ in range(rounds):
            wave(1000)
        return single, (time.process_time() - began) / (1000 * rounds)


def waves_of(problem: "md.Problem", method: Method, seed: int = 1) -> list[Array]:
    """For each wave of a run, the cost of each distinct solve in it."""
    costs = np.array([level.cost for level in problem.levels], dtype=float)
    costs /= costs[-1]
    waves = []

    def solve(requests: Sequence[Request]) -> list[Array]:
        sizes = [len(np.unique(digests(u))) for _, u in requests]
        waves.append(np.repeat([costs[level] for level, _ in requests], sizes))
        return [problem.evaluate(u, level) for level, u in requests]

    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0,)))
    method.run(Model(solve, problem.dims, costs.tolist()), rng, lambda _: None)
    return waves


def duration(solves: Array, workers: int, per_wave: float, per_task: float) -> float:
    """A wave's wall time, cut into tasks by the runtime's own rule and sent one after another."""
    free, sent = np.zeros(workers), 0.0
    for solve, left in reversed(list(zip(*np.unique(solves, return_counts=True), strict=True))):
        sizer = BatchSizer(vectorized=False)
        sizer.record(Solved(np.zeros(1), {}, solve))
        while left:
            count, size = sizer.round(left, workers)
            for batch in np.array_split(np.ones(min(left, count * size)), count):
                sent += per_task
                worker = free.argmin()
                free[worker] = max(free[worker], sent) + solve * len(batch)
                left -= len(batch)
    return per_wave + free.max()


def projection(options: argparse.Namespace) -> None:
    """Wave widths on the flow cell and Dask's overhead, projected to 1,000 workers."""
    per_wave, per_task = overheads(options.rounds)
    print(f"measured: {1e3 * per_wave:.1f} ms for a wave, {1e3 * per_task:.2f} ms for a task")
    problem, n, workers = md.problems.flow_cell_2d(), options.samples, 1000
    methods: dict[str, Any] = {
        "Auto": md.Auto(surrogate=False),
        "MLSIS, vMFN": md.MLSIS(samples=n, scouts=0),
        "MLSIS, aCS": md.MLSIS(samples=n, kernel="acs", scouts=0),
        "SIS, vMFN": md.SIS(samples=n, scouts=0),
        "MLSuS": md.MLSuS(samples=n, scouts=0),
        "SuS": md.SuS(samples=n, scouts=0),
    }
    print(f"projected: N = {n:,} on {workers:,} workers; wall time (speed-up over one worker)")
    print("| Method | Waves | Median width | Widest | 1 s per solve | 10 min per solve |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, method in methods.items():
        waves = waves_of(problem, method)
        widths = [len(wave) for wave in waves]
        cells = [name, str(len(waves)), f"{statistics.median(widths):,.0f}", f"{max(widths):,}"]
        for finest, unit, length in ((1, "s", 1), (600, "h", 3600)):
            wall = sum(duration(finest * wave, workers, per_wave, per_task) for wave in waves)
            serial = finest * sum(wave.sum() for wave in waves)
            cells.append(f"{wall / length:.3g} {unit} ({serial / wall:.0f}×)")
        print(f"| {' | '.join(cells)} |", flush=True)


def main() -> None:
    commands = {f.__name__: f for f in (speedup, busy, store, results, scaling, memory, projection)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=commands)
    parser.add_argument("--samples", type=int, default=1000, help="N of the methods")
    parser.add_argument("--levels", type=int, default=6, help="of the flow cell")
    parser.add_argument("--solver", default="fast", help="of the flow cell")
    parser.add_argument("--rounds", type=int, default=3, help="timings behind each median")
    options = parser.parse_args()
    commands[options.command](options)


if __name__ == "__main__":
    main()
