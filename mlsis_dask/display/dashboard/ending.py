"""The last state of the page, which is read from the result and from nothing else."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from ...estimators.interface import Step
from ...results import studies
from ...results.formats import printable, probability
from ...results.progress import Progress
from ...results.result import Result


def ending(result: Result) -> dict[str, Any]:
    """In the plain types that Dask's events allow. That of a sweep or design, if it holds one."""
    tiles, reason, warnings, where = [], result.reason, result.warnings, ""
    if study := result._facts.get("study"):
        tiles, reason, warnings = studies.answer(study), study["reason"], study["warnings"]
        where = f" at {study['name']} = {studies.figure(study['at'])}"
    low, high = result.interval()
    if not reason:
        runs = result._facts["runs"]
        mean = f", mean of {runs:,} runs" if runs > 1 else ""
        bounds = f"{probability(low)} to {probability(high)}"
        tiles += [
            (f"Failure probability{where}{mean}", probability(result.probability)),
            (f"95% interval{where}", "unknown" if (low, high) == (0, 1) else bounds),
        ]
    notes = [f"There is no answer: {reason}"] if reason else []
    notes += [f"Warning: {warning}" for warning in warnings]
    return {
        "state": "not converged" if reason else "ended",
        "tiles": [[printable(label), value] for label, value in tiles],
        "notes": [printable(note) for note in notes],
        "interval": [float(low), float(high)],
        "is_study": bool(study),
    }


def steps_of(result: Result) -> Iterator[Progress]:
    """The steps that its runs reported, without their counts."""
    steps = result.data["steps"].to_dataset()
    columns = {name: column.values.tolist() for name, column in steps.items()}
    for run, kinds in enumerate(columns["kind"]):
        # Shorter runs are filled up with steps of no kind.
        for index in range(sum(map(bool, kinds))):
            row = {name: column[run][index] for name, column in columns.items()}
            step = Step(**{field.name: row[field.name] for field in fields(Step)})
            yield Progress(run, index, step, row["cost"], (), (), (), row["seconds"])
