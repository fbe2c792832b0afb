"""What a solver's outputs and the limits on them add to a result's datasets."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array, Indices
from ...estimators.interface import Samples
from ...results.groups import Group, Groups, group, text_array
from ..record import RunRecord
from .description import label_like
from .design_points import listed


def output_groups(groups: Groups, runs: Sequence[RunRecord], facts: dict[str, Any]) -> Groups:
    """`failures` and `modes` with what the outputs tell of them, and `limits`."""
    failures, modes = groups["failures"], groups["modes"]
    variables = dict(failures.variables)
    places = _places(runs, variables["run"][1], variables["u"][1])

    def gathered(per_run: list[Any], blank: float | bool) -> np.ndarray:
        shape = next(x.shape[1:] for x in per_run if x is not None)
        values = np.full((len(places), *shape), blank)
        for row, (run, place) in enumerate(places):
            if place is not None and per_run[run] is not None:
                values[row] = per_run[run][place]
        return values

    renamed: dict[str, str] = {}
    for name in dict.fromkeys(name for run in runs for name in run.outputs):
        own = renamed[name] = _free_name(name, variables, len(renamed))
        values = gathered([run.outputs.get(name) for run in runs], np.nan)
        variables[own] = ("sample", f"{own}_entry")[: values.ndim], values
    attributes = failures.attributes | ({"outputs": renamed} if renamed else {})
    added = {"failures": Group(variables, attributes)}
    if "limits" not in facts:
        return added

    names, figures = text_array(facts["limits"]), facts["limits"].values()
    fails = np.zeros((len(places), len(names)), dtype=bool)
    if any(run.fails is not None for run in runs):
        fails = gathered([run.fails for run in runs], False)
    variables |= group(limit=("limit", names), fails=("sample limit", fails)).variables
    governing = []
    for mode in range(len(modes.variables["share"][1])):
        weights = (variables["weight"][1] * (variables["mode"][1] == mode)) @ fails
        governing.append(names[weights.argmax()] if weights.any() else "")
    if found := runs[0].estimate.design_points:
        governing = [names[point.limit] for point in listed(found)]
    of_modes = dict(modes.variables)
    # A learned model's many draws may have told this already.
    of_modes.setdefault("limit", group(limit=("mode", text_array(governing))).variables["limit"])
    return added | {
        "modes": Group(of_modes, modes.attributes),
        "limits": group(
            limit=("limit", names),
            probability=("limit", np.array([own["probability"] for own in figures], dtype=float)),
            cov=("limit", np.array([own["cov"] for own in figures], dtype=float)),
        ),
    }


def governing_limits(
    names: Sequence[str], runs: Sequence[RunRecord], basis: Samples, labels: Indices, modes: int
) -> list[str]:
    """The likeliest limit in each mode of `basis`. Empty unless a run had a learned model."""
    learned = [run.learned for run in runs if run.learned]
    if not (learned and modes):
        return []
    own = label_like(np.vstack([each.points for each in learned]), basis, labels)
    weights = (own == np.arange(modes)[:, None]) @ np.vstack([each.terms for each in learned])
    return [names[row.argmax()] if row.max() > 0 else "" for row in weights]


def _places(runs: Sequence[RunRecord], origins: Array, u: Array) -> list[tuple[int, int | None]]:
    """For each of the result's failure samples, its run and its row among that run's."""
    rows = [
        {point.tobytes(): row for row, point in enumerate(samples.points)}
        if (samples := run.estimate.samples) and (run.outputs or run.fails is not None)
        else {}
        for run in runs
    ]
    pairs = zip(origins.tolist(), u, strict=True)
    return [(run, rows[run].get(point.tobytes())) for run, point in pairs]


def _free_name(name: str, variables: dict[str, Any], number: int) -> str:
    """The output's own name, if any file system can hold it and the dataset has it free."""
    taken = {"limit", "fails", *variables, *(dim for dims, _ in variables.values() for dim in dims)}
    taken = {word.lower() for word in taken}
    if not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII):
        name = f"output_{number}"
    while {name.lower(), f"{name.lower()}_entry"} & taken:
        name = f"{name}_output"
    return name
