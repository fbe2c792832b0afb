"""Checks of users' arguments, and the limits on their size."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral, Real

from .errors import InputError

MAX_DIMENSION = 100_000
MAX_SAMPLES = 10_000_000
"""Samples that a method holds at once."""
MAX_NUMBERS = 500_000_000
"""Samples times dimension held at once: 4 GB."""
MAX_STREAMED_SAMPLES = 10**12
MAX_REPEATS = 10_000
MAX_FILE_BYTES = 64 * 2**20


def whole(name: str, value: object, low: int = 1, high: float = math.inf) -> int:
    """`value` as an int in [low, high]. A float that is whole, such as 1e6, counts."""
    if isinstance(value, bool) or not (
        isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    ):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    count = int(value)
    if count < low:
        raise InputError(f"{name} must be at least {low}, not {count}")
    if count > high:
        raise InputError(f"{name} is {count:,}, above the limit of {high:,}")
    return count


def number(name: str, value: object, above: float = -math.inf, below: float = math.inf) -> float:
    """`value` as a finite float strictly between `above` and `below`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not float(value) > above:
        raise InputError(f"{name} must be greater than {above:g}, not {value}")
    if not float(value) < below:
        raise InputError(f"{name} must be less than {below:g}, not {value}")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return value


def suggestion(word: object, known: Collection[str]) -> str:
    """A sentence that offers the nearest of the `known` words, or else lists them."""
    by_lower = {option.lower(): option for option in known}
    near = get_close_matches(str(word).lower(), by_lower, n=1)
    listed = f"Choose from: {', '.join(known)}."
    return f"Did you mean {by_lower[near[0]]!r}? {listed}" if near else listed


def choice(name: str, value: object, known: Collection[str]) -> str:
    """The one of `known` that `value` spells, in any letter case."""
    for option in known:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise InputError(f"unknown {name} {value!r}. {suggestion(value, known)}")


@contextmanager
def at(where: object) -> Iterator[None]:
    """Say where in the user's arguments or files an error comes from."""
    try:
        yield
    except (InputError, OverflowError) as error:
        raise InputError(f"{where}: {error}") from None
