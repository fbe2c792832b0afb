"""The options of a run, checked once. A cluster need not be started to refuse them."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from .. import checks
from ..errors import InputError
from ..estimators.interface import Method
from ..results.progress import Progress
from .failures import STAND_INS


@dataclass(frozen=True)
class Settings:
    """The arguments of `estimate` but for the problem. Only `checked_settings` makes them."""

    method: Method
    seed: int | None = None
    client: object = None
    store: str | os.PathLike[str] | None = None
    max_cost: float | None = None
    on_failure: str = "raise"
    progress: bool | Callable[[Progress], None] | None = None
    repeats: int = 1

    def recorded(self) -> dict[str, Any]:
        """Those that shape an estimate, beside the method and the seed."""
        return {"max_cost": self.max_cost, "on_failure": self.on_failure, "repeats": self.repeats}


def checked_settings(**options: Any) -> Settings:
    """`client` and `store` are checked when they are opened."""
    names = [field.name for field in fields(Settings)]
    for name in options:
        if name not in names:
            raise InputError(f"unknown option {name!r}. {checks.suggestion(name, names)}")
    given = Settings(_checked_method(options.pop("method", None)), **options)
    seed, max_cost, progress = given.seed, given.max_cost, given.progress
    unbounded = max_cost is None or (isinstance(max_cost, float) and max_cost == math.inf)
    settings = replace(
        given,
        seed=None if seed is None else checks.whole("seed", seed, low=0, high=2**128),
        max_cost=None if unbounded else checks.number("max_cost", max_cost, above=0),
        on_failure=checks.choice("on_failure", given.on_failure, STAND_INS),
        repeats=checks.whole("repeats", given.repeats, high=checks.MAX_REPEATS),
    )
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(f"progress must be True, False or a function, not {progress!r}")
    if settings.repeats > 1 and not settings.method.is_random:
        name = type(settings.method).__name__
        raise InputError(f"repeats must be 1 for {name}, which gives the same answer each time")
    return settings


def _checked_method(method: object) -> Method:
    if method is None:
        from ..estimators.auto import Auto

        return Auto()
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an instance: write {method.__name__}(), with brackets")
    if not isinstance(method, Method):
        raise InputError(
            "method must be one of Auto(), MLSIS(), SIS(), MLSuS(), SuS(), MonteCarlo(samples), "
            f"FORM() and SORM(), not {method!r:.80}"
        )
    return method
