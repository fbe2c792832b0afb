"""Partial factors, from a result's modes and its table of the inputs' quantiles."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from .. import checks
from ..arrays import Array
from ..errors import InputError
from .groups import Groups

if TYPE_CHECKING:
    from xarray import Dataset

_TAIL = 1e-9
"""The most extreme quantile that the table holds."""
EDGE = 1e-9
"""The table has a knot this far on either side of the edge of a step."""


def partial_factors(facts: Mapping[str, Any], groups: Groups, quantiles: object) -> "Dataset":
    import xarray as xr

    if not isinstance(quantiles, Mapping) or not quantiles:
        raise InputError(
            "partial_factors takes the quantile of each input's characteristic value, such as "
            f"{{'R': 0.05, 'S': 0.98}}, not {quantiles!r:.80}"
        )
    if "quantiles" not in groups:
        raise InputError(
            "this result is from an earlier release, which did not keep the inputs' quantiles. "
            "Run the estimate again: with the same store, its solves are not paid for twice."
        )
    table, modes = (
        {name: values for name, (_, values) in groups[path].variables.items()}
        for path in ("quantiles", "modes")
    )
    characteristic = np.array([_quantile(table, name, p) for name, p in quantiles.items()])
    if not facts["converged"]:
        raise InputError(f"the run did not converge, so it has no design values: {facts['reason']}")
    if not len(modes["share"]):
        raise InputError(
            "the run has too few failure samples for design values. Use more samples, or Auto()."
        )
    design = modes["physical"][:, [modes["input"].tolist().index(name) for name in quantiles]]
    ratio = design / np.where(characteristic == 0, np.nan, characteristic)
    variables = {
        "quantile_level": ("input", [float(p) for p in quantiles.values()]),
        "characteristic": ("input", characteristic),
        "design": ("input", design[0].copy()),
        "ratio": ("input", ratio[0].copy()),
        "share": ("mode", modes["share"].copy()),
        "design_by_mode": (("mode", "input"), design),
        "ratio_by_mode": (("mode", "input"), ratio),
    }
    if "limit" in modes:
        variables["limit"] = "mode", modes["limit"].copy()
    return xr.Dataset(variables, {"input": list(quantiles)})


def _quantile(table: Mapping[str, Array], name: Any, probability: object) -> float:
    from scipy.interpolate import PchipInterpolator

    names = table["input"].tolist()
    if name not in names:
        raise InputError(f"there is no input {name!r}. {checks.suggestion(str(name), names)}")
    level = checks.number(f"the quantile of {name!r}", probability, above=0, below=1)
    if not _TAIL <= level <= 1 - _TAIL:
        raise InputError(f"the quantile of {name!r} must lie from {_TAIL:g} to 1 - {_TAIL:g}")
    if (law := int(table["law"][names.index(name)])) < 0:
        raise InputError(
            f"input {name!r} is a random field or a conditional input, so it has no one law to "
            "take a characteristic value from. Its design values are in result.data."
        )
    rows = slice(int(table["knots"][:law].sum()), int(table["knots"][: law + 1].sum()))
    # A quantile that falls on the very edge of a step belongs to the lower one.
    score = ndtri(level) - (2 * EDGE if rows.stop - rows.start > 2 else 0.0)
    return float(PchipInterpolator(table["score"][rows], table["value"][rows])(score))
