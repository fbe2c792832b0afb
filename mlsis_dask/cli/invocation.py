"""What a command is to run: a problem, a method and a cluster, with the flags laid over them."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ..checks import whole
from ..definition.problem import Problem
from ..display.messages import say
from ..errors import InputError
from ..runtime.settings import Settings, checked_settings
from .methods import build_method, method_name
from .options import ClusterFlags, MethodFlags, RunFlags

if TYPE_CHECKING:
    from distributed import Client

MAX_LOCAL_WORKERS = 1024  # More processes than any machine has cores are a typing error.


@dataclass(frozen=True)
class Invocation:
    problem: Problem
    method: str | None = None
    method_settings: dict[str, Any] = field(default_factory=dict)
    """By their names in Python."""
    options: dict[str, Any] = field(default_factory=dict)
    """Keywords of `estimate`."""
    cluster: ClusterFlags = field(default_factory=ClusterFlags)

    def overridden(
        self, method: MethodFlags | None, options: RunFlags | None, cluster: ClusterFlags | None
    ) -> "Invocation":
        settings = method.given() if method else {}
        name = method_name(settings.pop("method")) if "method" in settings else self.method
        if name is None and "samples" in settings and "cov" not in settings:
            name = "mlsis"
            say("--samples without --method runs mlsis, as auto chooses its own sample counts.")
        if name == self.method:
            settings = self.method_settings | settings
        elif self.method_settings:
            say(f"--method {name} replaces the study's {self.method}, with all its settings.")
        places = [f"--{flag}" for flag in (cluster.given() if cluster else {})]
        if len(places) > 1:
            raise InputError(f"{' and '.join(places)} each say where to solve: give only one")
        return replace(
            self,
            method=name,
            method_settings=settings,
            options=self.options | (options.given() if options else {}),
            cluster=cluster if cluster and places else self.cluster,
        )

    @cached_property
    def settings(self) -> Settings:
        """Those of a run, but for the client."""
        name, given = self.method or "auto", self.method_settings
        method = build_method(name, given, lambda key: "--" + key.replace("_", "-"))
        return checked_settings(method=method, **self.options)

    def validate(self) -> None:
        """Refuse what can be refused before a cluster starts."""
        if self.settings.store is not None:
            from ..store.root import check_writable

            check_writable(self.settings.store)
        if self.cluster.workers is not None:
            whole("workers", self.cluster.workers, low=0, high=MAX_LOCAL_WORKERS)

    def client(self) -> "AbstractContextManager[Client | None]":
        where = self.cluster
        if where.workers == 0:
            return nullcontext()
        from ..clusters.local import local_cluster, running_cluster

        if where.scheduler is not None:
            return running_cluster(where.scheduler)
        if where.cluster is not None:
            from ..clusters.job_queue import queue_cluster

            return queue_cluster(where.cluster, needs=self._resources)
        return local_cluster(where.workers, needs=self._resources)

    def workers(self) -> int | None:
        """The most workers that `client` would give; None if only the scheduler knows."""
        where = self.cluster
        if where.scheduler is not None:
            return None
        if where.cluster is not None:
            from ..clusters.job_settings import configured

            with configured(where.cluster, self._resources) as jobs:
                return jobs.scaling.most_jobs * jobs.scaling.processes
        if where.workers is None:
            from ..clusters.local import default_workers

            return default_workers(self._resources)
        return max(1, int(where.workers))

    def job_script(self) -> str:
        if self.cluster.cluster is None:
            raise InputError("--dry-run prints the job script of a queue, so it needs --cluster")
        from ..clusters.job_queue import job_script

        return job_script(self.cluster.cluster, needs=self._resources)

    @property
    def _resources(self) -> list[Mapping[str, float] | None]:
        return [level.resources for level in self.problem.levels]
