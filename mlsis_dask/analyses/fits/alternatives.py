"""The other laws that a set of measurements allows, as tables over the best fit's values."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...arrays import Array, Indices
from ...inputs.measured.families import Parameters
from ...inputs.measured.fitting import Measurements

_NODES = 160
"""Over normal scores from about -6 to 12, linear interpolation is then good to 0.002 in a score."""
_SCORES = np.linspace(-37, 37, 741)
_STEPS = 1 / 1.324717957244746 ** np.array([1, 2])
"""Multiples of these, modulo 1, fill the unit square evenly. The base is the plastic number."""


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Laws drawn from each plausible family in equal numbers, with the parameters it allows."""

    measurements: Measurements
    family: Indices
    """(L,), each law's index among the plausible fits."""
    parameters: Array
    """(2, L)."""

    @classmethod
    def draw(cls, measured: Measurements, count: int, rng: np.random.Generator) -> "Alternatives":
        fits = measured.plausible
        family = np.arange(count) % len(fits)
        parameters = np.empty((2, count))
        for index, fit in enumerate(fits):
            own = family == index
            first, second = (0.5 + np.outer(_STEPS, np.arange(own.sum()))) % 1
            parameters[:, own] = measured.allowed(fit, first, second)
        # Shuffled, so that the laws of different inputs are paired at random.
        order = rng.permutation(count)
        return cls(measured, family[order], parameters[:, order])

    def tabulate(self, values: Array) -> "LawTable":
        """A table that spans these values of the best fit."""
        best = self.measurements.fits[0]
        known = best.family.quantile(best.parameters, _SCORES)
        ends = np.searchsorted(known, [values.min(), values.max()]) - [1, 0]
        low, high = _SCORES[ends.clip(0, len(known) - 1)]
        scores = np.linspace(low, high, _NODES)[:, None]
        nodes = best.family.quantile(best.parameters, scores)
        quantiles, densities = np.empty((2, _NODES, len(self.family)))
        for index, fit in enumerate(self.measurements.plausible):
            own = self.family == index
            parameters: Parameters = self.parameters[0, own], self.parameters[1, own]
            quantiles[:, own] = fit.family.quantile(parameters, scores)
            densities[:, own] = fit.family.logpdf(parameters, nodes)
        # Ratios below e^-700 are as good as 0, and a finite one can be interpolated.
        own_density = np.maximum(best.family.logpdf(best.parameters, nodes), -1e6)
        return LawTable(nodes[:, 0], quantiles, np.clip(densities - own_density, -700, 700))


@dataclass(frozen=True)
class LawTable:
    nodes: Array
    """(G,), rising values of the best fit."""
    quantiles: Array
    """(G, L), the value of equal rank under each other law."""
    log_ratios: Array
    """(G, L), each other law's density over the best fit's."""

    def interpolation(self, values: Array) -> sparse.csr_array:
        """The matrix (N, G) that takes a table from its nodes to these values.

        Where an input that is only sometimes there is 0, it is so under any law: its row is empty.
        """
        below = np.clip(np.searchsorted(self.nodes, values) - 1, 0, len(self.nodes) - 2)
        gaps = np.maximum(np.diff(self.nodes), 1e-300)[below]
        share = np.clip(values - self.nodes[below], 0, gaps) / gaps
        entries = np.column_stack([1 - share, share]) * (values != 0)[:, None]
        places = np.column_stack([below, below + 1]).ravel(), 2 * np.arange(len(values) + 1)
        return sparse.csr_array((entries.ravel(), *places), shape=(len(values), len(self.nodes)))
