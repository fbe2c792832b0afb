"""Solving in a child process, for a model that has crashed a worker.

Dask tells only that some task on a worker was running each time it died, and each death costs a
restart or a job in the queue. In a child, a crash costs a fork and points at the very input.

The worker starts a fresh interpreter, the guard. That loads the model and never solves, so it
has no threads and is safe to fork. Its child does the solving.
"""

import multiprocessing
import pickle
import signal
import subprocess
import sys
import weakref
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import IO, Any

import numpy as np

from ..arrays import Array
from ..errors import ClusterError, MlsisError
from ..usercode.shipping import Cargo, Shipment
from .solving import Job, Solved, solve

# The pipes to the worker move aside first, as the model must be free to read and print.
_START = f"""
import os, pickle, sys
requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:] = pickle.load(requests)
from {__name__} import serve
serve(requests, answers)
"""


class Guards:
    """A worker's guard processes for one model: one for each thread that is solving."""

    def __init__(self, shipment: Shipment) -> None:
        self._shipment = shipment
        self._idle: list[subprocess.Popen[bytes]] = []
        weakref.finalize(self, _dismiss, self._idle)

    def run(self, job: Job, level: int, u: Array) -> Solved:
        starts = 0
        while starts < 3:
            try:
                guard, greetings = self._idle.pop(), []
            except IndexError:
                guard = subprocess.Popen(
                    [sys.executable, "-c", _START], stdin=subprocess.PIPE, stdout=subprocess.PIPE
                )
                greetings, starts = [sys.path, self._shipment], starts + 1
            assert guard.stdin and guard.stdout
            try:
                for message in [*greetings, (job, level, u)]:
                    _send(guard.stdin, message)
                answer = pickle.load(guard.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                _dismiss([guard])
                continue
            self._idle.append(guard)
            if isinstance(answer, MlsisError):
                raise answer
            return answer
        raise ClusterError(
            f"the process that loads the model on a worker keeps ending {_ending(guard.returncode)}"
        )


def _dismiss(guards: list[subprocess.Popen[bytes]]) -> None:
    for guard in guards:
        with suppress(OSError), guard:
            guard.kill()


def _send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    """The guard's main loop. It ends when the worker does."""
    child = _Child(pickle.load(requests), [requests, answers])
    with suppress(EOFError, BrokenPipeError):
        while True:
            try:
                _send(answers, child.run(*pickle.load(requests)))
            except MlsisError as error:
                _send(answers, error)
    child.stop()


class _Crash(Exception):
    pass


class _Child:
    """The process that solves, started again after each crash."""

    def __init__(self, shipment: Shipment, private: list[IO[bytes]]) -> None:
        self._shipment = shipment
        self._private = private
        self._cargo = Cargo(shipment)
        self._process: Any = None

    def run(self, job: Job, level: int, u: Array) -> Solved:
        with suppress(_Crash):
            return self._call(job, level, u)
        values, failures, seconds = np.full(len(u), np.nan), {}, []
        for row in range(len(u)):
            try:
                solved = self._call(solve, level, u[row : row + 1])
            except _Crash as crash:
                failures[row] = f"the solve crashed its process, which ended {crash}"
                continue
            values[row] = solved.values[0]
            if solved.failures:
                failures[row] = solved.failures[0]
            seconds.append(solved.seconds)
            # The other job is to time one solve, and two are enough for that.
            if job is not solve and len(seconds) == 2:
                return Solved(values, failures, min(seconds))
        return Solved(values, failures, sum(seconds))

    def _call(self, job: Job, level: int, u: Array) -> Solved:
        if self._process is None:
            self._start()
        try:
            self._pipe.send((job, level, u))
            answer = self._pipe.recv()
        except (EOFError, OSError):
            raise _Crash(_ending(self.stop())) from None
        if isinstance(answer, MlsisError):
            raise answer
        return answer

    def _start(self) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        if sys.platform == "linux":
            how, arguments = "fork", (theirs, self._cargo.problem(), [self._pipe, *self._private])
        else:
            how, arguments = "spawn", (theirs, self._shipment, [])
        context: Any = multiprocessing.get_context(how)
        self._process = context.Process(target=_work, args=arguments)
        self._process.start()
        theirs.close()

    def stop(self) -> int:
        process, self._process = self._process, None
        if process is None:
            return 0
        self._pipe.close()
        process.join(5)
        process.kill()
        process.join()
        return process.exitcode


def _work(pipe: Connection, model: Any, inherited: list[Any]) -> None:
    # While a copy of these is open, the other end cannot see that the guard has died.
    for stream in inherited:
        stream.close()
    problem = Cargo(model).problem() if isinstance(model, Shipment) else model
    with suppress(EOFError, OSError):
        while True:
            job, level, u = pipe.recv()
            try:
                pipe.send(job(problem, level, u))
            except MlsisError as error:
                pipe.send(error)


def _ending(code: int) -> str:
    if code >= 0:
        return f"with exit code {code}"
    return f"by signal {-code} ({signal.strsignal(-code)})"
