"""Putting margins of different units on one scale, so that none hides another from a method.

Each margin is divided by its typical size: the median of its absolute value over the run's first
solves. It is then about 1 at ordinary inputs and 0 at failure. Its standard deviation would not do:
that is 0 for a constant margin, follows how widely the first points are spread, and is far too
small for a margin with a heavy tail, which it would hide.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..definition.split import SplitLevel

FIRST_SOLVES = 128
"""They give a median to a few percent, and a first wave is never cut shorter than this."""
_BITS = 8
"""Scales are rounded to these, so that the last bits of a solver's outputs do not change them."""


class Scales:
    """One run's scales. They are set once, and levels share them so that their g stay alike."""

    def __init__(self, splits: Sequence[SplitLevel], *, wanted: bool) -> None:
        self._counts = [len(split.limits.leaves) for split in splits]
        self._unscaled = [not wanted or split.output is not None for split in splits]
        self._scales: dict[int, list[Array]] = {}
        """By the number of a level's leaves. The entries of each lead with the nearest one's."""

    def are_set(self, level: int) -> bool:
        return self._unscaled[level] or self._counts[level] in self._scales

    def identity(self, level: int) -> object:
        return None if self._unscaled[level] else self._scales[self._counts[level]]

    def set_from(self, level: int, margins: Sequence[Array]) -> None:
        """Unless they are set, take them from these margins of solves that succeeded."""
        if self.are_set(level) or not len(margins[0]):
            return
        first = [x[:FIRST_SOLVES] for x in margins]
        sizes = [np.array([_typical_size(entry) for entry in x.T]) for x in first]
        with np.errstate(over="ignore"):
            least = [(x / size).min(axis=0) for x, size in zip(first, sizes, strict=True)]
        nearest = [size[low.argmin()] for size, low in zip(sizes, least, strict=True)]
        unit = 1.0
        # A lone margin keeps its unit. So does g where other levels are built in another way.
        if sum(map(len, sizes)) == 1 or len(set(self._counts)) > 1:
            unit = nearest[int(np.argmin([low.min() for low in least]))]
        pairs = zip(nearest, sizes, strict=True)
        self._scales[self._counts[level]] = [np.append(*pair) / unit for pair in pairs]

    def applied(self, level: int, margins: list[Array]) -> list[Array]:
        if self._unscaled[level]:
            return margins
        scaled = []
        for x, scales in zip(margins, self._scales[self._counts[level]], strict=True):
            # A vector of another length has other entries, and only its nearest one is comparable.
            with np.errstate(over="ignore", under="ignore"):
                y = x / (scales[1:] if x.shape[1] == len(scales) - 1 else scales[0])
            # A margin that underflows to 0 would count as a failure.
            scaled.append(y if y.all() else np.where(y == 0, x, y))
        return scaled


def _typical_size(margin: Array) -> float:
    sizes = np.abs(margin[np.isfinite(margin) & (margin != 0)])
    if not len(sizes):
        return 1.0
    mantissa, exponent = np.frexp(np.median(np.clip(sizes, 1e-150, 1e150)))
    return float(np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS))
