"""A random scalar input's law in words, for tables of the inputs."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from .intermittent import Sometimes

_USUAL = {
    "norm": "normal",
    "lognorm": "lognormal",
    "gumbel_r": "gumbel",
    "weibull_min": "weibull",
    "gamma": "gamma",
    "uniform": "uniform",
}
"""The families that a mean and a standard deviation fix, so that no parameter needs showing."""
_MOST_LISTED = 3


class Described:
    """An input that has words of its own."""

    def _in_words(self) -> str:
        raise NotImplementedError


def in_words(given: Any) -> str:
    if isinstance(given, Described):
        return given._in_words()
    if isinstance(given, Real):
        return f"{float(given):g}"
    if isinstance(given, Sometimes):
        return f"{in_words(given.distribution)} with chance {given.chance:g}, else 0"
    generator = getattr(given, "dist", given)
    if hasattr(generator, "xk"):
        return f"one of {len(generator.xk)} values"
    if not hasattr(generator, "numargs"):
        return " ".join(str(given).split())
    arguments, keywords = getattr(given, "args", ()), getattr(given, "kwds", {})
    name = generator.name if generator.name != "Distribution" else type(generator).__name__
    if name in _USUAL:
        shapes, loc, _ = generator._parse_args(*arguments, **keywords)
        return _USUAL[name] + (f" from {loc:g}" if shapes and loc else "")
    parameters = [*map(_short, arguments), *(f"{k}={_short(v)}" for k, v in keywords.items())]
    return f"{name}({', '.join(parameters)})" if parameters else name


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c". Of a long list, the first few and the number of the others."""
    if len(words) > _MOST_LISTED:
        words = [*words[:_MOST_LISTED], f"{len(words) - _MOST_LISTED} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _short(parameter: Any) -> str:
    return "..." if np.ndim(parameter) else f"{float(parameter):g}"
