"""What runs on a worker."""

import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

from distributed import WorkerPlugin, get_worker

from ..arrays import Array
from ..errors import MlsisError
from ..usercode.shipping import Cargo, Shipment
from .guard import Guards
from .solving import Job, Solved

KEPT_MODELS = 4
UNCOMPILED_SECONDS = 0.05
"""A first solve that is this quick has compiled nothing."""


@dataclass
class Depot(WorkerPlugin):
    """Carries a large model to each worker once, also to those that start later."""

    shipment: Shipment


class Reply(NamedTuple):
    solved: Solved
    typical: bool
    """Whether the time is free of compiling, and so tells of later solves."""


@dataclass(frozen=True)
class Task:
    """A batch's work, without its points. Dask looks into arguments, but not into a callable."""

    job: Job
    level: int
    model: Shipment | str
    """A small model itself, or the name of the depot that has a large one."""
    guarded: bool

    def __call__(self, u: Array) -> Reply | MlsisError:
        shipment: Any = self.model
        if isinstance(shipment, str):
            shipment = vars(get_worker().plugins[shipment])["shipment"]
        try:
            resident = _resident(shipment)
            warm = self.level in resident.warm
            if self.guarded:
                solved = resident.guards.run(self.job, self.level, u)
            else:
                solved = self.job(resident.cargo.problem(), self.level, u)
        except MlsisError as error:
            # Returned rather than raised, or the worker would log a traceback as well.
            return error
        resident.warm.add(self.level)
        return Reply(solved, warm or solved.seconds < UNCOMPILED_SECONDS)


class _Resident:
    """A model as this worker process holds it."""

    def __init__(self, shipment: Shipment) -> None:
        self.cargo = Cargo(shipment)
        self.guards = Guards(shipment)
        self.warm: set[int] = set()


_residents: dict[str, _Resident] = {}
"""By token, the most recently used last."""
_lock = threading.Lock()


def _resident(shipment: Shipment) -> _Resident:
    with _lock:
        resident = _residents.pop(shipment.token, None) or _Resident(shipment)
        _residents[shipment.token] = resident
        if len(_residents) > KEPT_MODELS:
            del _residents[next(iter(_residents))]
        return resident
