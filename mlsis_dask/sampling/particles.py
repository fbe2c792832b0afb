"""A population of points, with all that is known of g at them."""

from dataclasses import dataclass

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

    def families(self, coordinate: int = 0) -> tuple[Indices, Indices]:
        """The first row of each set of copies, and the set that each row is in.

        Every move redraws all coordinates from a continuous law, so one coordinate tells copies.
        """
        _, first, family = np.unique(
            self.points[:, coordinate], return_index=True, return_inverse=True
        )
        return first, family

    def widen(self, dim: int, rng: np.random.Generator) -> "Particles":
        """Add standard normal coordinates up to `dim`, for a level that reads more of them."""
        missing = dim - self.points.shape[1]
        if not missing:
            return self
        extra = rng.standard_normal((len(self), missing))
        return Particles(np.hstack([self.points, extra]), self.values)
