"""The mesh error in a result: its facts, its warning and its dataset."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimators.interface import Estimate
from ..estimators.mesh.extrapolation import Extrapolation
from ..results.groups import Group, group
from ..results.interval import interval


@dataclass(frozen=True)
class MeshError:
    """What the check after the runs found."""

    levels: Sequence[int]
    sizes: Sequence[float]
    extrapolation: Extrapolation = Extrapolation()  # noqa: RUF009
    points: int = 0
    cost: float = 0.0
    left_out: str = ""
    """Why nothing was measured, as a clause."""


def mesh_facts(mesh: MeshError, estimate: Estimate) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The entry `mesh` of a result's facts, and its warnings."""
    found, probability = mesh.extrapolation, estimate.probability
    low, high = interval(probability, estimate.cov, estimate.dof, estimate.binomial)
    reason, warning = "", ""
    if mesh.left_out:
        reason = f"not measured, since {mesh.left_out}"
    elif found.irregular:
        reason = f"the levels do not yet converge regularly: {found.irregular}"
        if not all(low <= coarser <= high for coarser in found.coarser):
            steps = zip((*found.coarser, probability), mesh.sizes, strict=True)
            warning = (
                f"The levels do not yet converge regularly: {found.irregular}. The probability is "
                f"about {', '.join(f'{p:.2g} at size {size:.3g}' for p, size in steps)}. So the "
                "mesh error is unknown, and the interval does not include it. Add a finer level."
            )
    elif not low <= found.probability <= high:
        warning = (
            "The finest mesh's error is larger than the sampling interval. Extrapolated to size 0, "
            f"the probability is {found.probability:.2e} ({found.lower:.2e} to {found.upper:.2e}), "
            f"{_compared(found.probability / probability)}. Quote that range, or add a finer level."
        )
    facts = {
        **{name: getattr(found, name) for name in ("order", "probability", "lower", "upper")},
        "reason": reason,
        "levels": mesh.levels,
        "sizes": mesh.sizes,
        "by_level": (*found.coarser, probability),
        "points": mesh.points,
        "cost": mesh.cost,
    }
    return facts, (warning,) * bool(warning)


def _compared(factor: float) -> str:
    if factor >= 2:
        return f"{factor:,.3g} times as high"
    return f"{abs(factor - 1):.0%} {'higher' if factor > 1 else 'lower'}"


def mesh_group(facts: Mapping[str, Any]) -> Group:
    """From the entry `mesh`, in which None stands for NaN."""
    scalars = ("order", "probability", "lower", "upper")
    return group(
        {name: facts[name] for name in ("reason", "points", "cost")},
        level=("level", facts["levels"]),
        size=("level", np.array(facts["sizes"], dtype=float)),
        by_level=("level", np.array(facts["by_level"], dtype=float)),
        **{name: ("", math.nan if facts[name] is None else facts[name]) for name in scalars},
    )
