"""What the failure samples show: failure modes, most likely points and importance factors."""

from typing import Any

import numpy as np

from ...results.formats import number, percent
from ...results.groups import Facts, Groups
from ..section import Analysis, Bars, Block, FinishedRuns, Found, Section, Text, TextTable

_MOST_INPUTS, _MOST_MODES = 12, 8
"""More rows or columns than these would not fit on a screen."""
_FEW_SAMPLES = 100
"""With fewer effective samples, a point that no model of g gave is called rough."""


def find(runs: FinishedRuns) -> Found:
    def datasets() -> Groups:
        from .datasets import failure_groups

        return failure_groups(runs)

    return Found(datasets=datasets)


def section(facts: Facts, data: Any) -> Section:
    modes = data["modes"].to_dataset()
    if not modes.sizes["mode"]:
        return Section(
            "modes", "How it fails", [Text("The run has too few failure samples to tell.")]
        )
    bars = _importance(data["importance"]["factor"].to_series().dropna())
    shown = modes.isel(mode=slice(_MOST_MODES))
    blocks: list[Block | list[Block]] = [
        [
            bars if bars.shares else Text("Failure moves no input measurably from its usual law."),
            _points(shown, list(bars.shares), len(facts.get("limits", {})) > 1),
        ]
    ]
    is_fitted = shown["fitted"].values.all()
    if not is_fitted and (worth := modes.attrs["effective_samples"]) < _FEW_SAMPLES:
        rough = f"The samples are worth only {worth} of equal weight, so these figures are rough."
        blocks.append(Text(rough, "strong"))
    notes = _origin(facts, modes.attrs["samples"])
    if data["fields"].children:
        notes.append(
            "A field's factor is the sum over its modes; its values at these points are in the "
            "stored result."
        )
    if modes.sizes["mode"] > _MOST_MODES:
        notes.append(f"Only the largest of {modes.sizes['mode']} modes are shown.")
    if not is_fitted:
        notes.append("* Rough: no smooth model of g fitted this mode's samples.")
    return Section("modes", "How it fails", [*blocks, Text(" ".join(notes), "note")])


def _origin(facts: Facts, samples: int) -> list[str]:
    meaning = (
        "An input's factor is its share in how far failure moves the inputs from their usual law; "
        "for a plane limit state it is FORM's α²."
    )
    if facts["approximation"]:
        return ["These are the design points that the search found.", meaning]
    source = f"Estimated from {samples:,} weighted failure samples"
    if facts.get("learned_errors"):
        source += ", most of which the learned model predicted"
    noise = "What sampling noise could explain is left out."
    return [f"{source}, without further solves.", meaning, noise]


def _importance(factors: Any) -> Bars:
    factors = factors.sort_values(ascending=False, kind="stable")
    shown = len(factors)
    if shown > _MOST_INPUTS:
        # Smaller factors would print as 0.0%.
        shown = min(_MOST_INPUTS, max(1, int((factors >= 5e-4).sum())))
    return Bars("Importance factors", factors.iloc[:shown].to_dict(), list(factors.iloc[shown:]))


def _points(modes: Any, ranked: list[str], has_limits: bool) -> TextTable:
    """Each mode's most likely values of the scalar inputs that matter most."""
    cells = [["Share of failures", "", *map(percent, modes["share"].values)]]
    if has_limits:
        cells.append(["Limit", "", *modes["limit"].values])
    cells.append(["Distance, in σ", "", *(f"{x:.2f}" for x in modes["distance"].values)])
    medians, values = modes["median_input"].values, modes["physical"].values
    # Rounding error in a value that should be the median would print as 1.2e-13.
    scale = np.abs(values - medians).max(initial=0)
    tidy = np.where((medians == 0) & (np.abs(values) < 1e-9 * scale), 0.0, values)
    columns = dict(zip(modes["input"].values, np.vstack([medians, tidy]).T, strict=True))
    for name in [name for name in ranked or columns if name in columns][:_MOST_INPUTS]:
        cells.append([name, *(number(x, 4) for x in columns[name])])
    names = [f"Mode {k}" if fit else f"Mode {k}*" for k, fit in enumerate(modes["fitted"].values)]
    title = "Most likely failure points" if len(names) > 1 else "Most likely failure point"
    return TextTable(["", "Median", *names], cells, title=title)


ANALYSIS = Analysis(find, section=section)
