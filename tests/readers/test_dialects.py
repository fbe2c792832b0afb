"""A known table, written in a random dialect, is read as it is or refused, and never as another."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

import mlsis_dask as md
from tests.readers.support import measured_in

LABELS = [
    None,
    "{k}",
    "{year}",
    "B{k}",
    "#{k}",
    "2024-03-{k:02}",
    "2024-03-{k:02} 12:00",
    "Pier {k}",
]
TITLES = ["Survey of 2024", "Pier 4, north side", "# made by hand", "Units: SI", "Station|4711", ""]
FOOTERS = ["Mean value|{mean}", "Std. dev.|{std}", "Count|{count}", "Source: report 12 of 2024", ""]
REMARKS = ["", "", "", "wet", "bent, then broke", "see 3.1; checked", "max gust", "2nd try"]
NAMES = [["load", "depth", "T"], ["7d", "28d", "90d"], ["Last [kN]", "Höhe [m]", "Druck (bar)"]]


def written(random):
    """A file's bytes, a column to ask for, and its values, with NaN for an empty cell."""
    pick, chance = random.choice, lambda share: random.random() < share
    separator = pick([",", ", ", ";", "\t", "|", " ", "   "])
    spaces, decimal = not separator.strip(" "), pick("..,")
    count, width, label = random.randint(5, 25), random.randint(1, 3), pick(LABELS)
    quote_all, remarks = chance(0.15), chance(0.3) and not spaces

    def number(value, form):
        text = format(value, form)
        return text.translate(str.maketrans(".,", ",.")) if decimal == "," else text

    def line(cells):
        marks = (separator.strip(" ") or {".": " ,", ",": " "}[decimal]) + ";"
        quoted = [f'"{x}"' if quote_all or any(m in x for m in marks) else x for x in cells]
        return separator.join(quoted)

    forms = [pick([".0f", ".1f", ".2f", ".3f", ",.0f", ",.2f", ".4e", "g"]) for _ in range(width)]
    if (decimal == ",") != (separator == ";"):
        # A column of such as 1.250 would be the very file that other values give by custom.
        forms = [form.replace(",.0f", ",.1f") for form in forms]
    sizes = [pick([5, 100, 900, 4e4, -20]) for _ in range(width)]
    values = np.array(
        [[size * random.lognormvariate(0, 0.3) for size in sizes] for _ in range(count)]
    )
    for (row, k), value in np.ndenumerate(values):
        values[row, k] = float(format(value, forms[k].lstrip(",")))
    if label and not spaces and chance(0.4):
        values[random.sample(range(count), count // 4), random.randrange(width)] = np.nan
    first = [["site"]] if label else [[]]
    names, header = pick(NAMES)[:width], chance(0.8)
    lines = []
    if header:
        for title in random.sample(TITLES, random.randint(0, 2)):
            lines.append(line(title.split("|")) if "|" in title else title)
        lines.append(line(first[0] + names + ["remark"] * remarks))
        if chance(0.3):
            units = random.sample(["kN", "m/s", "[MPa]", "°C", "kN/m²"], width)
            lines.append(line(["-"] * bool(label) + units + [""] * remarks))
    for k, row in enumerate(values, 1):
        cells = [label.format(k=k, year=1979 + k)] if label else []
        cells += [
            "" if np.isnan(x) else number(x, form) for x, form in zip(row, forms, strict=True)
        ]
        lines.append(line(cells + [pick(REMARKS)] * remarks))
        if chance(0.02):
            lines.append(pick(["", "# gauge replaced", "# checked on 3 May"]))
    statistics = {"mean": np.nanmean(values, 0), "std": np.nanstd(values, 0, ddof=1)}
    statistics["count"] = np.isfinite(values).sum(0)
    for footer in random.sample(FOOTERS, random.randint(0, 3)):
        name, _, which = footer.partition("|")
        if which:
            cells = [number(x, ".2f") for x in statistics[which.strip("{}")]]
            # Without a column of labels, only a blank line sets the statistics apart.
            lines += [line([name, *cells])] if label else ["", line(cells)]
        else:
            lines.append(footer)
    k = random.randrange(width)
    column = names[k] if header and chance(0.5) else k + 1 + bool(label)
    text = pick(["\n", "\r\n"]).join([*lines, ""])
    return text.encode(pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])), column, values[:, k]


@pytest.mark.parametrize("tables", [80, pytest.param(300, marks=pytest.mark.slow)])
def test_a_table_in_any_dialect_is_read_rightly_or_refused(tmp_path, tables):
    outcomes = Counter()

    @seed(1)
    @settings(max_examples=tables)
    @given(st.randoms(use_true_random=True))
    def check(random):
        content, column, values = written(random)
        try:
            read = measured_in(tmp_path, content, column, missing=[""])
        except md.InputError:
            outcomes["refused"] += 1
        else:
            outcomes["read"] += 1
            np.testing.assert_array_equal(read.lower, values, err_msg=f"{column!r} of {content}")

    check()
    assert outcomes["refused"] < 0.12 * outcomes.total()
