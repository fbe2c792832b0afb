"""What all parts of one run of `Auto` share."""

import math
from dataclasses import dataclass

import numpy as np

from ..interface import Model, Report


@dataclass(frozen=True)
class Context:
    model: Model
    rng: np.random.Generator
    report: Report
    cov: float
    scouts: int
    surrogate: bool = False
    batch: int = 8

    def in_batches(self, count: float) -> int:
        """The fewest whole batches that nearly reach `count`."""
        return self.batch * max(1, math.ceil(count / self.batch - 0.4))
