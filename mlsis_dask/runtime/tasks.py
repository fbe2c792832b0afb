"""What runs on a worker."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from distributed import WorkerPlugin, get_worker

from ..arrays import Array
from ..errors import MlsisError
from .guard import Guards
from .shipping import Shipment, unpack
from .solving import Job, Solved

if TYPE_CHECKING:
    from ..problem.problem import Problem

KEPT_MODELS = 4


@dataclass
class Depot(WorkerPlugin):
    """Carries a large model to each worker once, also to those that start later."""

    shipment: Shipment


class Reply(NamedTuple):
    solved: Solved
    warm: bool
    """Whether this process had solved the level before, so that no compiling is in the time."""


@dataclass(frozen=True)
class Task:
    """A batch's work, without its points. Dask looks into arguments, but not into a callable."""

    job: Job
    level: int
    model: Shipment | str
    """A small model itself, or the name of the depot that has a large one."""
    guarded: bool

    def __call__(self, u: Array) -> Reply | MlsisError:
        model = self.model
        shipment = get_worker().plugins[model].shipment if isinstance(model, str) else model  # type: ignore[attr-defined]
        try:
            resident = _resident(shipment)
            warm = self.level in resident.warm
            if self.guarded:
                solved = resident.guards.run(self.job, self.level, u)
            else:
                solved = self.job(resident.problem(), self.level, u)
        except MlsisError as error:
            # Returned rather than raised, or the worker would log a traceback as well.
            return error
        resident.warm.add(self.level)
        return Reply(solved, warm)


@dataclass
class _Resident:
    """A model as this worker process holds it."""

    shipment: Shipment
    warm: set[int] = field(default_factory=set)
    _problem: "Problem | None" = None

    def problem(self) -> "Problem":
        with _lock:
            self._problem = self._problem or unpack(self.shipment)
        return self._problem

    @cached_property
    def guards(self) -> Guards:
        return Guards(self.shipment)


_residents: OrderedDict[str, _Resident] = OrderedDict()
_lock = threading.Lock()


def _resident(shipment: Shipment) -> _Resident:
    with _lock:
        resident = _residents.setdefault(shipment.token, _Resident(shipment))
        _residents.move_to_end(shipment.token)
        if len(_residents) > KEPT_MODELS:
            _residents.popitem(last=False)
        return resident
