"""The table [limits]: what counts as failure, stated on the solver's named outputs."""

from typing import Any

from ...definition.limits import above, below
from ...definition.systems import parallel, series
from ...errors import InputError
from .functions import StudyScope, read_function
from .keys import FLAG, LIST, NUMBER, TABLE, TEXT, Keys, at, one_of, table, typed

_KINDS: dict[str, Keys] = {
    "above": {"above": NUMBER + TEXT + LIST, "output": TEXT, "magnitude": FLAG},
    "below": {"below": NUMBER + TEXT + LIST, "output": TEXT, "magnitude": FLAG},
    "python": {"python": TEXT, "parameters": TABLE},
    "series": {"series": LIST},
    "parallel": {"parallel": LIST},
}
_ANY_KIND: Keys = {key: kinds for keys in _KINDS.values() for key, kinds in keys.items()}
_EXAMPLE = '{ output = "drift", above = 0.02 }'


def read_limits(content: dict[str, Any], context: StudyScope) -> dict[str, Any]:
    if not content:
        raise InputError(f"[limits] is empty. Remove it, or add one such as sway = {_EXAMPLE}")
    return {name: _limit(f"limits.{name}", entry, context) for name, entry in content.items()}


def _limit(where: str, entry: object, context: StudyScope) -> Any:
    if isinstance(entry, str) and ".py:" in entry:
        entry = {"python": entry}
    if not isinstance(entry, dict):
        raise InputError(
            f'{where} must be a table such as {_EXAMPLE}, or a function such as "model.py:margin", '
            f"not {entry!r:.80}"
        )
    given = table(where, entry, _ANY_KIND)
    kind = one_of(where, given, _KINDS)
    for key in given:
        if key not in _KINDS[kind]:
            raise InputError(
                f"{where}: {key} does not go with {kind}, which takes {', '.join(_KINDS[kind])}"
            )
    if kind in ("series", "parallel"):
        return _system(f"{where}.{kind}", kind, given[kind], context)
    with at(where):
        if kind == "python":
            context.check_parameters(given.get("parameters", ()))
            return read_function(given[kind], given, context)
        return _threshold(kind, given, context)


def _system(where: str, kind: str, entries: list[Any], context: StudyScope) -> Any:
    if len(entries) < 2:
        raise InputError(f"{where} needs at least two limits")
    parts = [_limit(f"{where}[{k}]", entry, context) for k, entry in enumerate(entries)]
    with at(where):
        return (series if kind == "series" else parallel)(*parts)


def _threshold(kind: str, given: dict[str, Any], context: StudyScope) -> Any:
    if "output" not in given:
        raise InputError(f"the key output is missing. It names what is limited, as in {_EXAMPLE}")
    limit = given[kind]
    if isinstance(limit, list):
        for k, item in enumerate(limit):
            typed(f"{kind}[{k}]", item, NUMBER)
    elif (
        isinstance(limit, str) and limit not in context.inputs and limit[:1] in set("+-.0123456789")
    ):
        typed(kind, limit, NUMBER)
    build = above if kind == "above" else below
    return build(given["output"], limit, magnitude=given.get("magnitude", False))
