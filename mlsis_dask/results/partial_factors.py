"""Partial factors, and the table of quantiles from which a stored result can give them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from .. import checks
from ..arrays import Array
from ..definition.problem import Problem
from ..errors import InputError
from ..inputs.inverse import preimage
from ..inputs.kinds import has_steps
from ..inputs.marginals import ClosedForm, Marginal
from .groups import Group, Groups, group, text_array

if TYPE_CHECKING:
    from xarray import Dataset

_TAIL = 1e-9
"""The most extreme quantile that the table holds."""
_SCORES = np.linspace(-6.25, 6.25, 251)
"""Between these normal scores, cubic interpolation is good to about six digits."""
_EDGE = 1e-9
"""The table has a knot this far on either side of the edge of a step."""
_FINE_SCORES = np.linspace(-6.25, 6.25, 2501)
"""These meet every step that has a probability of 0.2% or more."""


def quantile_table(problem: Problem) -> Group:
    """Each distinct law's values at some normal scores. Fields and conditional inputs have none."""
    joint = problem._inputs.joint
    laws: dict[str, Marginal] = dict.fromkeys(problem.coordinates, ClosedForm("norm", (), 0.0, 1.0))
    if joint is not None:
        fixed = {name: ClosedForm("norm", (), x, 0.0) for name, x in joint.constants.items()}
        laws = joint.marginals | fixed
    own = [laws.get(name) for name in problem.coordinates]
    numbers = {law: k for k, law in enumerate(dict.fromkeys(filter(None, own)))}
    scores = [_knots(law) for law in numbers]
    values = [law.physical(z) for law, z in zip(numbers, scores, strict=True)]
    return group(
        input=("input", text_array(problem.coordinates)),
        law=("input", np.array([numbers[law] if law else -1 for law in own])),
        knots=("table", np.array([len(z) for z in scores], dtype=np.int64)),
        score=("knot", np.concatenate([[], *scores])),
        value=("knot", np.concatenate([[], *values])),
    )


def _knots(law: Marginal) -> Array:
    if not has_steps(law):
        is_straight = isinstance(law, ClosedForm) and law.family == "norm"
        return _SCORES[[0, -1]] if is_straight else _SCORES
    low, high, _ = preimage(law, np.unique(law.physical(_FINE_SCORES)), stepped=True)
    knots = np.concatenate([_SCORES, low - _EDGE, low + _EDGE, high - _EDGE, high + _EDGE])
    return np.unique(knots.clip(_SCORES[0], _SCORES[-1]).round(12))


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
    score = ndtri(level) - 2 * _EDGE * (rows.stop - rows.start > 2)
    return float(PchipInterpolator(table["score"][rows], table["value"][rows])(score))
