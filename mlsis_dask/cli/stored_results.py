"""The list of a store's results, for ``mlsis show --list``."""

from pathlib import Path
from typing import Any

from ..results import formats
from ..results.columns import aligned
from ..store.results import overview

_FACTS = ("finished", "name", "method", "seed", "converged", "probability", "cov", "cost")
_HEADER = ["number", "finished", "method", "seed", "probability", "CoV", "cost", "problem"]


def result_rows(store: Path) -> list[dict[str, Any]]:
    results, latest = overview(store)
    rows = []
    for number, result in results.items():
        row: dict[str, Any] = {"number": number, "latest": number == latest}
        row["damaged"] = result is None
        if result is not None:
            facts = result.to_dict()
            row |= {key: facts.get(key) for key in _FACTS}
            if study := facts.get("study"):
                row["study"] = {key: study[key] for key in ("kind", "name", "at")}
        rows.append(row)
    return rows


def rows_as_text(rows: list[dict[str, Any]]) -> str:
    return "\n".join(aligned([_HEADER, *map(_cells, rows)], words=len(_HEADER)))


def _cells(row: dict[str, Any]) -> list[str]:
    number = f"{row['number']} *" if row["latest"] else str(row["number"])
    if row["damaged"]:
        return [number, "", "", "", "damaged", "", "", ""]
    answer = ["not converged", ""]
    if row["converged"]:
        answer = [formats.probability(row["probability"]), formats.percent(row["cov"])]
    about = [row["name"]]
    if study := row.get("study"):
        about.append(f"{study['kind']} at {study['name']} = {study['at']:.6g}")
    problem = ", ".join(filter(None, about))
    cells = [number, row["finished"], row["method"], row["seed"], *answer]
    cells += [formats.amount(row["cost"]), problem]
    return [" ".join(formats.printable(str(cell)).split()) for cell in cells]
