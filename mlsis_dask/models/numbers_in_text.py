"""Reading numbers from what a solver wrote. Whatever could be misread is a failed solve."""

import math
import re
from collections import deque
from collections.abc import Iterator
from itertools import filterfalse

import numpy as np

from ..arrays import Array
from ..errors import InputError, SolveError

# Fortran writes D or Q for E, and leaves the letter out before an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:(?P<point>\d+\.\d*|\.\d+)|\d+))"
    r"(?P<power>[deq][-+]?\d+|(?(point)[-+]\d{3}(?![\d.])|(?!)))?"
    r"|(?P<word>[-+]?(?:inf(?:inity)?|nan))\b",
    re.IGNORECASE | re.ASCII,
)
# 0.15+03, 1.5 E+02 and 0.15E 03 are one number only where something else tells where it ends.
_ENCLOSED_NUMBER = re.compile(
    r"(?P<digits>[-+]?(?:\d+\.\d*|\.\d+))(?P<power> *[deq] *[-+]? *\d+|[-+]\d{1,3})",
    re.IGNORECASE | re.ASCII,
)
_SEPARATOR = re.compile(r"""[ \t=:"']*""")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
# After a number, these show that it goes on.
_GOES_ON = re.compile(
    r"""[\d#/] | [.:'’_\xa0\u2009\u202f]\d | [deq](?![a-z])  # 1.#INF  1/2  12:30  1'234  1.0E
    | \ *(?:\^|\*\*)\ *[-+(]?\d | [⁻⁰¹²³⁴-⁹]                # 10^3  10**3  10³
    | \ *[x×*·⋅]\ *10(?![\d.]) | x[\da-f]                   # 1.5 x 10^3  0x1F
    | \(\d+\)[deq][-+]?\d | (?:\ ?[-+]\ ?[\d.]+(?:e[-+]?\d+)?)?[ij]\b  # 1.5(3)e-4  1.5+2.0j
    | (?-i:[kMGuµnp]|[Mm]eg)\b                              # 1.5k
    """,
    re.IGNORECASE | re.VERBOSE,
)
# After a number without an exponent, these may be one. But 1.5-2.5 is two columns, d-1 is a unit,
# and E2 = 3 is the next label.
_EXPONENT = re.compile(
    r"[-+](?:\d+(?![\d.])|\*)|[ \t]+(?:e ?[-+]? ?\d++|[dq] ?[-+]? ?\d\d++)(?!\w*\s*[=:])",
    re.IGNORECASE,
)
# Before a number, these show that it began earlier.
_BEGAN = re.compile(r"(?:[-–.\d]\d|[-–\d]\.|\d\+\d|\d[deq][-+]?[-+\d])$", re.IGNORECASE)
_IN_A_WORD = re.compile(r"[^\W\d]\d*\Z")
# The rest of a label that has a value of its own: `2 = 7` and `_max [MPa]: 7` after `stress`.
_ITS_VALUE = r"""["']?[ \t]*(?:[\[(][^\])\n]*[\])][ \t]*)?[=:]"""
_REST_OF_WORD = re.compile(rf"\w[\w.]*{_ITS_VALUE}")
_REST_OF_LABEL = re.compile(
    rf"\w[\w.]*{_ITS_VALUE}|(?!nan|inf)\w+[ \t]+[-+]?\.?\d"
    rf"|(?:[-.]|[ \t]+)\d+{_ITS_VALUE}(?:[ \t]|(?<==))\s*(?:[-+.\d*]|nan|inf)",
    re.IGNORECASE,
)


def compile_pattern(pattern: object) -> re.Pattern[str] | None:
    compiled = regular_expression("pattern", pattern)
    if compiled and compiled.groups > 1:
        raise InputError(
            f"pattern {pattern!r} has {compiled.groups} groups. Put one around the number, and "
            "write the others as (?:...)."
        )
    return compiled


def regular_expression(option: str, given: object) -> re.Pattern[str] | None:
    if given is None:
        return None
    if not isinstance(given, str) or not given:
        raise InputError(f"{option} must be a regular expression as text, not {given!r}")
    try:
        return re.compile(given, re.MULTILINE)
    except re.error as error:
        raise InputError(f"{option} {given!r} is not a regular expression: {error}") from None


def plain(text: str) -> str:
    """Without a terminal's colours, and with the minus sign of ASCII."""
    return _COLOUR.sub("", text).replace("\N{MINUS SIGN}", "-")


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
    text = plain(text)
    if pattern is None:
        if not text.strip():
            raise SolveError("it is empty")
        return filter(None, map(str.strip, text.split("\n")))
    if not pattern.search(text):
        raise SolveError(f"nothing matches the pattern {pattern.pattern!r}")
    if all(map(_is_other_label, pattern.finditer(text))):
        raise SolveError(f"the pattern {pattern.pattern!r} matches only the start of longer labels")
    return filterfalse(_is_other_label, pattern.finditer(text))


def _is_other_label(found: re.Match[str]) -> bool:
    """Whether the pattern has found the start of a longer label, as `stress` does in `stress2`."""
    start = found.start(1) if found.re.groups else found.end()
    rest = _REST_OF_WORD if found.re.groups else _REST_OF_LABEL
    return _follows_a_word(found.string, start) and bool(rest.match(found.string, start))


def _follows_a_word(text: str, start: int) -> bool:
    return start > 0 and bool(_IN_A_WORD.search(text[max(start - 20, 0) : start]))


def _value(place: str | re.Match[str]) -> float:
    number = (_whole_line(place) if isinstance(place, str) else _at_match(place)).groupdict()
    power = re.sub(r"[^-+\d]", "", number["power"] or "0")
    value = float(number.get("word") or f"{number['digits']}e{power}")
    if math.isnan(value):
        raise SolveError("the value is NaN")
    return value


def _whole_line(line: str) -> re.Match[str]:
    number = _NUMBER.fullmatch(line) or _ENCLOSED_NUMBER.fullmatch(line)
    if number is None:
        raise _unreadable(line, "Give a pattern if the line holds more than the number.")
    return number


def _at_match(found: re.Match[str]) -> re.Match[str]:
    text, grouped = found.string, bool(found.re.groups)
    start = found.start(1) if grouped else found.end()
    if start < 0:
        raise SolveError(f"the group of the pattern {found.re.pattern!r} took no part in its match")
    start = _SEPARATOR.match(text, start).end()  # type: ignore[union-attr]
    number = _NUMBER.match(text, start)
    if grouped and _ENCLOSED_NUMBER.fullmatch(found[1].strip()):
        number = _ENCLOSED_NUMBER.match(text, start, found.end(1))
    # A vector may stand on one very long line, so only the part near the number is looked at.
    before = text[max(start - 120, 0) : start].rpartition("\n")[2]
    line = (before + text[start : start + 80].partition("\n")[0]).strip()
    if number is None or _goes_on(number, delimited=grouped):
        raise _unreadable(line, "Check the pattern, or put a group around the whole number.")
    began = _BEGAN.search(text[max(start - 3, 0) : start + 1])
    if began or (grouped and found[1].strip() != number[0]):
        raise SolveError(f"the pattern takes a part of a number, or more than one, in {line!r}")
    if not grouped and number[0].isdigit() and _follows_a_word(text, start):
        raise _unreadable(line, "The digits may belong to the label. If not, put them in a group.")
    return number


def _goes_on(number: re.Match[str], *, delimited: bool) -> bool:
    """Whether what follows may belong to the number. `delimited`: a group says where it ends."""
    rest = number.string[number.end() : number.end() + 40]
    if number[0].lstrip("+-").isdigit():
        # 1,5 and 1,234.5, and also 1 234.5 unless it is known to be two columns.
        doubtful = r",\d" if delimited else r",\d| \d{3}(?!\d)|\*{3}"
    else:
        # 1.234,5 may be one number, but 1.5,2.5 is two.
        doubtful = "(?!)" if delimited else r",\d+(?![\d.])|\*{3}"
    exponent = not number["power"] and _EXPONENT.match(rest)
    return bool(exponent or _GOES_ON.match(rest) or re.match(doubtful, rest))


def _unreadable(line: str, advice: str) -> SolveError:
    if re.search(r"\*{3}", line):
        advice = "Asterisks mean that a number did not fit its Fortran format."
    elif re.search(r"\d,\d", line):
        advice += " A decimal comma or a thousands separator is not read: try env={'LC_ALL': 'C'}."
    return SolveError(f"no number can be read from {line[:200]!r}. {advice}")
