"""The plain arguments of `estimate`, checked. A cluster need not be started to refuse them."""

import math
from dataclasses import dataclass

from .. import checks
from .failures import STAND_INS


@dataclass(frozen=True)
class Settings:
    seed: int | None
    max_cost: float | None
    on_failure: str
    repeats: int


def checked_settings(
    seed: object = None, max_cost: object = None, on_failure: object = "raise", repeats: object = 1
) -> Settings:
    unbounded = max_cost is None or (isinstance(max_cost, float) and max_cost == math.inf)
    return Settings(
        None if seed is None else checks.whole("seed", seed, low=0, high=2**128),
        None if unbounded else checks.number("max_cost", max_cost, above=0),
        checks.choice("on_failure", on_failure, STAND_INS),
        checks.whole("repeats", repeats, high=checks.MAX_REPEATS),
    )
