"""Solving in a child process, for a model that has crashed a worker.

Dask tells only that some task on a worker was running each time it died, and each death costs a
restart or a job in the queue. In a child, a crash costs a fork, and shows which point caused it.

The worker starts a fresh interpreter, the supervisor. That loads the model and never solves, so
it has no threads and is safe to fork. Its child does the solving.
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

from ..arrays import Array
from ..definition.outputs import Solved, failed_solve, joined
from ..errors import ClusterError, MlsisError
from ..usercode.shipping import PackedProblem, Unpacker
from .solving import BatchFunction, solve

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


class IsolatedSolver:
    """A worker's supervisor processes for one model: one for each thread that is solving."""

    def __init__(self, packed: PackedProblem) -> None:
        self._packed = packed
        self._idle: list[subprocess.Popen[bytes]] = []
        weakref.finalize(self, _kill, self._idle)

    def run(self, function: BatchFunction, level: int, u: Array) -> Solved:
        starts = 0
        # A supervisor may be killed from outside. If three new ones end, loading the model is why.
        while starts < 3:
            try:
                supervisor, setup = self._idle.pop(), []
            except IndexError:
                supervisor = subprocess.Popen(
                    [sys.executable, "-c", _START], stdin=subprocess.PIPE, stdout=subprocess.PIPE
                )
                setup, starts = [sys.path, self._packed], starts + 1
            assert supervisor.stdin and supervisor.stdout
            try:
                for message in [*setup, (function, level, u)]:
                    _send(supervisor.stdin, message)
                answer = pickle.load(supervisor.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                _kill([supervisor])
                continue
            self._idle.append(supervisor)
            if isinstance(answer, MlsisError):
                raise answer
            return answer
        ending = _ending(supervisor.returncode)
        raise ClusterError(f"the process that loads the model on a worker keeps ending {ending}")


def _kill(supervisors: list[subprocess.Popen[bytes]]) -> None:
    for supervisor in supervisors:
        with suppress(OSError), supervisor:
            supervisor.kill()


def _send(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def serve(requests: IO[bytes], answers: IO[bytes]) -> None:
    """The supervisor's main loop. It ends when the worker does."""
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

    def __init__(self, packed: PackedProblem, private: list[IO[bytes]]) -> None:
        self._packed = packed
        self._private = private
        self._unpacker = Unpacker(packed)
        self._process: Any = None

    def run(self, function: BatchFunction, level: int, u: Array) -> Solved:
        with suppress(_Crash):
            return self._call(function, level, u)
        # A function other than `solve` with several points times a level.
        timing = function is not solve and len(u) > 1
        batches, seconds = [], []
        for row in range(len(u)):
            try:
                solved = self._call(solve if timing else function, level, u[row : row + 1])
            except _Crash as crash:
                batches.append(failed_solve(f"the solve crashed its process, which ended {crash}"))
                continue
            batches.append(solved)
            seconds.append(solved.seconds)
            if timing and len(seconds) == 2:  # One warm-up and one solve are enough.
                break
        whole = joined(batches, f"the solver of level {level}")
        return whole._replace(seconds=min(seconds, default=0.0)) if timing else whole

    def _call(self, function: BatchFunction, level: int, u: Array) -> Solved:
        if self._process is None:
            self._start()
        try:
            self._pipe.send((function, level, u))
            answer = self._pipe.recv()
        except (EOFError, OSError):
            raise _Crash(_ending(self.stop())) from None
        if isinstance(answer, MlsisError):
            raise answer
        return answer

    def _start(self) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        if sys.platform == "linux":
            how, arguments = (
                "fork",
                (theirs, self._unpacker.problem(), [self._pipe, *self._private]),
            )
        else:
            how, arguments = "spawn", (theirs, self._packed, [])
        context: Any = multiprocessing.get_context(how)
        self._process = context.Process(target=_work, args=arguments)
        self._process.start()
        theirs.close()

    def stop(self) -> int:
        process, self._process = self._process, None
        if process is None:
            return 0
        self._pipe.close()
        process.join(5)  # It ends by itself when the pipe closes, unless the model hangs.
        process.kill()
        process.join()
        return process.exitcode


def _work(pipe: Connection, model: Any, inherited: list[Any]) -> None:
    # While a copy of these is open, the other end cannot see that the supervisor has died.
    for stream in inherited:
        stream.close()
    problem = Unpacker(model).problem() if isinstance(model, PackedProblem) else model
    with suppress(EOFError, OSError):
        while True:
            function, level, u = pipe.recv()
            try:
                pipe.send(function(problem, level, u))
            except MlsisError as error:
                pipe.send(error)


def _ending(code: int) -> str:
    if code >= 0:
        return f"with exit code {code}"
    return f"by signal {-code} ({signal.strsignal(-code)})"
