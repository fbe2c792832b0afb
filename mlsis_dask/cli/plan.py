"""What a command is to run: a target, with the flags laid over what the target says itself."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..checks import suggestion, whole
from ..errors import InputError
from ..estimators.seam import Method
from ..problem.problem import Problem
from .messages import say
from .methods import build_method, method_name
from .options import ClusterFlags, MethodFlags, RunFlags

if TYPE_CHECKING:
    from distributed import Client

BUILT_IN = ("diffusion-1d", "flow-cell-2d")


@dataclass(frozen=True)
class Plan:
    problem: Problem
    method: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    """Of the method."""
    options: dict[str, Any] = field(default_factory=dict)
    """Keywords of `estimate`."""
    cluster: ClusterFlags = field(default_factory=ClusterFlags)

    def overridden(
        self, method: MethodFlags | None, options: RunFlags | None, cluster: ClusterFlags | None
    ) -> "Plan":
        settings = method.given() if method else {}
        name = method_name(settings.pop("method")) if "method" in settings else self.method
        if name is None and "samples" in settings and "cov" not in settings:
            name = "mlsis"
            say("--samples without --method runs mlsis, as auto chooses its own sample counts.")
        if name == self.method:
            settings = self.settings | settings
        elif self.settings:
            say(f"--method {name} replaces the study's {self.method}, with all its settings.")
        places = [f"--{flag}" for flag in (cluster.given() if cluster else {})]
        if len(places) > 1:
            raise InputError(f"{' and '.join(places)} each say where to solve: give only one")
        return replace(
            self,
            method=name,
            settings=settings,
            options=self.options | (options.given() if options else {}),
            cluster=cluster if cluster and places else self.cluster,
        )

    def estimator(self) -> Method:
        return build_method(
            self.method or "auto", self.settings, lambda key: "--" + key.replace("_", "-")
        )

    def client(self) -> "AbstractContextManager[Client | None]":
        where = self.cluster
        if where.workers is not None and whole("workers", where.workers, low=0) == 0:
            return nullcontext()
        from ..runtime.clusters import local_cluster, running_cluster

        needs = [level.resources for level in self.problem.levels]
        if where.scheduler is not None:
            return running_cluster(where.scheduler)
        return local_cluster(where.workers, needs=needs)


def open_plan(target: str) -> Plan:
    if (name := target.lower().replace("_", "-")) in BUILT_IN:
        return Plan(getattr(import_module("mlsis_dask.problems"), name.replace("-", "_"))())
    if ".py:" in target or target.endswith(".py"):
        return Plan(_python_problem(target))
    raise InputError(
        f"unknown target {target!r}. "
        + suggestion(target, [*BUILT_IN, "model.py:problem", "study.toml"])
    )


def _python_problem(target: str) -> Problem:
    from ..runtime.loading import load_file

    file, name = (target, "problem") if target.endswith(".py") else target.rsplit(":", 1)
    found = vars(load_file(Path(file)))
    problems = [key for key, value in found.items() if isinstance(value, Problem)]
    if name not in problems:
        raise InputError(f"{file} defines no Problem named {name!r}")
    return found[name]
