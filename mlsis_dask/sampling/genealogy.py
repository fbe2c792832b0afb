"""The variance of a product of particle averages, from one run.

The error of log P is a sum of small terms, one for each particle of each step. Two terms are
correlated when their particles share a chain, or descend from the same chain a few steps back. So
the terms are summed within each ancestor, and those sums are squared.

Looking back to the very first ancestors would be right for N → ∞, but few of them survive, and
with one left the result is 0. As in Olsson and Douc's fixed-lag estimator, only a limited number
of steps is traced. Every such lag is tried and the largest variance is kept, since each lag errs
low: a short one misses correlation, and a long one has too few ancestors to show it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array, Indices

_LAGS = 24  # Steps to trace back. Longer lags seldom have enough ancestors left.
_FEWEST_ANCESTORS = 3.0  # Fewer give a variance with under two degrees of freedom.


@dataclass
class _Generation:
    group: Indices
    """For each member of the generation after this one, its ancestor here."""
    sums: Array
    """For each chain, the terms of all its descendants so far."""
    ancestors: float
    """The effective number of chains that today's particles descend from."""


class Genealogy:
    def __init__(self, count: int) -> None:
        self._count = count
        self._generations = [_Generation(np.arange(count), np.zeros(count), count)]
        """Newest first. The newest groups the particles themselves."""
        self._totals = np.zeros((3, _LAGS))
        """By lag: the variance, the steps' own variances, and those over their freedom."""

    def branch(self, seeds: Indices, length: int) -> None:
        """The particles `seeds` each start a chain of `length` new ones."""
        parents = self._generations[0]
        parents.group = parents.group[seeds]
        chains = np.arange(self._count) // length
        self._generations.insert(0, _Generation(chains, np.zeros(len(seeds)), len(seeds)))
        shares: NDArray = np.full(len(seeds), 1 / len(seeds))
        for lag, generation in enumerate(self._generations[1:], start=1):
            shares = np.bincount(generation.group, shares, len(generation.sums))
            generation.ancestors = float(1 / (shares @ shares))
            # The margin keeps an exact count from being decided by rounding.
            if lag == _LAGS or generation.ancestors < _FEWEST_ANCESTORS - 1e-9:
                del self._generations[lag:]
                break

    def record(self, weights: Array, power: int = 1) -> None:
        """The estimate gains the factor mean(w)^power, where w normalised is `weights` (N,)."""
        self._totals, terms = self._with(weights, power)
        for generation, term in zip(self._generations, terms, strict=True):
            generation.sums += term

    def variance(self, weights: Array) -> tuple[float, float]:
        """The variance of log P, were mean(w) its last factor, and the degrees of freedom."""
        (variances, own, own_per_freedom), _ = self._with(weights, 1)
        if variances.max() <= 1e-24:
            return 0.0, np.inf
        # Longer lags than the first that holds most of the variance add only their noise.
        lag = np.argmax(variances >= 0.8 * variances.max())
        return float(variances.max()), float(own[lag] / own_per_freedom[lag])

    def ancestors(self) -> Indices:
        """(generations, N): the chain that each particle descends from, newest first."""
        labels = [self._generations[0].group]
        for generation in self._generations[1:]:
            labels.append(generation.group[labels[-1]])
        return np.array(labels)

    def _with(self, weights: Array, power: int) -> tuple[Array, list[Array]]:
        term: NDArray = power * (weights - 1 / len(weights))
        own = term @ term
        terms: list[NDArray] = []
        gains = []
        for generation in self._generations:
            term = np.bincount(generation.group, term, len(generation.sums))
            terms.append(term)
            gains.append(term.dot(term) + 2 * term.dot(generation.sums))
        # Lags beyond the oldest generation that is traced take its place.
        lags = np.minimum(np.arange(_LAGS), len(gains) - 1)
        freedom = np.maximum([g.ancestors - 1 for g in self._generations], 1.0)[lags]
        # Terms are centred on their own mean, which hides one ancestor's worth of variance.
        variances = np.array(gains)[lags] * (freedom + 1) / freedom
        return self._totals + np.array([variances, np.full(_LAGS, own), own / freedom]), terms
