"""Saying why a level's stored solves cannot be used."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from ..errors import StoreError
from ..store.results import read
from ..store.root import Store
from ..store.table_files import FOLDER, table_attributes
from .filing import Filing, Parts

_CODE = "its code, or a value that the code holds,"
_FORMAT_1 = "its code, an input or its limit, which format 1 does not tell apart,"


def changes(store: Store, new: Mapping[int, Filing], cached: Collection[int]) -> list[str]:
    """Warnings on the levels that start a new table. Those in `cached` have solves of format 1."""
    latest = dict(enumerate(store.recall("tables") or []))
    lines: list[str] = []
    by_cause: dict[str, list[int]] = {}
    labels: dict[int, str] = {}
    for level, filing in new.items():
        now, table = filing.attributes["parts"], table_attributes(store.path, latest.get(level))
        if mixed := filing.mixed_table():
            lines.append(_mixed(level, mixed))
        elif table:
            then = table["parts"]
            changed = _changed(then, now)
            is_edit = all(what == _CODE or what.startswith("the file") for what in changed)
            if changed and is_edit and _only_code_differs(then, now, filing):
                labels[level] = then.get("version") or then.get("label")
            if _CODE in changed:
                changed[changed.index(_CODE)] = _python(store, table, now) or _CODE
            by_cause.setdefault(" and ".join(changed or ["its solver"]), []).append(level)
        elif level in cached:
            by_cause.setdefault(_python(store, None, now) or _FORMAT_1, []).append(level)
    if by_cause:
        causes = [f"on {_levels(levels)}, {what} has changed" for what, levels in by_cause.items()]
        lines.append(f"Stored solves are kept, but cannot be used: {'; '.join(causes)}.")
    if labels:
        advice = ", ".join(f"level {k} version={label!r}" for k, label in labels.items())
        lines[-1] += f" If the edit changed no value, give {advice} to go on with them."
    return lines


def _levels(levels: list[int]) -> str:
    return ("levels " if levels[1:] else "level ") + ", ".join(map(str, levels))


def _mixed(level: int, table: str) -> str:
    return (
        f"Stored solves of level {level} are kept, but not used: an earlier release filed them "
        "under their version alone, so they may mix several values of the solver's parameters. "
        "Results that it gave after such a value changed may be wrong. The solves can still be "
        f"read, in the store's group {FOLDER}/{table}."
    )


def _differing(then: Parts, now: Parts, start: str) -> list[str]:
    return [
        name for name in now if name.startswith(start) and then.get(name) not in (None, now[name])
    ]


def _changed(then: Parts, now: Parts) -> list[str]:
    def differing(start: str) -> list[str]:
        return _differing(then, now, start)

    changed = [f"the {name}" for name in differing("field")]
    if now["version"] and then.get("version") != now["version"] and differing("label"):
        changed.append("its version")
    elif differing("parameters") and (now["version"] or not differing("code")):
        changed.append("the value of a parameter")
    elif differing("label"):
        changed += [f"the {name}" for name in differing("file")] or [_CODE]
    else:
        changed += [f"the {name} that it holds" for name in differing("number")]
    if differing("inputs") and not changed:
        return ["its list of inputs"]
    return changed


def _only_code_differs(then: Parts, now: Parts, filing: Filing) -> bool:
    """Whether a version would lead back to the table. Releases did not record the parameters."""
    same = then.get("parameters") == now["parameters"] or not filing.split.parameters
    return same and not _differing(then, now, "number")


def _python(store: Store, table: dict[str, Any] | None, now: Parts) -> str | None:
    """Words for a change of Python since the table, or the cache of format 1, was written."""
    then = table["parts"].get("python") if table else None
    if then is None and now["python"]:
        # Releases recorded it only in their results.
        with suppress(StoreError, KeyError):
            facts, _ = read(store.path, None)
            if not table or table["fingerprint"] in facts["settings"]["model_fingerprints"]:
                then = ".".join(facts["versions"]["python"].split(".")[:2])
    if not then or not now["python"] or then == now["python"]:
        return None
    return f"the version of Python, from {then} to {now['python']}, and with it the compiled code,"
