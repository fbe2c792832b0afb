"""What a sweep or a design adds to a result: its facts, its dataset and its words."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .columns import aligned
from .formats import amount, bounds, percent, printable, probability
from .groups import Group, group, text_array

Study = Mapping[str, Any]
"""The entry "study" of a result's facts, in the types of strict JSON."""
_NOTES = {
    (False, True): "",
    (False, False): "no answer",
    (True, True): "rough",
    (True, False): "stopped",
}
"""By whether a run was rough, and whether it converged."""


def points_group(study: Study) -> Group:
    points = study["points"]
    columns = {name: _column([point[name] for point in points]) for name in points[0]}
    columns["cov"][np.isnan(columns["cov"])] = math.inf
    certain = np.where(columns["probability"] > 0, -math.inf, math.inf)
    columns["beta"] = np.where(
        np.isnan(columns["beta"]) & columns["converged"], certain, columns["beta"]
    )
    attributes = {"kind": study["kind"], "name": study["name"]}
    return group(attributes, **{name: ("value", column) for name, column in columns.items()})


def _column(entries: Sequence[Any]) -> np.ndarray:
    if isinstance(entries[0], str):
        return text_array(entries)
    return np.array([math.nan if entry is None else entry for entry in entries])


def text(study: Study) -> str:
    lines = [title(study)]
    if not study["converged"]:
        lines.append(f"NOT CONVERGED: {study['reason']}")
    lines += [
        *aligned(answer(study), words=2, indent="  "),
        "",
        *aligned(table(study), indent="  "),
    ]
    lines += [f"Warning: {warning}" for warning in study["warnings"]]
    return "\n".join(map(printable, lines))


def with_result(study: Study, summary: str) -> str:
    """Followed by the summary of the result that holds the study."""
    return f"{text(study)}\n\nAt {printable(study['name'])} = {figure(study['at'])}:\n{summary}"


def title(study: Study) -> str:
    if study["kind"] == "sweep":
        return f"Sweep of {study['name']}"
    return f"Design of {study['name']} for {target(study['target']['beta'])}"


def doubt(study: Study) -> tuple[str, str]:
    """A heading and the reason, for a study that did not converge."""
    if study["kind"] == "sweep":
        return "The sweep is incomplete", f"it has {study['reason']}"
    return "No value was found", study["reason"]


def target(beta: float) -> str:
    return f"β = {beta:.4g} (P = {probability(math.erfc(beta / math.sqrt(2)) / 2)})"


def has_error_bars(study: Study) -> bool:
    """FORM and SORM have none."""
    return any(point["cov"] is not None for point in study["points"] if point["converged"])


def answer(study: Study) -> list[tuple[str, str]]:
    """Labels and values. A design that did not converge gets none of an answer's labels."""
    rows = []
    if study["kind"] == "design":
        low, high = study["interval"]
        if study["converged"] and not has_error_bars(study):
            rows += [("Value", figure(study["value"])), ("95% interval", "unknown")]
        elif low is not None:
            if study["converged"]:
                rows.append(("Value", figure(study["value"], high - low)))
            label = "95% interval" if study["converged"] else "Rough range"
            rows.append((label, f"{figure(low, high - low)} to {figure(high, high - low)}"))
        rows.append(("Bounds", " to ".join(map(figure, study["bounds"]))))
    return [*rows, ("Cost", f"{amount(study['cost'])} new solves"), ("Seed", str(study["seed"]))]


def table(study: Study) -> list[list[str]]:
    """A row for each run, in the order of the values, below a header."""
    rows = [["value", "probability", "95% interval", "cov", "β", "new solves", ""]]
    for point in sorted(study["points"], key=lambda point: point["value"]):
        figures = ["-"] * 4
        if point["converged"]:
            ends = point["lower"], point["upper"]
            figures = [
                probability(point["probability"]),
                "unknown" if ends == (0, 1) else bounds(*ends),
                percent(point["cov"]),
                "-" if point["beta"] is None else f"{point['beta']:.3f}",
            ]
        stored = f"result {point['number']}" if point.get("number") else ""
        note = ", ".join(
            filter(None, [_NOTES[point.get("rough", False), point["converged"]], stored])
        )
        rows.append([figure(point["value"]), *figures, amount(point["cost"]), note])
    return rows


def figure(value: float, error: float = 0.0) -> str:
    """A value with six digits, or with as many as show two of its `error`."""
    digits = 6 if len(f"{abs(value):.15g}") > 12 else 12
    if error and value:
        digits = max(math.ceil(math.log10(abs(value) / error)) + 2, 3)
    return f"{float(f'{value:.{digits}g}'):.12g}"
