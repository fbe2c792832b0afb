"""Counting solves as they arrive, and forecasting the time to the end from their durations."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..arrays import Array
from ..definition.outputs import Solved
from ..estimators.forecasts import Forecast
from ..estimators.interface import Request, Step
from ..results.progress import Outlook

logger = logging.getLogger("mlsis_dask")

_IDLE_FACTOR = 2
"""With more than this many workers for each solve of a wave, most of them are idle."""


class RunTally:
    """The counts of one run. Only that run's thread changes them. Arrays are by level."""

    def __init__(
        self,
        costs: Sequence[float],
        slots: Callable[[int], int],
        forecasts: Sequence[Forecast],
        max_cost: float,
    ) -> None:
        self.costs, self.slots, self._max_cost = np.array(costs), slots, max_cost
        self.asked, self.solves, self.cache_hits, self.failed = np.zeros((4, len(costs)), int)
        self.seconds = np.zeros(len(costs))
        """The solver's own time for the `solves`."""
        self.busy_since = time.monotonic()
        """When the solves that are now running began, at the latest."""
        self.own_seconds = 0.0
        """The method's own time between its waves, as for fitting models."""
        # A range is too wide to count towards, so only an exact forecast is used from the start.
        exact = len(forecasts) == 1 and forecasts[0].low == forecasts[0].high
        self._known_cost = self._forecast = forecasts[0].low if exact else math.nan
        self.usual_wave = forecasts[0].wave if forecasts else math.inf
        self._points = self._rounds = 0

    @contextmanager
    def wave(
        self, requests: Sequence[Request], failed: Callable[[], Sequence[int]]
    ) -> Iterator[None]:
        """`failed` gives the run's own count, which includes failed solves from the cache."""
        for level, points in requests:
            self.asked[level] += len(points)
        if self._points:
            self.own_seconds += time.monotonic() - self.busy_since
        self.busy_since = time.monotonic()
        self._points += sum(len(points) for _, points in requests)
        self._rounds += math.ceil(sum(len(u) / max(1, self.slots(k)) for k, u in requests))
        yield
        self.busy_since = time.monotonic()
        self.cache_hits, self.failed = self.asked - self.solves, np.array(failed())

    def found(self, level: int, count: int) -> None:
        self.cache_hits[level] += count

    def arrived(self, level: int, solved: Solved) -> None:
        self.seconds[level] += solved.seconds
        self.solves[level] += len(solved.values)
        self.failed[level] += len(solved.failures)
        self.busy_since = time.monotonic()

    def stepped(self, step: Step) -> None:
        self._forecast = step.expected_cost if step.expected_cost >= 0 else self._known_cost

    @property
    def pending(self) -> Array:
        return np.maximum(self.asked - self.solves - self.cache_hits, 0)

    @property
    def cost(self) -> float:
        return float((self.solves + self.cache_hits) @ self.costs)

    @property
    def committed_cost(self) -> float:
        """Of the solves that are done or under way."""
        return self.cost + float(self.pending @ self.costs)

    @property
    def expected_cost(self) -> float:
        """NaN while the method gives no forecast."""
        return float(np.maximum(np.minimum(self._forecast, self._max_cost), self.committed_cost))

    @property
    def busy_workers(self) -> float:
        """The mean over the waves so far. A short wave or a last round leaves workers idle."""
        return self._points / self._rounds if self._rounds else math.inf


class Tally:
    """The counts of all the runs of an estimate. Any thread may ask for the `outlook`."""

    def __init__(self, levels: int, repeats: int) -> None:
        self._levels, self._repeats = levels, repeats
        self._running: list[RunTally] = []
        # Runs that have ended are merged, so that thousands of repeats do not slow the displays.
        self._ended_runs, self._ended_cost = 0, 0.0
        self._ended_counts = np.zeros((4, levels))
        self._lock = threading.Lock()
        self._has_noted_idle_workers = False

    @contextmanager
    def counting(self, run: RunTally) -> Iterator[RunTally]:
        with self._lock:
            self._running.append(run)
        try:
            yield run
        finally:
            with self._lock:
                self._running.remove(run)
                self._ended_runs += 1
                self._ended_cost += run.cost
                self._ended_counts += _counts(run)

    def note_idle_workers(self, workers: int, wave: float) -> None:
        """Say once that a method's waves are too short for the cluster."""
        if workers > _IDLE_FACTOR * wave * self._repeats and not self._has_noted_idle_workers:
            self._has_noted_idle_workers = True
            logger.warning(
                "The cluster can take %d solves at once, but batch is %d, so most workers are idle "
                "while the method learns. A batch of %d would end sooner, for some more solves.",
                *(workers, wave, workers // self._repeats),
            )

    def outlook(self) -> Outlook:
        with self._lock:
            runs, ended, ended_cost = list(self._running), self._ended_runs, self._ended_cost
            counts = sum(map(_counts, runs), self._ended_counts.copy())
        committed = ended_cost + sum(run.committed_cost for run in runs)
        cost = ended_cost + sum(run.cost for run in runs)
        expected = self._expected_cost(runs, ended, ended_cost)
        is_forecast = math.isfinite(expected)
        expected = max(expected, committed) if is_forecast else committed
        solves, hits, failed = (tuple(map(int, row)) for row in counts[:3])
        seconds = _seconds_left(runs, counts[0], counts[3], expected - committed)
        return Outlook(solves, hits, failed, cost, expected, is_forecast, seconds)

    def _expected_cost(self, runs: list[RunTally], ended: int, ended_cost: float) -> float:
        """A repeat without a forecast of its own is taken to cost as much as the others."""
        if ended >= self._repeats and runs:
            return math.nan  # A check after the runs is under way.
        own = [run.expected_cost for run in runs]
        known = [cost for cost in own if math.isfinite(cost)]
        if not (ended or known):
            return math.nan
        typical = (ended_cost + sum(known)) / (ended + len(known))
        unknown = [max(typical, run.committed_cost) for run in runs]
        waiting = max(0, self._repeats - ended - len(runs))
        return (
            ended_cost + float(np.where(np.isfinite(own), own, unknown).sum()) + waiting * typical
        )


def _counts(run: RunTally) -> Array:
    return np.array([run.solves, run.cache_hits, run.failed, run.seconds], dtype=float)


def _seconds_left(runs: list[RunTally], solves: Array, seconds: Array, later_cost: float) -> float:
    """The time for the waves that are under way, and then for `later_cost` of new solves."""
    if not (runs and solves.any()):
        return math.nan
    costs = runs[0].costs
    slots = np.array([runs[0].slots(level) for level in range(len(costs))])
    pending = np.sum([run.pending for run in runs], axis=0)
    if not slots[-1] or (pending[slots == 0] > 0).any():
        return math.nan
    per_cost = seconds.sum() / (solves @ costs)
    each = np.where(solves > 0, seconds / np.maximum(solves, 1), per_cost * costs)
    now = float(np.ceil(pending / np.maximum(slots, 1)) @ each)
    elapsed = time.monotonic() - max(run.busy_since for run in runs)
    now -= min(elapsed, float(each[pending > 0].max(initial=0.0)))
    workers = min(slots[-1], sum(run.busy_workers for run in runs))
    own_per_cost = sum(run.own_seconds for run in runs) / (
        sum(run.cost for run in runs) or math.inf
    )
    return max(now, 0.0) + float(later_cost * (per_cost / workers + own_per_cost))
