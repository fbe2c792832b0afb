"""The tables [correlation] and [[copula]]."""

from typing import Any

from ... import checks
from ...checks import at
from ...errors import InputError
from ...inputs import copulas
from .keys import LIST, NUMBER, TEXT, Schema, check_numbers, table, typed

_COPULA: Schema = {
    "inputs": LIST,
    "family": TEXT,
    "tau": NUMBER + LIST,
    "spearman": NUMBER + LIST,
    "df": NUMBER,
}


def read_correlation(content: dict[str, Any]) -> dict[tuple[str, str], float]:
    pairs = {}
    for first, partners in content.items():
        if not isinstance(partners, dict):
            raise InputError(f"correlation.{first} must name two inputs, as in R.S = 0.3")
        for second, value in partners.items():
            pairs[first, second] = typed(f"correlation.{first}.{second}", value, NUMBER)
    return pairs


def read_copulas(content: list[Any] | dict[str, Any]) -> dict[tuple[str, ...], Any]:
    """A single group may stand under [copula], in single brackets."""
    groups = {}
    for index, entry in enumerate([content] if isinstance(content, dict) else content):
        given = table(f"copula[{index}]", entry, _COPULA)
        with at(f"copula[{index}]"):
            if not {"inputs", "family"} <= given.keys():
                raise InputError('give the inputs and the family, as in family = "gumbel"')
            names = tuple(typed("each of inputs", name, TEXT) for name in given.pop("inputs"))
            if names in groups:
                raise InputError(f"the inputs {', '.join(names)} have a copula already")
            family = checks.choice("family", given.pop("family").strip(), copulas.__all__)
            if "df" in given and family != "student":
                raise InputError(f"df belongs to the student family, not to {family}")
            for key, value in given.items():
                check_numbers(key, value)
            groups[names] = getattr(copulas, family)(**given)
    return groups
