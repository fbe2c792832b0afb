"""The table [limits]: what counts as failure, stated on the solver's named outputs."""

import re
from typing import Any

from ...checks import at
from ...definition.limits import above, below
from ...definition.systems import parallel, series
from ...errors import InputError
from .functions import StudyScope, read_function
from .keys import FLAG, LIST, NUMBER, TABLE, TEXT, Schema, check_numbers, kind_among, table

_KINDS: dict[str, Schema] = {
    "above": {"above": NUMBER + TEXT + LIST, "output": TEXT, "magnitude": FLAG},
    "below": {"below": NUMBER + TEXT + LIST, "output": TEXT, "magnitude": FLAG},
    "python": {"python": TEXT, "parameters": TABLE},
    "series": {"series": LIST},
    "parallel": {"parallel": LIST},
}
_ANY_KIND: Schema = {key: kinds for keys in _KINDS.values() for key, kinds in keys.items()}
_EXAMPLE = '{ output = "drift", above = 0.02 }'


def read_limits(content: dict[str, Any], scope: StudyScope) -> dict[str, Any]:
    if not content:
        raise InputError(f"[limits] is empty. Remove it, or add one such as sway = {_EXAMPLE}")
    return {name: _limit(f"limits.{name}", entry, scope) for name, entry in content.items()}


def _limit(where: str, entry: object, scope: StudyScope) -> Any:
    if isinstance(entry, str) and ".py:" in entry:
        entry = {"python": entry}
    if not isinstance(entry, dict):
        raise InputError(
            f'{where} must be a table such as {_EXAMPLE}, or a function such as "model.py:margin", '
            f"not {entry!r:.80}"
        )
    given = table(where, entry, _ANY_KIND)
    kind = kind_among(where, given, _KINDS)
    if kind in ("series", "parallel"):
        return _system(f"{where}.{kind}", kind, given[kind], scope)
    with at(where):
        if kind == "python":
            return read_function(given[kind], given, scope)
        return _threshold(kind, given, scope)


def _system(where: str, kind: str, entries: list[Any], scope: StudyScope) -> Any:
    if len(entries) < 2:
        raise InputError(f"{where} needs at least two limits")
    parts = [_limit(f"{where}[{k}]", entry, scope) for k, entry in enumerate(entries)]
    with at(where):
        return (series if kind == "series" else parallel)(*parts)


def _threshold(kind: str, given: dict[str, Any], scope: StudyScope) -> Any:
    if "output" not in given:
        raise InputError(f"the key output is missing. It names what is limited, as in {_EXAMPLE}")
    limit = given[kind]
    # Text names an input, unless it is a number in quotes.
    if not isinstance(limit, str) or (limit not in scope.inputs and re.match(r"[-+.\d]", limit)):
        check_numbers(kind, limit)
    build = above if kind == "above" else below
    return build(given["output"], limit, magnitude=given.get("magnitude", False))
