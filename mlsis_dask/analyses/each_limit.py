"""Each limit's own probability. It is a share, since a limit fails only where the problem does."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..arrays import Array
from ..definition.problem import limit_names, splits
from ..results.formats import bounds, percent, probability
from ..results.groups import Facts, group, text_array
from ..results.interval import interval
from .events import failing_limits, probabilities, where_learnt, with_known_margins
from .section import Analysis, FinishedRuns, Found, Row, TextTable

_MOST_IN_ROW = 6


def find(runs: FinishedRuns) -> Found:
    if not (names := limit_names(runs.problem)):
        return Found()
    each, covs = _figures(runs, len(names))
    figures = [{"probability": p, "cov": cov} for p, cov in zip(each, covs, strict=True)]
    dataset = group(
        limit=("limit", text_array(names)), probability=("limit", each), cov=("limit", covs)
    )
    return Found(
        {"limits": dict(zip(names, figures, strict=True))}, (), lambda: {"limits": dataset}
    )


def _figures(runs: FinishedRuns, count: int) -> tuple[Array, Array]:
    """Each limit's probability and its coefficient of variation, NaN where they are not known."""
    estimate, unknown = runs.estimate, np.full(count, np.nan)
    if approximate := runs.records[0].estimate.by_limit:
        return np.array(approximate), unknown
    # Crude Monte Carlo has counted all its failures, which may be far more than it keeps.
    counts = [run.failing_by_limit for run in runs.records if run.failing_by_limit is not None]
    if estimate.binomial and len(counts) == len(runs.records):
        failures, trials = np.sum(counts, axis=0), estimate.binomial[1]
        each = failures / trials
        return where_learnt(each, each * (1 - each) / trials, failures)
    if not math.isfinite(estimate.cov):
        return unknown, unknown
    if count == 1:
        return np.array([estimate.probability]), np.array([estimate.cov])
    draws = with_known_margins(runs, failed_solves=True)
    if draws is None:
        return unknown, unknown
    return probabilities(draws, partial(failing_limits, splits(runs.problem)[-1].limits), estimate)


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


def limit_table(facts: Facts, conditions: Sequence[tuple[str, str]]) -> TextTable:
    """From each limit's name and condition. A lone limit's figures are the result's."""
    cells = []
    for name, condition in conditions:
        own = facts if len(conditions) == 1 else facts["limits"][name]
        figures = _in_words(own) if facts["converged"] else ("", "", "")
        cells.append([name, condition, *(figure or "–" for figure in figures)])
    headings = "Limit", "Fails where", "Probability", "95% interval", "CoV"
    return TextTable(headings, cells, words=2, title="Limits")


def _in_words(own: Facts) -> tuple[str, str, str]:
    """The probability, its interval and its coefficient of variation; empty where unknown."""
    if own["probability"] is None:
        return "not learnt", "", ""
    if own["cov"] is None:
        return probability(own["probability"]), "", ""
    ends = own.get("interval") or interval(own["probability"], own["cov"])
    return probability(own["probability"]), bounds(*ends), percent(own["cov"])


ANALYSIS = Analysis(find, rows)
