"""Files of measurements as people, spreadsheets and loggers write them."""

import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import mlsis_dask as md
from tests.readers.support import field_in, measured_in

WHOLE = [96, 112, 87, 131, 104, 92, 118, 79, 101, 145, 98, 109, 84, 122, 95]
LOADS = [x + 0.25 * (1 + k % 3) for k, x in enumerate(WHOLE)]
MEAN, STD = np.mean(LOADS), np.std(LOADS, ddof=1)


def rows(form, values=LOADS):
    """In `form`, x is the value, c the same with a decimal comma, and k counts from 1."""
    cells = [{"x": x, "c": str(x).replace(".", ","), "k": k} for k, x in enumerate(values, 1)]
    return "".join(form.format(**row, year=1979 + row["k"]) + "\n" for row in cells)


ONE, LABELLED, YEARS = rows("{x}"), rows("B{k},{x}"), rows("{year},{x}")
ORDINARY = {
    "empty between tabs": ("year\tflag\tload\tT\n" + rows("{year}\t\t{x}\t11.1"), 3, "load"),
    "empty between tabs, no header": (rows("{year}\t\t{x}\t11.1"), 3),
    "some empty": ("n\ta\tload\n" + rows("{k}\t7\t{x}").replace("1\t7", "1\t"), 3, "load"),
    "tabs that align": ("site\t\tload\n" + rows("B{k}\t\t{x}").replace("0\t\t", "0\t"), 2, "load"),
    "time stamp": ("time\tT\tload\n" + rows("2024-03-{k:02} 12:00\t20.5\t{x}"), 3, "load"),
    "German time stamp": ("Zeit;Last\n" + rows("{k:02}.03.2024 12:00;{c}"), 2, "Last"),
    "units": ("year,load,dir\nyr,m/s,deg\n" + rows("{year},{x},{k}"), 2, "load"),
    "units and a dash": ("id,load,p\n-,kN/m²,psi\n" + rows("B{k},{x},{k}"), 2, "load"),
    "unit of one column": ("load\nkN/m²\n" + ONE, None, 1, "load"),
    "NOAA": ("#YY GST WDIR\n#yr m/s deg\n" + rows("{year}  {x} {k}"), 2, "GST"),
    "names with digits": ("cube,7d,28d\n" + rows("C{k},{k}.5,{x}"), 3, "28d"),
    "names with digits, numbered": ("cube,7d,28d\n" + rows("{k},{k}.5,{x}"), 3, "28d"),
    "one name with a digit": ("28d\n" + ONE, None, "28d"),
    "title": ("Tests of May 2024\nload\n" + ONE, None, "load"),
    "title in a sheet": ("Versuche 2024;;\n;;\nNr;Last;Notiz\n" + rows("{k};{c};"), 2, "Last"),
    "title with a comma": ("Pier 4, north\nsite,load\n" + LABELLED, 2, "load"),
    "sheet from column B": (";;\n;Nr;Last\n" + rows(";{k};{c}"), 3, "Last"),
    "label and one number": ("site,load\n" + LABELLED, None),
    "quotes": ('"site","load"\n' + rows('"Pier {k}, north","{c}"'), 2, "load"),
    "ragged": ("n,load,note\n" + rows("{k},{x}").replace("\n4,", ",wet\n4,"), 2, "load"),
    "remark without a name": ("n,load\n" + rows("{k},{x}").replace("\n4,", ",wet\n4,"), 2, "load"),
    "labels with #": ("site,load\n" + LABELLED.replace("B8", "#8").replace("B1,", "#1,"), 2),
    "only labels with #": ("bar,load\n" + rows("#{k},{x}"), 2, "load"),
    "later labels with #": ("n\tbar\tload\n" + rows("{k}\t#8\t{x}"), 3, "load"),
    "Markdown": ("| n | load |\n|---|---|\n" + rows("| {k} | {x} |"), "load"),
    "R": ('"load"\n' + rows('"{k}" {x}'), "load", 2),
    "year in the name": ("2024 loads\n" + ONE, None),
    "unit 1": ("year,load,ratio\n-,kN,1\n" + rows("{year},{x},{k}"), 2, "load"),
    "mark-up in a label": ("site,load\n" + LABELLED.replace("B3", "**B3**"), 2),
    "R with tabs": ("load\tT\tsite\n" + rows("{k}\t{x}\t7\tPier"), "load", 2),
    "double spacing": ("load\n" + ONE.replace("\n", "\n\n"), None),
    "a gap between years": ("year,load\n" + YEARS.replace("1989", "\n1989"), 2),
    "mean is what was measured": ("kind,load\n" + rows("mean,{x}"), 2),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_gives_its_values_without_a_remark(tmp_path, name):
    text, *columns = ORDINARY[name]
    for column in columns:
        read = measured_in(tmp_path, text, column)
        assert (read.lower.tolist(), read.notes) == (LOADS, [])


LOGGER = (
    '"TOA5","Pier","CR1000","4711","Std.32"\n"TIME","RECORD","load"\n"TS","RN","kN"\n"","","Max"\n'
)
REMARKED = {
    "mean and spread": (f"site,load\n{LABELLED}Mean value,105\nStd. dev.,18\n", "left out line 17"),
    "German": (f"Nr;Last\n{rows('{k};{c}')};\nMittelwert;105,4\nAnzahl;15\n", "Mittelwert"),
    "count": (f"year,load\n{YEARS}Count,15\n", "Count"),
    "extremes": (f"year,load\n{YEARS}Min,79.5\nMax,145.25\n5% fractile,75\n", "Max"),
    "spaces": (f"year load\n{rows('{year} {x}')}Std. dev. 18.1\n", "Std. dev."),
    "after a statistic": (f"site,load\n{LABELLED}Mean,105\nCharacteristic,80\n", "Characteristic"),
    "settings, no header": ("Station: 4711\nHeight: 10\n" + rows("{year} {x}"), "Height"),
    "subtotal": ("year,load\n" + YEARS.replace("1985", "Total,530\n1985"), "Total"),
    "no label": (f"year,load\n{YEARS},\n,{MEAN:.2f}\n,{STD:.2f}\n", "line 18 .*as statistics"),
    "other language": (f"year,load\n{YEARS}Gemiddelde,{MEAN:.1f}\nAantal,15\n", "as statistics"),
    "footer": (f"year,load\n{YEARS}\nSource: the port's office, 2024\n", "Source"),
    "remark": ("year,load\n" + YEARS.replace("1985", "gauge replaced\n1985"), "gauge replaced"),
    "row taken out": ("year,load\n" + YEARS.replace("1985", "#1970,3.5\n1985"), "#1970"),
    "numbered label": ("n,load\n" + rows("{k},{x}").replace("\n8,", "\n#8,"), "#8.*taken as a row"),
    "settings": ("Station,4711\nHeight,10\n\ntime,load\n" + rows("12:{k:02},{x}"), "Station"),
    "years as names": ("site,2022,2023\n" + rows("B{k},{x},{k}"), "taken as the header"),
    "years over names": ("site,2022,2023\n" + rows("Pier,{x},{k}"), "taken as the header"),
    "years over numbers": ("site,2022,2023\n" + rows("{k},{x},{k}"), "taken as the header"),
    "pandas' Series": (pd.Series(LOADS).to_csv(), "taken as the header"),
}


@pytest.mark.parametrize("name", REMARKED)
def test_what_is_left_out_or_in_doubt_is_said(tmp_path, name):
    text, said = REMARKED[name]
    read = measured_in(tmp_path, text, 2)
    assert read.lower.tolist() == LOADS
    assert re.search(said, "; ".join(read.notes))


@pytest.mark.parametrize(
    ("text", "column"),
    [
        (f"load\n{ONE}\n{MEAN:.3f}\n{STD:.3f}\n", None),
        (f"load\n{ONE}Mean: 105.4\nn = 15\nAll values in kN\n", None),
        (f"load\n{ONE}Mean,105.4\n", None),
        (LOGGER + rows('"2024-03-01 12:{k:02}:00",{k},{x}'), "load"),
        (LOGGER + rows('"2024-03-01 12:{k:02}:00",{k},{x}'), 3),
        ("id\tload\tcode\n5s\t14n\t10s\n" + rows("USGS\t{x}\tA"), "load"),
        ("site,2022,2023\n" + rows("B{k},{k},{x}"), "2023"),
        ("0\n" + ONE, "0"),
    ],
)
def test_headings_and_footers_of_several_lines_are_no_values(tmp_path, text, column):
    assert measured_in(tmp_path, text, column).lower.tolist() == LOADS


@pytest.mark.parametrize(
    ("text", "column", "said", "key", "leaving", "keeping", "extra"),
    [
        ("0\n" + ONE, None, "line 1 may be the header that pandas", "header", 1, False, 0),
        ("2023\n" + ONE, None, "names '2023', or the first row", "header", 1, False, 2023),
        ("age,7,28\n" + rows("B{k},{x},{k}"), 2, "or the first row", "header", 1, False, 7),
        (f"{ONE}\n{MEAN:.1f}\n", None, "line 17: 105.4 looks like", "footer", 1, 0, 105.4),
        (f"{ONE}\n12.5\n", None, "line 17: 12.5 looks like", "footer", 1, 0, 12.5),
        ("site,7,28\n" + rows("Pier,{x},{k}"), 2, "or the first row", "header", 1, False, 7),
        (f"{LABELLED}Typical,100\n", 2, "line 16: 100 looks like", "footer", 1, 0, 100),
        (rows("{x},ok") + "100,mean\n", 1, "line 16: 100 looks like", "footer", 1, 0, 100),
        (rows("Pier,{x}") + "Media,105.37\n", 2, "105.37 looks like", "footer", 1, 0, 105.37),
        (f"{YEARS}Totaal,1700\n", 2, "line 16: 1700 looks like", "footer", 1, 0, 1700),
    ],
)
def test_a_line_of_two_readings_needs_a_key(
    tmp_path, text, column, said, key, leaving, keeping, extra
):
    with pytest.raises(md.InputError, match=f"{said}.*{key} = 1 or {key} = {str(keeping).lower()}"):
        measured_in(tmp_path, text, column)
    assert measured_in(tmp_path, text, column, **{key: leaving}).lower.tolist() == LOADS
    kept = measured_in(tmp_path, text, column, **{key: keeping})
    assert sorted(kept.lower) == sorted([*LOADS, extra])


def test_a_zero_above_whole_numbers_needs_a_key_unless_it_is_like_them(tmp_path):
    with pytest.raises(md.InputError, match="header that pandas writes"):
        measured_in(tmp_path, pd.Series(WHOLE).to_csv(index=False))
    for values in ([0, 3, 0, 5, 2], [2010, 1980, 2100, 1995], [96, 112.5, 87.25, 131.5]):
        assert measured_in(tmp_path, rows("{x}", values)).lower.tolist() == values


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("Nr;Last\n1;1.250\n2;1.310\n3;987\n4;954\n", [1250, 1310, 987, 954]),
        ("Nr;Last\n1;1.250\n2;1.310\n3;987,5\n", [1250, 1310, 987.5]),
        ("Nr;Last;h\n1;1.250;0,5\n2;1.310;1\n", [1250, 1310]),
        ("Nr;Last\n1;1,250\n2;1,310\n3;2\n", [1.25, 1.31, 2]),
        ("Nr;Last\n1;1.250\n2;0.987\n", [1.25, 0.987]),
        ("Nr;Last\n1;1\xa0250,5\n2;1'310\n", [1250.5, 1310]),
        ('n,load\n1,"1,250"\n2,987\n3,954\n', [1250, 987, 954]),
        ("n,load\n1,1.250\n2,987\n", [1.25, 987]),
        ("n\tload\n1\t1.250\n2\t1.310\n", [1.25, 1.31]),
    ],
)
def test_the_rest_of_the_file_tells_thousands_from_decimals(tmp_path, text, values):
    assert measured_in(tmp_path, text, 2).lower.tolist() == values


@pytest.mark.parametrize(
    "text",
    [
        "Nr;Last\n1;1.250\n2;1.310\n3;987\n",
        "Nr;Last\n1;1.250\n2;1.310\n",
        "Nr\tLast\n1\t1.250\n2\t1.310\n3\t987\n",
        "Nr;Last\n1;1.250\n2;1,5\n3;1,75\n",
    ],
)
def test_a_point_that_may_stand_for_thousands_needs_the_decimal_mark(tmp_path, text):
    with pytest.raises(md.InputError, match=r"line 2: '1.250' may be 1.25 or 1250.*decimal = "):
        measured_in(tmp_path, text, 2)
    assert measured_in(tmp_path, text, 2, decimal=",").lower[0] == 1250


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("year,load\n" + YEARS.replace("112.5", "112,5"), "line 3: .*has 3 columns"),
        ("n load T\n" + rows("{k} {x} 7").replace("112.5", ""), "line 3: .*has 2 columns"),
        ("year,load\n" + YEARS + "\nyear,wind\n" + YEARS, "line 18"),
        ("site,load\n" + LABELLED + "B16,broken\n", "line 17: .*'broken'"),
        ("site,load\nB0,broken\n" + LABELLED, "line 2: .*'broken'"),
        ("year,load\n" + YEARS + "1995\n", "line 17: .*is empty"),
    ],
)
def test_a_row_that_does_not_fit_is_refused(tmp_path, text, said):
    with pytest.raises(md.InputError, match=said):
        measured_in(tmp_path, text, 2)


def test_a_second_column_that_is_asked_for_shows_that_commas_separate(tmp_path):
    assert measured_in(tmp_path, rows("{year},{x}", WHOLE), 2).lower.tolist() == WHOLE


def test_a_workbook_is_to_be_saved_as_csv(tmp_path):
    with zipfile.ZipFile(tmp_path / "loads.xlsx", "w") as workbook:
        workbook.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(md.InputError, match=r"workbook.*as CSV"):
        measured_in(tmp_path, (tmp_path / "loads.xlsx").read_bytes())
    with pytest.raises(md.InputError, match=r"workbook.*as CSV"):
        field_in(tmp_path, "loads.xlsx")
