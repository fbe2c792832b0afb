"""How large a batch of points should be, and solving it in this process.

A *wave* is all the points that a method asks for at once. An executor cuts it into *batches*.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from ..arrays import Array
from ..definition.outputs import Solved
from ..definition.problem import Problem, splits
from ..estimators.interface import Request

BATCH_SECONDS = 1.0
"""The longest that a batch of several points should take, as it is lost if the run is killed."""
TASK_SECONDS = 0.0025
"""What Dask's scheduler and client spend on one future, as `runtime_speed projection` measures."""
SLOW_CALL_SECONDS = BATCH_SECONDS / 10
"""A cost per call below this is at most a tenth of a full batch, and needs no search."""


BatchFunction = Callable[[Problem, int, Array], Solved]
"""What is done with a batch: `solve`, the check of a stored point, or the timing of a level."""
Deliver = Callable[[int, int, Solved], None]
"""Takes the index of a request, the row in it at which a batch starts, and that batch."""


def solve(problem: Problem, level: int, u: Array) -> Solved:
    began = time.perf_counter()
    return splits(problem)[level].solve(u)._replace(seconds=time.perf_counter() - began)


def solve_columns(problem: Problem, level: int, columns: Array) -> Solved:
    """Solve at stored inputs, in place of standard normal points."""
    return splits(problem)[level].solve_columns(columns)


class Executor(Protocol):
    def run(
        self, requests: Sequence[Request], deliver: Deliver, function: BatchFunction = solve
    ) -> None:
        """Hand each batch to `deliver` as it is done. Only `solve` has its requests cut."""

    def slots(self, level: int) -> int:
        """How many of the level's solves can run at once, at this moment."""


@dataclass
class BatchSizer:
    """How many points of one level belong in a batch, learnt from the batches so far."""

    vectorized: bool
    _seconds: float = 0.0
    _points: float = 0.0
    _first: float = math.nan
    """Duration of the first batch."""
    _largest: int = 0
    _failures_to_ignore: int = 20
    """After so many batches without a value, failing is taken to be what the model does."""
    _flat_size: int = 1
    """The largest batch that took hardly longer than the first."""

    def record(self, solved: Solved) -> None:
        points, seconds = len(solved.values), solved.seconds
        # Failed solves may have ended early, so their time counts only if there are no others.
        if len(solved.failures) == points and not self._largest and self._failures_to_ignore:
            self._failures_to_ignore -= 1
            return
        if not self._largest:
            self._first = seconds
        self._largest = max(self._largest, points)
        # The margin of 30% allows for noise, and is well below the doubling of a cost per point.
        if self._slow_calls and seconds < 1.3 * self._first:
            self._flat_size = max(self._flat_size, points)
        # The mean follows about the last ten batches, since solves near failure may take longer.
        self._seconds = 0.9 * self._seconds + seconds
        self._points = 0.9 * self._points + points

    @property
    def seconds(self) -> float:
        """Per point; infinite until a batch has been timed."""
        return max(self._seconds / self._points, 1e-9) if self._points else math.inf

    @property
    def settled(self) -> bool:
        """False while larger batches are being tried.

        A slow vectorised function may spend its time per call, not per point. Only a larger batch
        can tell, so the size doubles for as long as the time stays flat.
        """
        return self._largest > 0 and not (self._slow_calls and self._flat_size == self._largest)

    @property
    def _slow_calls(self) -> bool:
        return self.vectorized and self._first > SLOW_CALL_SECONDS

    def size(self, share: int, seconds: float = BATCH_SECONDS) -> int:
        """The next batch of a thread that has `share` points left to solve."""
        if not self._largest:
            return 1
        flat = self._flat_size if self.settled else 2 * self._flat_size
        return min(share, max(flat, int(seconds / self.seconds)))

    def round(self, left: int, slots: int) -> tuple[int, int]:
        """How many of `slots` threads get a batch of the `left` points next, and its size."""
        # k tasks take k · TASK_SECONDS to schedule and work / k to solve; the root is the best k.
        threads = max(1, int(min(slots, left, math.sqrt(left * self.seconds / TASK_SECONDS))))
        share = math.ceil(left / threads)
        # A round must outlast the scheduling of the next, or threads would wait for their tasks.
        largest = self.size(share, max(BATCH_SECONDS, 2 * threads * TASK_SECONDS))
        # Batches of one size let the threads finish together in whatever order Dask starts them.
        return threads, math.ceil(share / math.ceil(share / largest))


class InProcess:
    """Solves one batch after another, in the caller's thread."""

    def __init__(
        self,
        problem: Problem,
        *,
        saving: bool,
        around: Callable[[], AbstractContextManager[object]],
    ) -> None:
        self._problem = problem
        self._around = around
        # Small batches let values be saved, and an error be raised, before the wave is over.
        self._sizers = [
            BatchSizer(level.vectorized) if saving or not level.vectorized else None
            for level in problem.levels
        ]
        self._warm: set[int] = set()

    def slots(self, level: int) -> int:
        return 1

    def run(
        self, requests: Sequence[Request], deliver: Deliver, function: BatchFunction = solve
    ) -> None:
        for index, (level, u) in enumerate(requests):
            sizer, start = self._sizers[level] if function is solve else None, 0
            while start < len(u):
                size = sizer.size(len(u) - start) if sizer else len(u)
                with self._around():
                    solved = function(self._problem, level, u[start : start + size])
                # The first call on a level may compile the solver, so its time is left out.
                if sizer and level in self._warm:
                    sizer.record(solved)
                self._warm.add(level)
                deliver(index, start, solved)
                start += size


def gather(
    executor: Executor, requests: Sequence[Request], function: BatchFunction
) -> list[Solved]:
    """The outcome of each request, for single points and for functions other than `solve`."""
    done: dict[int, Solved] = {}
    executor.run(requests, lambda index, _, solved: done.update({index: solved}), function)
    return [done[index] for index in range(len(requests))]
