"""SORM's probability by Hohenbichler's formula, beside Breitung's, which is the result's own."""

from ..results.formats import probability
from ..results.groups import Facts
from .section import Analysis, FinishedRuns, Found, Row

_KEY = "hohenbichler_probability"


def find(runs: FinishedRuns) -> Found:
    value = runs.records[0].estimate.hohenbichler
    return Found() if value is None else Found({_KEY: value})


def rows(facts: Facts) -> list[Row]:
    if _KEY not in facts:
        return []
    value = facts[_KEY]
    return [Row("By Hohenbichler's formula", "no value" if value is None else probability(value))]


ANALYSIS = Analysis(find, rows)
