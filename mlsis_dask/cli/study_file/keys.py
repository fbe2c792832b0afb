"""Checks of a study file's keys and types. The objects built from them check the values."""

import os
import re
import reprlib
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

from ...checks import at, number, suggestion
from ...errors import InputError

Kinds = tuple[type, ...]
Schema = Mapping[str, Kinds]

NUMBER: Kinds = (int, float)
TEXT: Kinds = (str,)
FLAG: Kinds = (bool,)
LIST: Kinds = (list,)
TABLE: Kinds = (dict,)

_WORDS = {int: "a number", str: "text", bool: "true or false", list: "a list", dict: "a table"}


def table(where: str, content: object, keys: Schema) -> dict[str, Any]:
    """`content` with its keys checked and in their canonical spelling."""
    checked: dict[str, Any] = {}
    for written, value in typed(where, content, TABLE).items():
        key, place = canonical(written), f"{where}.{written}".lstrip(".")
        if key not in keys:
            raise InputError(f"unknown key {place}. {suggestion(written, keys)}")
        if key in checked:
            raise InputError(f"{place} is given twice, in two spellings: keep one")
        checked[key] = typed(place, value, keys[key])
    return checked


def canonical(key: str) -> str:
    return key.lower().replace("-", "_")


def peek(content: Mapping[str, Any], key: str) -> Any:
    """A value that decides which other keys its table may have, or None."""
    return next((value for written, value in content.items() if canonical(written) == key), None)


def typed(where: str, value: Any, kinds: Kinds) -> Any:
    if type(value) in kinds:
        return value
    wanted = " or ".join(word for kind, word in _WORDS.items() if kind in kinds)
    advice = ""
    if isinstance(value, str) and int in kinds and re.search(r"\d", value):
        advice = " Write it without quotes, unit or thousands separator, with a decimal point."
    elif isinstance(value, dict) and list in kinds:
        advice = f" Each entry of a list of tables starts with [[{where}]], in double brackets."
    elif isinstance(value, str) and kinds == LIST:
        advice = ' Write one entry for each word, as in ["solver", "-i", "input.txt"].'
    raise InputError(f"{where} must be {wanted}, not {reprlib.repr(value)}.{advice}")


def check_numbers(where: str, value: Any) -> None:
    """Refuse all but a number, or lists of them to any depth."""
    if isinstance(typed(where, value, NUMBER + LIST), list):
        for k, item in enumerate(value):
            check_numbers(f"{where}[{k}]", item)


def one_of(where: str, content: Mapping[str, Any], keys: Mapping[str, object]) -> str:
    given = [key for key in keys if key in content]
    if len(given) != 1:
        raise InputError(
            f"{where} needs exactly one of the keys {', '.join(keys)}, "
            f"but has {' and '.join(given) or 'none'}"
        )
    return given[0]


def kind_among(where: str, content: Mapping[str, Any], kinds: Mapping[str, Schema]) -> str:
    """Which of the `kinds` a table is. It has that kind's name as a key, and only its keys."""
    kind = one_of(where, content, kinds)
    with at(where):
        for key, value in content.items():
            if key not in kinds[kind]:
                raise InputError(
                    f"{key} does not go with {kind}, which takes {', '.join(kinds[kind])}"
                )
            typed(key, value, kinds[kind][key])
    return kind


def rows(listed: list[Any] | None, columns: dict[str, Any]) -> list[tuple[float, dict[str, float]]]:
    """Each entry of `at` with the values that a study lists for it. One number holds for all."""
    places = [number("each entry of at", place) for place in listed or ()]
    if len(places) < 2 or any(after <= before for before, after in pairwise(places)):
        raise InputError(
            f"at must list two numbers or more, in rising order, not {listed or 'none'}"
        )
    lists = {name: column for name, column in columns.items() if isinstance(column, list)}
    if not lists:
        raise InputError("nothing varies: give a list with a value for each entry of at")
    for name, column in lists.items():
        if len(column) != len(places):
            raise InputError(f"{name} has {len(column)} entries, but at has {len(places)}")
    return [
        (place, columns | {name: number(name, column[k]) for name, column in lists.items()})
        for k, place in enumerate(places)
    ]


def path_in(folder: Path, where: str, value: object) -> Path:
    """A path that is relative to the study's `folder`, unless it is absolute."""
    text = typed(where, value, TEXT)
    if not text:
        raise InputError(f"{where} is empty, but needs a path")
    foreign = os.name != "nt" and re.search(r"\\|^[A-Za-z]:/", text)
    if foreign or re.search(r"[\x00-\x1f]", text):
        raise InputError(
            f"{where} is {text!r}, which looks like a Windows path. Write it with forward "
            "slashes, relative to the study file."
        )
    return folder / os.path.expanduser(text)  # noqa: PTH111  (pathlib raises for ~nobody-known)
