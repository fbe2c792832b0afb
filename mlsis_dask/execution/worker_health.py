"""Finding a worker on which no point can be solved, whatever its error says.

A file that one node lacks, or another version of a package, raises errors that a point could have
caused too. So a worker that has only failed is given a point that another one has solved.
"""

import threading
from collections import Counter

from ..arrays import Array
from ..definition.outputs import Solved
from ..errors import ClusterError

FAILURES_BEFORE_CONTROL = 8
"""A sound worker begins with so many once in 250 times, even if half of all solves fail."""


class WorkerHealth:
    """What each worker has shown on each level, in one estimate."""

    def __init__(self) -> None:
        self._solved: dict[int, Array] = {}
        """For each level, a point (1, n) that some worker has solved."""
        self._sound: set[tuple[str, int]] = set()
        self._failures: Counter[tuple[str, int]] = Counter()
        self._lock = threading.Lock()

    def record(self, worker: str, level: int, u: Array, solved: Solved) -> None:
        with self._lock:
            if (worker, level) in self._sound:
                return
            row = next((k for k in range(len(u)) if k not in solved.failures), None)
            if row is None:
                self._failures[worker, level] += len(u)
            else:
                self._solved.setdefault(level, u[row : row + 1].copy())
                self._sound.add((worker, level))
                del self._failures[worker, level]

    def controls(self, level: int) -> list[tuple[str, Array]]:
        """The workers that are now in doubt, each with the point that it should solve."""
        with self._lock:
            if level not in self._solved:
                return []
            many = [key for key, n in self._failures.items() if n >= FAILURES_BEFORE_CONTROL]
            doubted = [worker for worker, own in many if own == level]
            for worker in doubted:
                del self._failures[worker, level]
            return [(worker, self._solved[level]) for worker in doubted]

    def judge(self, worker: str, level: int, u: Array, solved: Solved) -> None:
        """Take the outcome of such a point, and end the run if it failed as well."""
        if solved.failures and (worker, level) not in self._sound:
            raise ClusterError(
                f"every solve of level {level} has failed on the worker {worker}, even at a point "
                f"that another worker solved: {solved.failures[0]}\nThat worker is at fault, and "
                "not the points. Mend or remove it, and run again; a store keeps the solves."
            )
        self.record(worker, level, u, solved)
