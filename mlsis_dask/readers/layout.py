"""Which lines of a file are its header, its units and its rows.

Most lines with numbers are rows. They show the table's width, its columns of numbers, and the kind
of label in its first column. Every other line is judged by how it compares with them.
"""

import re
from collections import Counter
from itertools import takewhile

import numpy as np

from ..errors import InputError
from .cells import TEXT, Kind, are_units, is_called, value_of
from .lines import Line, split, without_comment

LEAVE_OUT = "start the line with # and a space to leave it out"
LAST_ROWS = 12
"""A block of statistics is no longer than this: that of pandas has 8 rows."""
STATISTIC = re.compile(
    r"(?i)\W*(?:(?:grand|sample|overall|arithmetic)\W+)?(?:(?:sub)?totals?|sum|summe|gesamt|mean|"
    r"average|avg|median|std|st\w*\W*(?:dev|abw)\w*|varian(?:ce|z)|count|anzahl|mittel(?:wert)?|"
    r"durchschnitt|moyenne|[ée]cart\W*type)(?:\W+(?:values?|of\b.*|[\[(].*))?\W*"
)
# These may also be a person, a state or a wind direction, and so count only under the rows.
_LAST_STATISTIC = re.compile(
    rf"{STATISTIC.pattern}|(?:(?:max|min)(?:imum)?(?: value)?|n|s\.?d|var|c\.?o?\.?v|range)\W*|"
    r"(?:mean|average|total|std|number of|coeff\w*|variations\w*)\b\D*|\d+ ?%.*"
)


class TableLayout:
    def __init__(self, lines: list[Line], separator: str, wanted: list[str]) -> None:
        """`wanted` are the names that the user has given for columns."""
        self.separator, self.wanted = separator, wanted
        self.notes: list[str] = []
        # A line counts by its share of numbers, so that a title with a year in it counts little.
        widths, kinds = Counter[int](), Counter[tuple[int, Kind]]()
        for line in lines:
            if not line.mark and (count := line.kinds.count(Kind.NUMBER)):
                widths[len(line.cells)] += (share := 1 + 100 * count // len(line.cells))
                kinds.update(dict.fromkeys(enumerate(line.kinds), share))
        if not widths:
            raise InputError("it holds no rows of numbers")
        self.widest, self.width = max(widths), max(widths, key=lambda k: (widths[k], k))
        self.label = max(Kind, key=lambda kind: kinds[0, kind])
        forms = Counter(_form(line) for line in lines if Kind.NUMBER in line.kinds[1:])
        self.forms = {form for form, count in forms.items() if count > 2}
        first = next(line for line in lines if not line.mark and Kind.NUMBER in line.kinds)
        self.counts_full_rows = first.cells[0] == "1" and not kinds[self.width - 1, Kind.EMPTY]
        """The first column counts from 1, and no cell of the last one is empty."""
        counts = [kinds[k, Kind.NUMBER] for k in range(self.widest)]
        self.numeric = [k for k, count in enumerate(counts) if 2 * count >= max(counts)]

    def has(self, line: Line, *kinds: Kind) -> bool:
        """Whether a line has one of these kinds of cell where the rows have numbers."""
        return any(line.kind(k) in kinds for k in self.numeric)

    def is_row(self, line: Line) -> bool:
        """Whether a line above or below the rows is one of them, if perhaps a damaged one."""
        if self.width == 1 and not self.has(line, Kind.NUMBER):
            nearly = re.match(
                r"(?:[a-z.]+ |[~≈=] ?)?-?(?:\d\w*)?[.,]\d|\d+ ?[*?]", line.text.strip()
            )
            return bool(nearly) or not (self.has(line, *TEXT) or "---" in line.text)
        setting = line.kind(0) is Kind.WORD and ":" in line.cells[0]
        if (setting and _form(line) not in self.forms) or (
            are_units(line.cells) and self.has(line, *TEXT)
        ):
            return False
        if self.has(line, Kind.NUMBER):
            prose = self.separator == " " and any(kind in TEXT for kind in line.kinds)
            # One word too many may be a unit, or part of a label.
            extra = self.width > 1 or not line.cells[0].isdigit() or are_units(line.cells[1:])
            return not prose or 0 <= len(line.cells) - self.width <= extra
        if line.kind(0) in (Kind.DATE, Kind.CODE) and _form(line) in self.forms:
            return True
        if are_units(line.cells) or not any(line.cells[1:]) or "---" in line.text:
            return False
        return self.has(line, Kind.NO_VALUE) and not self.has(line, *TEXT)

    def names_in(self, line: Line) -> list[str]:
        """A line's cells, if they can name the columns. It may have a separator of its own."""
        texts = without_comment(line.text), line.text
        readings = [split(text, mark) for mark in (self.separator, ",", " ") for text in texts]
        readings += [re.split(r"\s*\t\s*|\s{2,}", line.text.strip()), [line.text.strip(' \t";,')]]
        own = self.separator != " " and self.separator in line.text
        for names in readings[: 2 if own else None] if re.search(r"[^\W_]", line.text) else ():
            named = max((k + 1 for k, name in enumerate(names) if name), default=0)
            if len(names) >= self.width >= named and (named > 1 or self.numeric == [0]):
                return names[: self.width]
            # The last cells of a row may be left out, and a last column of remarks needs no name.
            # But R leaves out the name of its first column, which counts the rows.
            numbering = re.fullmatch(r"(?i)n[or]?\.?|id|#", names[0]) if names else None
            if named == self.width - 1 and self.counts_full_rows and not numbering:
                continue
            if own and self.numeric[-1] < named and (named <= self.widest or self._asked(names)):
                return names[:named] + [""] * (self.width - named)
        return []

    def _asked(self, names: list[str]) -> bool:
        found = [any(is_called(name, word) for name in names) for word in self.wanted]
        return bool(found) and all(found)

    def header(self, lines: list[Line]) -> Line | None:
        """The line with the wanted names, or else the last one above the rows that fits them."""
        rows = [x for x in lines if not x.mark and self.has(x, Kind.NUMBER) and self.is_row(x)]
        if not rows:
            raise InputError("it holds no rows of numbers")
        usual = (row for row in rows if row.kind(0) is self.label and not self.has(row, *TEXT))
        first = lines.index(next(usual, rows[0]))
        above = lines[:first][::-1]
        for line in above + lines[first:] if self.wanted else ():
            # The words of a title further up are no names.
            parted = self.width == 1 or self.separator == " " or self.separator in line.text
            if (parted or line in above[:1]) and self._asked(self.names_in(line)):
                return line
        fitting = [x for x in above if self.names_in(x) and not self.is_row(x)]
        if not (named := [x for x in fitting if not x.mark and not self.has(x, Kind.NUMBER)]):
            top = self.rows(lines)[0]
            if self._has_numbers_as_names(top, [row for row in rows if row.number > top.number]):
                self.notes.append(f"{top} is taken as the header")
                return top
            # NumPy and NOAA write the header as a comment, right above the rows.
            upwards = lines[: lines.index(top)][::-1]
            named = [*takewhile(lambda line: line.mark and line in fitting, upwards)]
        while named[1:] and are_units(self.names_in(named[0])):
            del named[0]
        for other in (line for line in named[1:] if not line.mark and line.cells[self.width - 1 :]):
            words = self.width == len(other.cells) == 1 and other.number + 1 == named[0].number
            if words or lines[lines.index(other) + 1] in rows:
                raise InputError(
                    f"line {named[0].number}: {named[0].text[:60]!r} may be the header, or a "
                    f"damaged row under {other}. Add header = {named[0].number}, or {LEAVE_OUT}."
                )
        return named[0] if named else None

    def _has_numbers_as_names(self, line: Line, rows: list[Line]) -> bool:
        """Whether the first line with numbers names the columns, like 0,1,2 or site,2022,2023."""
        cells = {k: line.cells[k] for k in self.numeric if line.kind(k) is Kind.NUMBER}
        if len(rows) < 3 or not cells:
            return False
        counted = [*cells.values()] == [str(k) for k in range(len(cells))]
        series = counted or all(re.fullmatch(r"(?:18|19|20|21)\d\d", x) for x in cells.values())
        whole = all(map(str.isdecimal, cells.values())) and len({*cells.values()}) == len(cells)
        plain = (Kind.WORD, Kind.EMPTY)
        odd_label = line.kind(0) in plain and all(row.kind(0) not in plain for row in rows)
        if series and whole and line.kind(0) in plain:
            years = not counted and {*np.diff([*map(int, cells.values())])} == {1}
            if years or (odd_label and (self.label is Kind.NUMBER or not line.cells[0])):
                return True
        # Other whole numbers are in doubt if each is unlike its column, in its size or in lacking
        # decimals, and they are either such a series or far from the rest.
        odd, far, sorted_on = whole, False, True
        for k, cell in cells.items() if whole else ():
            below = [row.cells[k] for row in rows if row.kind(k) is Kind.NUMBER] or [cell]
            values = np.nan_to_num([value_of(x.replace(",", "."), ".") for x in [cell, *below]])
            steps = np.diff(values) * np.sign(values[-1] - values[0])
            sorted_on = bool(steps.min() > 0 and steps[0] <= steps[1:].max(initial=0))
            beyond = 0 if sorted_on else np.ptp(values) - np.ptp(values[1:])
            decimals = not any(x.lstrip("-").isdigit() for x in below)
            odd &= bool(beyond > 0 or decimals)
            far |= bool(beyond > np.ptp(values[1:]) / 2 and (decimals or len(cells) > 1))
        odd &= series or far
        if odd and sorted_on and len(cells) == 1:
            self.notes.append(f"{line} is taken as a row: if it is a name, add header = true")
        elif odd or (odd_label and (whole or self.label is not Kind.CODE)):
            raise InputError(
                f"line {line.number} may be the header{' that pandas writes' if counted else ''}, "
                f"with the names {', '.join(map(repr, line.cells))}, or the first row. Say which, "
                f"with header = {line.number} or header = false."
            )
        return False

    def rows(self, lines: list[Line], named: bool = False, footer: bool = True) -> list[Line]:
        """The lines from the first row to the last, less remarks and labelled statistics."""
        rows = [line for line in lines if not line.mark]
        labels = Counter(map(_label, rows))

        def is_remark(row: Line) -> bool:
            prose = self.separator == " " and len(row.cells) > self.width
            alone = self.width > 1 and not any(row.cells[1:]) and not row.cells[0][:1].isdigit()
            rule = self.width > 1 and not re.search(r"\w", row.text)
            return (prose or alone or rule) and not self.is_row(row)

        while rows and not self.is_row(rows[0]):
            # A single word under the name of a single column may be a damaged value.
            word = self.width == len(rows[0].cells) == 1
            if named and word and re.search(r"\w", rows[0].text) and not are_units(rows[0].cells):
                break
            del rows[0]
        # Some programs write the number of rows above them.
        if self.width > 1 and rows and rows[0].cells == [str(len(rows) - 1)]:
            del rows[0]
        # The last lines go if they are statistics or no rows.
        while footer and rows:
            last, label = rows[-1], _label(rows[-1])
            word = self.width == len(last.cells) == 1 and not re.search(":|---", last.text)
            statistic = _LAST_STATISTIC.fullmatch(label) and labels[label] == 1
            if not statistic and (word or self.is_row(last)):
                break
            del rows[-1]
        # So do all that follow a statistic near the end, unless they are numbered like rows.
        for k in range(max(len(rows) - LAST_ROWS, 1 + len(rows) // 2), len(rows)) if footer else ():
            unnumbered = all(row.kind(0) in (Kind.WORD, Kind.EMPTY) for row in rows[k:])
            label = _label(rows[k])
            if unnumbered and STATISTIC.fullmatch(label) and labels[label] == 1:
                del rows[k:]
                break
        # A label that many rows have, such as "mean", says what was measured.
        rare = {
            x for x, count in labels.items() if 4 * count <= len(rows) and STATISTIC.fullmatch(x)
        }
        if not (rows := [row for row in rows if not is_remark(row) and _label(row) not in rare]):
            raise InputError("it holds no rows of numbers")
        return rows

    def check_width(self, row: Line, width: int) -> None:
        """Refuse a row whose cells may have slipped into other columns."""
        count = max((k + 1 for k, cell in enumerate(row.cells) if cell), default=1)
        in_place = [k for k, kind in enumerate(row.kinds) if kind is Kind.NUMBER] == self.numeric
        if self.separator == " ":
            fits = count == width or (in_place and width > self.numeric[-1] + 1)
        else:
            fits = count <= width or in_place
        if not fits:
            raise InputError(
                f"line {row.number}: {row.text.strip()[:80]!r} has {count} columns, but the table "
                f"has {width}. Correct it, or {LEAVE_OUT}."
            )


def _form(row: Line) -> str:
    """What the labels B7 and B12 have in common."""
    return re.sub(r"\d+", "0", row.cells[0])


def _label(row: Line) -> str:
    """The text that a row begins with, up to a number, which may share its cell as in "n=15"."""
    end = row.kinds.index(Kind.NUMBER) if Kind.NUMBER in row.kinds else None
    return re.sub(r"(?<=[:=,;])\s*-?\d[\d.,]*$", "", " ".join(row.cells[:end]).strip())
