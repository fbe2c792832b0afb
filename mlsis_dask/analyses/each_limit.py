"""Each limit's own probability, as facts and in words. `limit_shares.py` has the mathematics."""

from collections.abc import Sequence

import numpy as np

from ..definition.problem import limit_names
from ..results.groups import Facts, group, text_array
from ..results.interval import interval
from ..results.summary import bounds, percent, probability
from .limit_shares import pool_limits, unknown
from .section import Analysis, FinishedRuns, Found, Row, Table

_MOST_IN_ROW = 6


def find(runs: FinishedRuns) -> Found:
    if not (names := limit_names(runs.problem)):
        return Found()
    each, covs = pool_limits([run.limits or unknown(len(names)) for run in runs.records])
    if approximate := runs.records[0].estimate.by_limit:
        each, covs = np.array(approximate), np.full(len(names), np.nan)
    figures = [{"probability": p, "cov": cov} for p, cov in zip(each, covs, strict=True)]
    dataset = group(
        limit=("limit", text_array(names)), probability=("limit", each), cov=("limit", covs)
    )
    return Found(
        {"limits": dict(zip(names, figures, strict=True))}, (), lambda: {"limits": dataset}
    )


def rows(facts: Facts) -> list[Row]:
    limits = facts.get("limits", {})
    if len(limits) < 2:
        return []
    learnt = [name for name in limits if limits[name]["probability"] is not None]
    learnt.sort(key=lambda name: -limits[name]["probability"])
    shown = []
    for name in dict.fromkeys([*learnt, *limits]):
        figure, _, cov = _in_words(limits[name])
        shown.append(f"{name} {figure} (cov {cov})" if cov else f"{name} {figure}")
    if len(shown) > _MOST_IN_ROW:
        shown[_MOST_IN_ROW:] = [f"and {len(shown) - _MOST_IN_ROW} more"]
    return [Row("By limit", "; ".join(shown), has_table=True)]


def limit_table(facts: Facts, conditions: Sequence[tuple[str, str]]) -> Table:
    """From each limit's name and condition. A lone limit's figures are the result's."""
    cells = []
    for name, condition in conditions:
        own = facts if len(conditions) == 1 else facts["limits"][name]
        figures = _in_words(own) if facts["converged"] else ("", "", "")
        cells.append([name, condition, *(figure or "–" for figure in figures)])
    headings = "Limit", "Fails where", "Probability", "95% interval", "CoV"
    return Table(headings, cells, words=2, title="Limits")


def _in_words(own: Facts) -> tuple[str, str, str]:
    """The probability, its interval and its coefficient of variation; empty where unknown."""
    if own["probability"] is None:
        return "not learnt", "", ""
    if own["cov"] is None:
        return probability(own["probability"]), "", ""
    ends = own.get("interval") or interval(own["probability"], own["cov"])
    return probability(own["probability"]), bounds(*ends), percent(own["cov"])


ANALYSIS = Analysis(find, rows)
