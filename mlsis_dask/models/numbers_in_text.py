"""Reading numbers from what a solver wrote. Whatever could be misread is a failed solve."""

import math
import re
from collections import deque
from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..errors import InputError, SolveError

# Fortran writes D or Q for E, and leaves the letter out before an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+\.?\d*|\.\d+))(?:[deq](?P<power>[-+]?\d+)|(?P<bare>[-+]\d{3})(?![\d.]))?"
    r"|(?P<word>[-+]?(?:inf(?:inity)?|nan))\b",
    re.IGNORECASE | re.ASCII,
)
_SEPARATOR = re.compile(r"""[ \t=:"']*""")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
# After a number, these show that it goes on: 1'234 and 1.#INF and 1.0E and 1/2.
_GOES_ON = re.compile(r"[\d#/]|[.'’_\xa0\u202f]\d|[deq](?![a-z])", re.IGNORECASE)
# Before a number, these show that it began earlier.
_BEGAN = re.compile(r"(?:[-.\d]\d|[-\d]\.|\d[deq][-+]?[-+\d])$", re.IGNORECASE)


def compile_pattern(pattern: object) -> re.Pattern[str] | None:
    if pattern is None:
        return None
    if not isinstance(pattern, str) or not pattern:
        raise InputError(f"pattern must be a regular expression as text, not {pattern!r}")
    try:
        compiled = re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise InputError(f"pattern {pattern!r} is not a regular expression: {error}") from None
    if compiled.groups > 1:
        raise InputError(
            f"pattern {pattern!r} has {compiled.groups} groups. Put one around the number, and "
            "write the others as (?:...)."
        )
    return compiled


def read_value(text: str, pattern: re.Pattern[str] | None) -> float:
    """The number in the pattern's last match, or right after it if it has no group.

    Without a pattern, the last line that is not blank must be the number and nothing else.
    """
    return _value(deque(_places(text, pattern), maxlen=1)[0])


def read_vector(text: str, pattern: re.Pattern[str] | None) -> Array:
    """The numbers of all matches in their order, or without a pattern, of all lines."""
    values: list[float] = []
    for place in _places(text, pattern):
        try:
            values.append(_value(place))
        except SolveError as error:
            raise SolveError(f"at entry {len(values)}, counted from 0, {error}") from None
    return np.array(values)


def _places(text: str, pattern: re.Pattern[str] | None) -> Iterator[str | re.Match[str]]:
    """Where the numbers should be: the pattern's matches, or the lines that are not blank."""
    text = _COLOUR.sub("", text).replace("\N{MINUS SIGN}", "-")
    if pattern is None:
        if not text.strip():
            raise SolveError("it is empty")
        return filter(None, map(str.strip, text.split("\n")))
    if not pattern.search(text):
        raise SolveError(f"nothing matches the pattern {pattern.pattern!r}")
    return pattern.finditer(text)


def _value(place: str | re.Match[str]) -> float:
    number = _whole_line(place) if isinstance(place, str) else _at_match(place)
    value = float(number["word"] or f"{number['digits']}e{number['power'] or number['bare'] or 0}")
    if math.isnan(value):
        raise SolveError("the value is NaN")
    return value


def _whole_line(line: str) -> re.Match[str]:
    number = _NUMBER.fullmatch(line)
    if number is None:
        raise _unreadable(line, "Give a pattern if the line holds more than the number.")
    return number


def _at_match(found: re.Match[str]) -> re.Match[str]:
    text, pattern = found.string, found.re
    start = found.start(1) if pattern.groups else found.end()
    if start < 0:
        raise SolveError(f"the group of the pattern {pattern.pattern!r} took no part in its match")
    start = _SEPARATOR.match(text, start).end()  # type: ignore[union-attr]
    number = _NUMBER.match(text, start)
    # A vector may stand on one very long line, so only the part near the number is looked at.
    before = text[max(start - 120, 0) : start].rpartition("\n")[2]
    line = (before + text[start : start + 80].partition("\n")[0]).strip()
    if number is None or _goes_on(number, delimited=bool(pattern.groups)):
        raise _unreadable(line, "Check the pattern.")
    began = _BEGAN.search(text[max(start - 3, 0) : start + 1])
    if began or (pattern.groups and found[1].strip() != number[0]):
        raise SolveError(f"the pattern takes a part of a number, or more than one, in {line!r}")
    return number


def _goes_on(number: re.Match[str], *, delimited: bool) -> bool:
    """Whether what follows may belong to the number. `delimited`: a group says where it ends."""
    rest = number.string[number.end() : number.end() + 40]
    if number[0].lstrip("+-").isdigit():
        # 1,5 and 1,234.5, and also 1 234.5 unless it is known to be two columns.
        doubtful = r",\d" if delimited else r",\d| \d{3}(?!\d)"
    else:
        # 1.234,5 may be one number, but 1.5,2.5 is two.
        doubtful = "(?!)" if delimited else r",\d+(?![\d.])"
    return bool(_GOES_ON.match(rest) or re.match(doubtful, rest))


def _unreadable(line: str, advice: str) -> SolveError:
    if re.search(r"\*{3}", line):
        advice = "Asterisks mean that a number did not fit its Fortran format."
    elif re.search(r"\d,\d", line):
        advice += " A decimal comma or a thousands separator is not read: try env={'LC_ALL': 'C'}."
    return SolveError(f"no number can be read from {line[:200]!r}. {advice}")
