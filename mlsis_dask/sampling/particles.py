"""A population of points, with all that is known of g at them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Particles:
    points: Array
    """(N, n), standard normal space."""
    values: Array
    """(N, levels), NaN where a level has not been evaluated."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Particles":
        return Particles(self.points[rows], self.values[rows])

    @cached_property
    def families(self) -> tuple[Indices, Indices]:
        """Sets of copies, which may differ in coordinates that `widen` has added since."""
        return self.copies(1)

    def copies(self, dim: int) -> tuple[Indices, Indices]:
        """The first row of each set that is equal in `dim` coordinates, and each row's set.

        Coordinates come from a continuous law, and a move redraws all, so the last one tells.
        """
        _, first, which = np.unique(self.points[:, dim - 1], return_index=True, return_inverse=True)
        return first, which

    def widen(self, dim: int, rng: np.random.Generator) -> "Particles":
        """Add standard normal coordinates up to `dim`, for a level that reads more of them."""
        missing = dim - self.points.shape[1]
        if not missing:
            return self
        extra = rng.standard_normal((len(self), missing))
        return Particles(np.hstack([self.points, extra]), self.values)
