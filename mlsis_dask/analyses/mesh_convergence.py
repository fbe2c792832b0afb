"""The error of the finest mesh, from the check after the runs in `runtime/mesh_error.py`."""

import numpy as np

from ..estimators.interface import Estimate
from ..estimators.mesh.extrapolation import MeshError
from ..results.formats import bounds, number, probability
from ..results.groups import Facts, Groups, as_json, group
from ..results.interval import interval
from .section import (
    Analysis,
    Block,
    Chart,
    FinishedRuns,
    Found,
    Row,
    Section,
    Series,
    Text,
    TextTable,
)

_AT_SIZE_ZERO = "probability", "lower", "upper"


def find(runs: FinishedRuns) -> Found:
    if (mesh := runs.mesh) is None:
        return Found()
    found = mesh.extrapolation
    reason = ""
    if mesh.left_out:
        reason = f"not measured, since {mesh.left_out}"
    elif found.irregular:
        reason = f"the levels do not yet converge regularly: {found.irregular}"
    facts = {
        **{name: getattr(found, name) for name in ("order", *_AT_SIZE_ZERO)},
        "reason": reason,
        "levels": mesh.levels,
        "sizes": mesh.sizes,
        "by_level": (*found.coarser, runs.estimate.probability),
        "points": mesh.points,
        "cost": mesh.cost,
    }
    return Found({"mesh": facts}, _warnings(mesh, runs.estimate), lambda: _dataset(as_json(facts)))


def _warnings(mesh: MeshError, estimate: Estimate) -> list[str]:
    if mesh.left_out:
        return []
    found, finest = mesh.extrapolation, estimate.probability
    low, high = interval(finest, estimate.cov, estimate.dof, estimate.binomial)
    if found.irregular:
        if all(low <= coarser <= high for coarser in found.coarser):
            return []
        steps = zip((*found.coarser, finest), mesh.sizes, strict=True)
        return [
            f"The levels do not yet converge regularly: {found.irregular}. The probability is "
            f"about {', '.join(f'{p:.2g} at size {size:.3g}' for p, size in steps)}. So the "
            "mesh error is unknown, and the interval does not include it. Add a finer level."
        ]
    if low <= found.probability <= high:
        return []
    return [
        "The finest mesh's error is larger than the sampling interval. Extrapolated to size 0, "
        f"the probability is {found.probability:.2e} ({bounds(found.lower, found.upper)}), "
        f"{_compared(found.probability / finest)}. Quote that range, or add a finer level."
    ]


def _compared(factor: float) -> str:
    if factor >= 2:
        return f"{factor:,.3g} times as high"
    return f"{abs(factor - 1):.0%} {'higher' if factor > 1 else 'lower'}"


def _dataset(mesh: Facts) -> Groups:
    dataset = group(
        {name: mesh[name] for name in ("reason", "points", "cost")},
        level=("level", mesh["levels"]),
        size=("level", np.array(mesh["sizes"], dtype=float)),
        by_level=("level", np.array(mesh["by_level"], dtype=float)),
        **{name: ("", np.array(mesh[name], dtype=float)) for name in ("order", *_AT_SIZE_ZERO)},
    )
    return {"mesh": dataset}


def rows(facts: Facts) -> list[Row]:
    if not (mesh := facts.get("mesh")):
        return []
    if mesh["reason"]:
        return [Row("Mesh error", mesh["reason"])]
    centre, low, high = (probability(mesh[name]) for name in _AT_SIZE_ZERO)
    order = "the two finest agree" if mesh["order"] is None else f"order {mesh['order']:.2f}"
    return [Row("At mesh size 0", f"{centre} ({low} to {high}; {order})")]


def is_measured(facts: Facts) -> bool:
    return "mesh" in facts and None not in facts["mesh"]["by_level"]


def section(facts: Facts, data: object) -> Section | None:
    if not facts["converged"]:
        return None
    mesh = facts.get("mesh", {"reason": "not measured: that takes three levels with sizes"})
    blocks: list[Block | list[Block]] = []
    if reason := mesh["reason"]:
        blocks.append(Text(f"{reason[0].upper()}{reason[1:]}."))
    if is_measured(facts):
        note = f"From {mesh['points']} failure samples that were solved on all three meshes."
        if not reason:
            if mesh["order"] is not None:
                note += f" The observed order of convergence is {mesh['order']:.2f}."
            note += " The interval at size 0 covers both the sampling and the extrapolation."
        blocks += [_chart_and_table(mesh, facts["interval"]), Text(note, "note")]
    return Section("mesh", "Mesh error", blocks)


def _chart_and_table(mesh: Facts, ends: list[float]) -> list[Block]:
    sizes, by_level = np.array(mesh["sizes"]), np.array(mesh["by_level"])
    series = [
        Series("rough", sizes, by_level),
        Series("estimates", sizes[-1:], by_level[-1:], np.transpose([ends])),
    ]
    cells = [
        [f"Level {level}", number(size), f"about {p:.2e}", ""]
        for level, size, p in zip(mesh["levels"], sizes, by_level, strict=True)
    ]
    cells[-1][2:] = probability(by_level[-1]), bounds(*ends)
    if mesh["probability"] is not None:
        centre, *at_zero = (mesh[name] for name in _AT_SIZE_ZERO)
        x, y = np.array([sizes[-1], 0.0]), np.array([by_level[-1], centre])
        series.append(Series("extrapolation", x, y, np.transpose([ends, at_zero])))
        cells.append(["Extrapolated", "0", probability(centre), bounds(*at_zero)])
    span = -0.06 * sizes[0], 1.06 * sizes[0]
    return [
        Chart("Failure probability by mesh size", "mesh size", "P", series, x_range=span),
        TextTable(["Mesh", "Size", "Probability", "95% interval"], cells),
    ]


ANALYSIS = Analysis(find, rows, section)
