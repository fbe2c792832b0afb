"""How far a failure probability depends on the laws that were fitted to measurements."""

from typing import Any

from ...inputs.measured.fitting import fit_warnings
from ...results.formats import bounds
from ...results.groups import Facts
from ..section import Analysis, FinishedRuns, Found, Row, Section, Text, TextTable, entries


def find(runs: FinishedRuns) -> Found:
    if not (measured := runs.problem._inputs.measured):
        return Found()
    facts: dict[str, Any] = {"measurements": {name: str(one) for name, one in measured.items()}}
    warnings = fit_warnings(measured)
    if not runs.estimate.converged:
        return Found(facts, warnings)
    from .ranges import fit_range

    found = fit_range(runs.problem, measured, runs.predicted_failures, runs.estimate)
    facts["fit_range"] = found.facts
    return Found(facts, warnings + found.warnings, lambda: {"fits": found.dataset})


def rows(facts: Facts) -> list[Row]:
    if not (found := facts.get("fit_range")):
        return []
    ends = [
        f"roughly {found[end]:.2g}" if found[f"{end}_extrapolated"] else f"{found[end]:.2g}"
        for end in ("lower", "upper")
    ]
    return [Row("Range over plausible fits", " to ".join(ends))]


def section(facts: Facts, data: Any) -> Section | None:
    if not facts.get("fit_range"):
        return None
    flat = data["fits"].to_dataset().stack(row=("input", "family")).dropna("row", subset=["median"])
    columns = "input", "family", "best", "measurements", "delta_aic", "median", "lower", "upper"
    cells = []
    for name, family, best, count, gap, median, *ends in entries(flat, *columns):
        label = f"{family} (used)" if family == best else family
        cells.append([name, label, f"{count:,}", f"{gap:.1f}", f"{median:.2e}", bounds(*ends)])
    table = TextTable(
        ["Input", "Family", "Values", "ΔAIC", "Median P", "Central 95%"], cells, words=2
    )
    note = (
        "The failure probability under each family that the measurements do not rule out, with "
        "the uncertainty of its parameters. ΔAIC is a family's distance from the best fit."
    )
    return Section("fits", "Range over fitted laws", [table, Text(note, "note")])


ANALYSIS = Analysis(find, rows, section)
