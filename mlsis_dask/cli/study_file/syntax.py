"""From the bytes of a study file to its tables, refusing valid TOML that is likely a mistake."""

import re
import tomllib
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...text import read_text

MAX_CHARACTERS = 16 * 2**20  # Room for the most inputs that a problem may have, one a line.

_STRING_OR_COMMENT = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|"(?:\\.|[^"\\\n])*+"'''
    r"""|'''.*?'{3,5}|'[^'\n]*+'|#[^\n]*+""",
    re.DOTALL,
)
_BACKSLASHES = (
    "In double quotes a backslash starts an escape. Write a path with forward slashes, and a "
    "pattern in single quotes."
)
_DECIMALS = "Write decimals with a point, as in 1.5, and no thousands separator."
# Tried in order on a line that TOML refuses, with its strings and comments blanked.
_ADVICE = {
    r"[“”„‘’«»]": "Use straight quotes.",
    r"[\u2212\u2013\u2014]": "Use the plain hyphen as the minus sign.",
    r"[\xa0\u2000-\u200f\u202f\u3000\ufeff]": "It holds a special space: type it again.",
    r"\\": "Put a path in quotes, and write it with forward slashes.",
    r"=\s*[-+]?[\d.]+[,' ]\d": _DECIMALS,
    r"\d\s*%": "Write a share as a fraction, as in 0.05.",
    r"(?<![\w.])\.\d|(?<![\w.])\d+\.(?!\d)": "A decimal point needs a digit on both sides.",
    r"\d[dD][-+]?\d": "Write an exponent with e, as in 1.0e-3.",
    r"=\s*(?!true|false)(?i:true|false|yes|no)\b": "Write true or false, in lower case.",
    r"\d\s*;": "Separate the entries of a list with commas, and write decimals with a point.",
    r"=\s*(?!true|false|inf|nan)[^\W\d]": "Put text in quotes.",
    r"=\s*[-+]?[\d.]+ *(?![eE][-+]?\d)[^\W\d_]": "Write a number without its unit.",
    r"^[^=\[]*:": "Write key = value.",
    r"^[^=\[]*[^\x00-\x7f][^=]*=|^\s*\[[^=]*[^\x00-\x7f]": "Put a name with accents in quotes.",
}
_COUNTS = re.compile(
    r"\b(?:samples|repeats|seed|workers|modes|max[-_]cost|burn[-_]in|dim|inputs)[ \t]*=[ \t]*"
    r"[1-9]\d{0,2}\.000(?![\deE])",
    re.IGNORECASE,
)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} is above the limit of {MAX_CHARACTERS:,} characters")
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(path, text, str(error)) from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} holds a number or a nesting beyond all limits") from None
    if doubt := _ambiguity(text):
        position, advice = doubt
        raise _at_line(path, text, text.count("\n", 0, position) + 1, advice)
    return content


def _blanked(text: str) -> str:
    """`text` with its strings and comments overwritten, so that no pattern matches in them."""
    return _STRING_OR_COMMENT.sub(
        lambda found: (" " if found[0][0] == "#" else '"') * len(found[0]), text
    )


def _ambiguity(text: str) -> tuple[int, str] | None:
    """Where valid TOML probably does not say what its author meant."""
    for found in _STRING_OR_COMMENT.finditer(text):
        string = found[0].replace("\\\\", "")
        in_double_quotes = string.startswith('"') and not string.startswith('"""')
        # An escape may be meant in prose or code, but hardly in one word or after a drive letter.
        path_like = " " not in string or re.search(r"\b[A-Za-z]:\\|\\[bf]", string)
        if in_double_quotes and path_like and re.search(r"\\[bfnrte]", string):
            return found.start(), _BACKSLASHES
    code = _blanked(text)
    for found in re.finditer(r"\[[-+\d.eE_, \t]*+\]", code):
        if re.search(r"\d,\d", found[0]) and re.search(r", +[-+]?\d", found[0]):
            return found.start(), f"Some commas here look like decimal commas. {_DECIMALS}"
    if count := _COUNTS.search(code):
        return count.start(), "Is the point a thousands separator? Write a count as digits alone."
    return None


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    problem, _, place = message.rpartition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else text.rstrip().count("\n") + 1
    line = text.split("\n")[number - 1][:2000]
    if "\\" in line and re.search("escape|hex value|Unicode scalar", problem, re.IGNORECASE):
        advice = _BACKSLASHES
    elif re.search("overwrite|twice|Duplicate|redefine", problem):
        advice = "A key or table is given twice: keep one. Each level starts with [[levels]]."
    else:
        code = _blanked(line)
        advice = next((say for sign, say in _ADVICE.items() if re.search(sign, code)), "")
    return _at_line(path, text, number, f"{problem}. {advice}".strip())


def _at_line(path: Path, text: str, number: int, message: str) -> InputError:
    line = text.split("\n")[number - 1].strip()
    return InputError(f"{path}, line {number}: {message}\n    {line[:200]}")
