"""One BLAS thread for the methods' own work, and the usual number for a solver in this process.

The last bits of a method's points depend on the number of threads. With one, a seed gives the same
points on any number of cores, with or without a store. Idle threads also spin beside workers.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _BlasThreads:
    """The number of threads belongs to the process, so all estimates in it share one object."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._estimates = self._solvers = 0
        self._usual: list[tuple[Any, int]] = []

    @contextmanager
    def one(self) -> Iterator[None]:
        """Surrounds an estimate."""
        self._count(estimates=1)
        try:
            yield
        finally:
            self._count(estimates=-1)

    @contextmanager
    def usual(self) -> Iterator[None]:
        """Surrounds a call of the solver within an estimate."""
        self._count(solvers=1)
        try:
            yield
        finally:
            self._count(solvers=-1)

    def _count(self, estimates: int = 0, solvers: int = 0) -> None:
        with self._lock:
            if not self._estimates:
                libraries = ThreadpoolController().select(user_api="blas").lib_controllers
                self._usual = [(library, library.num_threads) for library in libraries]
            self._estimates += estimates
            self._solvers += solvers
            for library, usual in self._usual:
                library.set_num_threads(1 if self._estimates > self._solvers else usual)


BLAS_THREADS = _BlasThreads()
