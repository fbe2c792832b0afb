"""A text file as lines of cells. One separator holds for the whole file, and empty cells stay."""

import csv
import re
from collections import defaultdict
from pathlib import Path

from ..errors import InputError
from ..text import read_bytes, read_text
from .cells import SAY_DECIMAL, SHEET_ERROR, TEXT, Kind, are_units, kind_of, marks_for, split_unit

_COMMENT_MARK = re.compile(rf'\s*(?!{SHEET_ERROR})(?:"?#+|%+|!|//|\*\*(?!\*|.*\*\*[,;\t])|```)')
_LABEL = re.compile(r'\s*"?#[^\W\d]*\d')
# Further cells follow a label such as #8, so it starts no comment.
_END_COMMENT = re.compile(rf'"[^"]*"|(\s(?!{SHEET_ERROR}|#\w*[,;|\t]|#\d+ +[-.\d])(?:#|!|//).*)')
# A row with a line break inside a quoted cell, as a spreadsheet writes a remark of several lines.
_BROKEN_ROW = re.compile(
    r'^(?![#%!])(?:[^"\n]*(?:"[^"\n]*"[^"\n]*)*[,;\t])?"[^"\n]*(?:\n[^"\n]*){1,20}"(?=[,;\t]|$).*',
    re.M,
)
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|(?:[<>≤≥]=? )?\S+)(?:\s+(?:\[.*?\]|\(.*?\)))?""", re.A)


class Line:
    """A line, counted from 1. If it is a comment, its `mark` is not part of its `text`."""

    def __init__(self, number: int, text: str, mark: str, separator: str) -> None:
        self.number, self.text, self.mark = number, text, mark
        bare = without_comment(text)
        bare = bare if re.search(r"\d", bare) else text
        # A row of mere numbers may have another separator than the rest.
        if separator not in bare.strip() or separator == " ":
            words = re.split(r"[ \t,;]+", bare.strip())
            if all("." in marks_for(word) for word in words) and not _has_comma_number(bare):
                bare, separator = " ".join(words), " "
        self.cells = split(bare, separator) or [""]
        self.kinds = [kind_of(cell) for cell in self.cells]

    def kind(self, position: int) -> Kind:
        return self.kinds[position] if position < len(self.cells) else Kind.EMPTY

    def __str__(self) -> str:
        return f"line {self.number} ({(self.mark + self.text).strip()[:60]!r})"


def read_lines(
    path: Path, decimal: str | None, numbered_labels: bool, several_columns: bool
) -> tuple[list[Line], str, list[str]]:
    """The lines that are not blank, their separator (" " for any spaces), and notes on them."""
    if read_bytes(path).startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path} is a workbook or an archive. Save the sheet as CSV, and name that."
        )
    text = read_text(path, any_code_page=True).rstrip("\x1a")
    text = _BROKEN_ROW.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
    filled = []
    for number, line in enumerate(text.split("\n"), 1):
        if re.search(r'[^\s,;|"]|^""$', line):
            mark = found[0] if (found := _COMMENT_MARK.match(line)) else ""
            filled.append((number, line[len(mark) :], mark))
    separator = _separator(path, filled, decimal, several_columns)
    lines = [Line(*line, separator) for line in filled]
    notes = _restore_labels(lines, separator, numbered_labels)
    if separator == "\t" and _tabs_align([line for line in lines if not line.mark]):
        lines = [Line(x.number, re.sub("\t+", "\t", x.text.strip()), x.mark, "\t") for x in lines]
    return lines, separator, notes


def split(text: str, separator: str) -> list[str]:
    try:
        quoted = separator != " " and csv.reader([text], delimiter=separator, skipinitialspace=True)
        cells = next(quoted) if quoted else _WORD.findall(text)
    except csv.Error:
        cells = [text]
    return [cell.strip().rstrip(",;").strip("\"'").strip() for cell in cells]


def without_comment(text: str) -> str:
    return _END_COMMENT.sub(lambda found: "" if found[1] else found[0], text)


def _separator(
    path: Path, lines: list[tuple[int, str, str]], decimal: str | None, several: bool
) -> str:
    """Each line votes for the first separator that sets its numbers free."""
    votes: dict[str, float] = defaultdict(float)
    rows = {}
    voters = [(k, mark + x) for k, x, mark in lines if not mark or _LABEL.match(mark + x)]
    for number, text in voters[:: 1 + len(voters) // 1000]:  # A thousand tell as much as all.
        text = without_comment(text)
        for separator in [*(mark for mark in ";\t|," if mark in _unquoted(text)), " "]:
            cells = split(text, separator)
            share = sum(bool(marks_for(cell)) for cell in cells) / max(len(cells), 1)
            if share and (separator == " " or not any(map(_is_list, cells))):
                # A title has spaces too, so its vote for them counts little.
                votes[separator] += share if separator == " " else 1
                if separator != " " or share >= 0.5:
                    rows[number] = text.strip()
                break
    best = max(votes, key=votes.__getitem__, default=" ")
    if best not in ", ":
        return best
    commas = [k for k, text in rows.items() if "," in _unquoted(text)]
    inside = [k for k in commas if _has_comma_number(rows[k], decimal)]
    if 2 * len(inside) <= len(commas):
        return best
    # The commas may be within numbers. They are if other numbers stand beside or between them.
    beside = sum(bool(marks_for(word)) for word in split(rows[inside[0]], " ")) > 1
    if decimal == "," or beside or any(inside[0] < k < inside[-1] for k in {*rows} - {*commas}):
        return " "
    # Else the header tells, but "Depth, m" is one name and "Slope, element centres" is a title.
    above = [x for x in lines if x[0] < inside[0] and re.search(r"[^\W_]", x[1])]
    for _, text, mark in above[-1:]:
        names = split(text, ",")
        prose = ", " in text and any(" " in split_unit(name)[0] for name in names)
        unit = are_units(names[1:]) and not are_units(names) and " " in text
        if len(names) == 2 and names[1] and (names[0] or not mark) and not (prose or unit):
            return ","
        if not mark and (unit or (len(names) == 1 and (not decimal or " " not in text))):
            return " "
    text = rows[inside[0]][:60]
    if "." in text and " " in text and marks_for(text.split()[-1]) == "," and not decimal:
        return " "
    if decimal or "." in text or (several and " " not in text):
        return ","
    raise InputError(
        f"{path}, line {inside[0]}: {text!r} may have decimal commas and mean "
        f"{text.replace(',', '.')}, or be the cells {' and '.join(split(text, ','))}. "
        f"{SAY_DECIMAL}, or add a header."
    )


def _unquoted(text: str) -> str:
    return re.sub('"[^"]*"', "_", text)


def _has_comma_number(text: str, decimal: str | None = None) -> bool:
    words = _unquoted(text).split()
    return any({*marks_for(word)} & {*(decimal or ".,")} for word in words if "," in word[1:-1])


def _is_list(cell: str) -> bool:
    """Whether a cell still holds several numbers, so that its line has another separator."""
    numbers = [*filter(marks_for, re.split("[ ,]+", cell))]
    return len(numbers) > 1 and "." in "".join(numbers) and not marks_for(cell)


def _restore_labels(lines: list[Line], separator: str, numbered_labels: bool) -> list[str]:
    """Make rows of the comments that begin with a label such as #8, and say which are in doubt.

    One that would be like the other rows without its # is a row that the user took out.
    """
    rows = [line for line in lines if not line.mark and Kind.NUMBER in line.kinds[1:]]
    widths, labels, notes = {len(row.cells) for row in rows}, {row.kind(0) for row in rows}, []
    marked = [
        k for k, line in enumerate(lines) if line.mark and _LABEL.match(line.mark + line.text)
    ]
    for k in marked:
        row = Line(lines[k].number, lines[k].mark + lines[k].text, "", separator)
        label, most = row.cells[0][1:], len(marked) > len(rows)
        numbered = re.fullmatch(r"\d{1,3}", label)  # Four digits are more likely a year.
        unlike = kind_of(label) not in labels and re.fullmatch(r"[^\W\d]*\d+(?:[^.,\d].*)?", label)
        fits = {*row.kinds[1:]} - {*TEXT} and (len(row.cells) in widths or most)
        if fits and (unlike or (numbered and numbered_labels)):
            lines[k] = row
            if not unlike:
                notes.append(f"{row} is taken as a row: a space after # would leave it out")
    return notes


def _tabs_align(lines: list[Line]) -> bool:
    """Whether tabs only indent or align: all rows fill equally many cells, but not the same."""
    table = [line for line in lines if sum(map(bool, line.cells)) > 1]
    first = next((k for k, line in enumerate(table) if Kind.NUMBER in line.kinds), 0)
    rows = [line.cells for line in table[max(first - 1, 0) :]]
    uneven = len({*map(len, rows)}) > 1 or not any(cells[0] for cells in rows)
    return uneven and len({sum(map(bool, cells)) for cells in rows}) == 1
