"""The runs of one study, on one cluster and one store, so that they share their solves."""

import logging
import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ..api import Driver, open_driver
from ..display.messages import say
from ..estimators.interface import Method
from ..results.groups import as_json
from ..results.result import Result
from ..results.studies import figure, points_group
from ..runtime.settings import Settings
from ..runtime.varied import with_value
from .family import Family, Sharing

logger = logging.getLogger("mlsis_dask")


@dataclass(frozen=True)
class Point:
    """A run at one value."""

    value: float
    result: Result
    cost: float
    """That of the solves which the store did not have."""

    def facts(self) -> dict[str, Any]:
        result, answered = self.result, self.result.converged
        lower, upper = result.interval() if answered else (math.nan, math.nan)
        return {
            "value": self.value,
            "probability": result.probability if answered else math.nan,
            "lower": lower,
            "upper": upper,
            "beta": result.beta if answered else math.nan,
            "cov": result.cov if answered else math.inf,
            "cost": self.cost,
            "converged": answered,
            "reason": result.reason,
            "warnings": "\n".join(result.warnings),
        }


@dataclass
class Runner:
    family: Family
    driver: Driver
    keeps: bool
    """Whether the store is the user's. Otherwise it is deleted when the study ends."""
    sharing: Sharing

    def run(
        self, value: float, method: Method, max_cost: float | None, *, rough: bool = False
    ) -> Point:
        # The problem is made only now, in case making it sets a global or writes a file.
        problem = with_value(self.family(value), self.sharing.hidden, self.family.name, value)
        driver, label = self.driver, self.family.label(value)
        if driver.settings.progress is True:
            say(label)
        if driver.store and not self.sharing.shared:
            # Each run would report that the solver differs from the latest, which is known.
            driver.store.remember(tables=[])
        settings = replace(driver.settings, method=method, max_cost=max_cost)
        with self.family.naming(value):
            result = replace(driver, settings=settings).run(problem, rough=rough, label=label)
        return Point(value, result, _new_cost(result))

    def with_study(self, kind: str, point: Point, study: Mapping[str, Any]) -> Result:
        """The point's result with the study in it."""
        head = {"kind": kind, "name": self.family.name, "at": point.value, "seed": self.driver.seed}
        facts = as_json(head | dict(study))
        return Result(
            point.result._facts | {"study": facts},
            lambda: point.result._contents()[1] | {"study": points_group(facts)},
        )

    def keep(self, result: Result) -> int:
        """Store a result, and give its number; 0 if the user has given no store."""
        return self.driver.keep(result) if self.keeps else 0

    def show(self, result: Result) -> None:
        """Put the answer of the whole sweep or design on the dashboard, if there is one."""
        if self.driver.client is not None:
            from ..display.dashboard import show_study

            show_study(self.driver.client, result)

    def warnings_of(self, points: Sequence[Point]) -> list[str]:
        """The study's own, and then each warning of these runs once, with its values."""
        where: dict[str, list[str]] = {}
        for point in points:
            for warning in point.result.warnings:
                where.setdefault(warning, []).append(figure(point.value))
        of_runs = [f"At {self.family.name} = {', '.join(at)}: {x}" for x, at in where.items()]
        return self.sharing.warnings + of_runs


@contextmanager
def open_runner(family: Family, values: Iterable[float], settings: Settings) -> Iterator[Runner]:
    """The problem is tried out at the `values` before a cluster or a store is opened."""
    sharing, keeps = family.examine(values), settings.store is not None
    for warning in sharing.warnings:
        logger.warning("%s", warning)
    with ExitStack() as stack:
        if not keeps:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="mlsis-study-"))
            settings = replace(settings, store=folder)
        yield Runner(family, stack.enter_context(open_driver(settings)), keeps, sharing)


def _new_cost(result: Result) -> float:
    new = [n - hits for n, hits in zip(result.evaluations, result.cache_hits, strict=True)]
    if not any(result.cache_hits):
        return result.cost
    if not any(new[:-1]):
        return float(new[-1])
    _, costs = result._contents()[1]["levels"].variables["unit_cost"]
    return math.fsum(n * cost for n, cost in zip(new, costs, strict=True) if n)
