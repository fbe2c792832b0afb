"""What runs on a worker."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

from distributed import WorkerPlugin, get_worker

from ..arrays import Array
from ..definition.outputs import Solved
from ..errors import MlsisError
from ..usercode.shipping import PackedProblem, Unpacker
from .dask_internals import worker_plugin
from .isolation import IsolatedSolver
from .solving import BatchFunction

KEPT_MODELS = 4
"""A worker keeps this many loaded: enough for studies that take turns, in bounded memory."""
UNCOMPILED_SECONDS = 0.05
"""A first solve that is this quick has compiled nothing."""


@dataclass
class ProblemPlugin(WorkerPlugin):
    """Carries a large model to each worker once, also to those that start later."""

    packed: PackedProblem


class Reply(NamedTuple):
    solved: Solved
    typical: bool
    """Whether the time is free of compiling, and so tells of later solves."""
    worker: str
    """Its address."""


@dataclass(frozen=True)
class Task:
    """A batch's work, without its points.

    It is a callable object because Dask searches a task's arguments for keys and futures.
    """

    function: BatchFunction
    level: int
    model: PackedProblem | str
    """A small model itself, or the name of the plugin that has a large one."""
    isolated: bool

    def __call__(self, u: Array) -> Reply | MlsisError:
        packed: Any = self.model
        if isinstance(packed, str):
            packed = worker_plugin(packed).packed
        try:
            loaded = _load(packed)
            warm = self.level in loaded.warm
            if self.isolated:
                solved = loaded.isolated.run(self.function, self.level, u)
            else:
                solved = self.function(loaded.unpacker.problem(), self.level, u)
        except MlsisError as error:
            # If the error were raised here, the worker would log a traceback as well.
            return _with_worker(error)
        loaded.warm.add(self.level)
        return Reply(solved, warm or solved.seconds < UNCOMPILED_SECONDS, get_worker().address)


def _with_worker(error: MlsisError) -> MlsisError:
    worker = get_worker()
    named = "" if worker.name == worker.address else f", named {worker.name}"
    error.args = (f"{error}\nThe worker is {worker.address}{named}.",)
    return error


class _LoadedProblem:
    """A model as this worker process holds it."""

    def __init__(self, packed: PackedProblem) -> None:
        self.unpacker = Unpacker(packed)
        self.isolated = IsolatedSolver(packed)
        self.warm: set[int] = set()


_loaded: dict[str, _LoadedProblem] = {}
"""By token, the most recently used last."""
_lock = threading.Lock()


def _load(packed: PackedProblem) -> _LoadedProblem:
    with _lock:
        loaded = _loaded.pop(packed.token, None) or _LoadedProblem(packed)
        _loaded[packed.token] = loaded
        if len(_loaded) > KEPT_MODELS:
            del _loaded[next(iter(_loaded))]
        return loaded
