"""The variance that a truncated field leaves out, as a second field that can be added to it.

A stationary Gaussian field is a sum of waves with normal amplitudes, whose frequencies follow its
spectral density. Taking the kept modes out of such a sum leaves the omitted part. That needs no
larger eigenproblem, so it is quick even where more modes are out of reach, and the kept modes stay
exactly as they are.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Array
from .kl import MAX_MODES
from .random_field import RandomField

WAVES = 512
"""About 190 of them then lie in the last 5% of the spectrum, and their sum has the right variance
to a few percent."""
_QUANTILES = (np.arange(WAVES) + 0.5) / WAVES
TAILS = np.tile(_QUANTILES**3, 2)
"""For each amplitude, the share of the spectrum that lies beyond its wave. The cube crowds the
waves into the tail, which is what the modes leave out. Cosines come first, and then sines."""
_WEIGHTS = np.tile(3 * _QUANTILES**2 / WAVES, 2)
_DRAWS = 2**17
"""The waves are picked from this many frequencies, which resolve a tail of 1e-5."""
_POINTS = 2**13
"""Points whose waves are worked out at once, and kept if there are no more: 64 MB."""
_WHOLE = 1 - 1e-6
"""A field with this share omits a thousandth of its standard deviation, and is not checked."""


class OmittedVariance:
    """What a field leaves out on its finest level. It takes one standard normal per amplitude."""

    def __init__(self, field: RandomField) -> None:
        self._field = field
        self.modes, self.share = field.modes[-1], field.shares[-1]

    def added_to(self, values: Array, amplitudes: Array) -> Array:
        """The field's `values` (N, P) with the omitted part for `amplitudes` (N, 2 WAVES)."""
        if not amplitudes.any():
            return values
        field, points = self._field, self._field.points()
        amplitudes = field._scale * np.sqrt(_WEIGHTS) * amplitudes
        part = field._sum(-amplitudes @ self._projection, len(field.modes) - 1)
        for start in range(0, len(points), _POINTS):
            block = slice(start, start + _POINTS)
            waves = self._all_waves if len(points) <= _POINTS else self._waves(points[block])
            part[:, block] += amplitudes @ waves
        if field._trends:
            part *= field._trends[-1][1]
        return values * np.exp(part) if field._distribution == "lognormal" else values + part

    def greatest_share(self) -> float:
        """The greatest `share` that the field could be given."""
        field, most = self._field, self._field._most_modes()
        if field._expansion.separable or most >= field._expansion.max_modes:
            return field._expansion.greatest_share(most)
        # The tables have no room for the large basis, so only the modes at hand are certain.
        return float(field._basis.shares[:most].sum())

    @property
    def exact_on_points(self) -> bool:
        """Whether the field would reach any share if it were given by its points and no box."""
        return len(self._field.points()) <= MAX_MODES

    @cached_property
    def _frequencies(self) -> Array:
        draws = self._field._expansion.correlation.frequencies(_DRAWS)
        return draws[-1 - (_DRAWS * TAILS[:WAVES]).astype(int)]

    @cached_property
    def _projection(self) -> Array:
        """(2 WAVES, modes): each wave's coordinates in the kept modes."""
        coordinates = self._field._basis.project(self._frequencies, self.modes).T
        return np.concatenate([coordinates.real, coordinates.imag])

    @cached_property
    def _all_waves(self) -> Array:
        return self._waves(self._field.points())

    def _waves(self, points: Array) -> Array:
        phases = self._frequencies @ points.T
        return np.concatenate([np.cos(phases), np.sin(phases)])

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("_field", "modes", "share")}


def omitted_by_default(fields: Mapping[str, Any]) -> dict[str, OmittedVariance]:
    """The omitted variance of each field for which the user chose neither `modes` nor `share`."""
    return {
        name: OmittedVariance(field)
        for name, field in fields.items()
        if isinstance(field, RandomField) and field._by_default and field.shares[-1] < _WHOLE
    }


class UntruncatedInputs:
    """A problem's inputs, with each field's amplitudes after the finest level's coordinates."""

    def __init__(self, inputs: Any, omitted: Mapping[str, OmittedVariance]) -> None:
        self._inputs, self._omitted = inputs, omitted
        self.width = inputs.dims[-1] + len(TAILS) * len(omitted)
        self.dims = (*inputs.dims[:-1], self.width)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Unpickling asks for such names before `_inputs` is set.
            raise AttributeError(name)
        return getattr(self._inputs, name)

    def arguments(self, u: Array, level: int) -> dict[str, Array]:
        return self._completed(self._inputs.arguments(u, level), u, level)

    def physical(self, u: Array, names: Sequence[str], level: int) -> dict[str, Array]:
        return self._completed(self._inputs.physical(u, names, level), u, level)

    def _completed(self, values: dict[str, Array], u: Array, level: int) -> dict[str, Array]:
        if level == len(self.dims) - 1:
            amplitudes = np.hsplit(u[:, self._inputs.dims[-1] :], len(self._omitted))
            for (name, omitted), own in zip(self._omitted.items(), amplitudes, strict=True):
                if name in values:
                    values[name] = omitted.added_to(values[name], own)
        return values

    def identity(self, level: int) -> object:
        # Change the text whenever a change to the waves alters their values.
        return self._inputs.identity(level), "omitted variance, revision 0", list(self._omitted)
