"""The number of a study file that `mlsis sweep` and `mlsis design` vary, found by its key."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from ...errors import InputError
from .keys import NUMBER, canonical

Place = tuple[str | int, ...]
"""The keys and list indices that lead to a number."""

_NOT_THE_PROBLEM = ("format", "method", "run", "cluster")
_MOST_LISTED = 30


@dataclass(frozen=True)
class Varied:
    place: Place
    written: float

    @property
    def key(self) -> str:
        return _spelt(self.place)

    def put(self, content: dict[str, Any], value: float) -> dict[str, Any]:
        """A copy of the study's tables with the value in it. A decimal number stays one."""
        whole = isinstance(self.written, int) and isinstance(value, int)
        return _replaced(content, self.place, value if whole else float(value))


def find_number(content: dict[str, Any], key: str | None) -> Varied:
    """`key` is a number's whole key, or parts of it in their order that fit only that number."""
    tables = {name: x for name, x in content.items() if canonical(name) not in _NOT_THE_PROBLEM}
    numbers = [Varied(place, number) for place, number in _numbers(tables, ())]
    if not numbers:
        raise InputError("the study's problem has no number to vary")
    if key is None:
        raise InputError(f"--vary must say which number to vary. {_listed(numbers)}")
    wanted = _parts(key)
    # Letter case counts first, since inputs such as `E` and `e` may differ only by it.
    for spell in (str, canonical):
        words = list(map(spell, wanted))
        spelt = [(number, list(map(spell, _parts(number.key)))) for number in numbers]
        for fits in (list.__eq__, _ends_with, _has_in_order):
            found = [number for number, parts in spelt if words and fits(parts, words)]
            if len(found) == 1:
                return found[0]
            if found:
                raise InputError(f"--vary {key} fits more than one number. {_listed(found)}")
    if wanted and canonical(wanted[0]) in _NOT_THE_PROBLEM:
        raise InputError(f"--vary {key} is no part of the problem. {_listed(numbers)}")
    # If S has no cov, then S.cov is not a misspelling of R.cov.
    numbers = [n for n in numbers if _has_in_order(_parts(n.key), wanted[:-1])] or numbers
    ends = {".".join(_parts(n.key)[-max(len(wanted), 1) :]).lower(): n for n in numbers[::-1]}
    near = get_close_matches(".".join(wanted).lower(), ends, n=1)
    guess = f"Did you mean {ends[near[0]].key}? " if near else ""
    raise InputError(f"--vary {key} is not a number in the study. {guess}{_listed(numbers)}")


def _numbers(content: Any, place: Place) -> Iterator[tuple[Place, float]]:
    if type(content) in NUMBER:
        yield place, content
    elif isinstance(content, dict | list):
        for key, entry in content.items() if isinstance(content, dict) else enumerate(content):
            yield from _numbers(entry, (*place, key))


def _replaced(content: Any, place: Place, value: float) -> Any:
    if not place:
        return value
    copy = content.copy()
    copy[place[0]] = _replaced(content[place[0]], place[1:], value)
    return copy


def _spelt(place: Place) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in place)[1:]


def _parts(key: str) -> list[str]:
    return re.findall(r"[^.\[\]\"]+", key)


def _ends_with(parts: list[str], words: list[str]) -> bool:
    return parts[-len(words) :] == words


def _has_in_order(parts: list[str], words: list[str]) -> bool:
    rest = iter(parts)
    return all(word in rest for word in words)


def _listed(numbers: list[Varied]) -> str:
    lines = [f"\n  {number.key} = {number.written}" for number in numbers[:_MOST_LISTED]]
    if len(numbers) > _MOST_LISTED:
        lines.append(f"\n  and {len(numbers) - _MOST_LISTED:,} more")
    return "Choose from:" + "".join(lines)
