"""Inputs that a study file fits to a column of measurements."""

import html
import json
import pickle
import tomllib

import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.inputs.measured.from_data import FittedLaw
from tests.cli.support import mlsis
from tests.internals import fingerprint, read_study

VALUES = [10.5, 12.25, 9.75, 14.0, 11.5, 10.0, 17.5]
ONE = "".join(f"{value}\n" for value in VALUES)
ROWS = "".join(f"site {k},{value},{k}\n" for k, value in enumerate(VALUES))
TABLE = "site,load,count\n" + ROWS


def fitted(folder, entry):
    (folder / "margin.py").write_text("def g(S):\n    return 30 - S\n")
    keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in entry.items())
    (folder / "study.toml").write_text(f'[solver]\npython = "margin.py:g"\n[inputs.S]\n{keys}')
    return FittedLaw(read_study(folder / "study.toml").problem._inputs.measured["S"])


def read(folder, text, **keys):
    (folder / "loads.csv").write_bytes(text.encode())
    return fitted(folder, {"from_data": "loads.csv", **keys})


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (ONE, {}),
        ("load\n" + ONE.replace("\n", "\r\n\r\n"), {}),
        ("Tests of May\nload\n" + ONE, {"column": "load"}),
        ("load\nkN\n" + ONE, {"column": "load"}),
        (TABLE, {"column": "Load"}),
        (TABLE, {"column": 2}),
        ("\ufeff" + TABLE.replace(",", ";").replace(".", ","), {"column": "load"}),
        (TABLE.replace("site 0", "calm; dry"), {"column": "load"}),
        (TABLE.replace("site 0", '"calm,\nand dry"'), {"column": "load"}),
        (TABLE + "# site 9,99,9\n", {"column": "load"}),
    ],
)
def test_a_column_gives_the_same_fits_as_its_values(tmp_path, text, keys):
    assert read(tmp_path, text, **keys).fits.equals(md.from_data(VALUES).fits)


def test_where_the_values_came_from_is_no_part_of_a_fingerprint(tmp_path):
    law = pickle.loads(pickle.dumps(read(tmp_path, f"{ONE}-1\n", missing=-1)))
    assert "of loads.csv" in str(law._measurements)
    assert fingerprint(law) == fingerprint(md.from_data(VALUES))
    assert fingerprint(law) != fingerprint(md.from_data(VALUES[1:]))


def test_values_and_families_can_be_listed(tmp_path):
    entry = {"from_data": VALUES, "families": ["normal", "weibull"]}
    law = fitted(tmp_path, entry)
    assert law.fits.equals(md.from_data(VALUES, ["normal", "weibull"]).fits)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (TABLE.replace("9.75", "broken"), {"column": "load"}, "line 4: .*'broken'"),
        (TABLE.replace("10.5", ""), {"column": "load"}, "line 2: .*is empty"),
        (
            TABLE.replace("site 0", '"calm\nand dry"').replace("9.75", "1O"),
            {"column": "load"},
            "line 5: .*'1O'",
        ),
        ('load\n""\n' + ONE, {}, "line 2: .*missing value"),
        ("load\n" + ONE.replace("14.0", "---"), {}, "line 5: .*missing value"),
        ("load\nbroken\n" + ONE, {}, "line 2: 'broken'"),
        ("load\nbroken\n" + ONE, {"column": "load"}, "line 2: .*'broken'"),
        (f"load\n{ONE}{sum(VALUES)}\n", {}, "line 9: 85.5 looks like a total"),
        (TABLE, {}, r"3 columns \(site, load, count\)"),
        (TABLE, {"column": "lod"}, "Did you mean 'load'"),
        ("load\n1.5\n2.5\n", {}, r"loads.csv, column 1 \('load'\): too few values"),
        (ONE, {"families": ["gumble"]}, "Did you mean 'gumbel'"),
        (ONE, {"header": 0}, "at least 1"),
        (ONE, {"header": 20}, "fewer lines"),
        (ONE, {"footer": 20}, "footer is 20"),
        (ONE, {"missing": [True]}, "missing must be a number or text"),
        (ONE, {"mean": 3}, "unknown key inputs.S.mean"),
    ],
)
def test_a_fault_is_named_with_its_input_and_line(tmp_path, text, keys, message):
    with pytest.raises(md.InputError, match=message) as error:
        read(tmp_path, text, **keys)
    assert "inputs.S" in str(error.value)


BOUNDED = stats.CensoredData(VALUES, left=[9.5, 9], right=[18])


def test_bounds_in_a_file_or_a_list_give_the_fits_of_censored_data(tmp_path):
    twin = md.from_data(BOUNDED).fits
    assert not twin.equals(md.from_data([*VALUES, 9.5, 9, 18]).fits)
    text = f"load\n<9.5\n{ONE}< 9\n-999\n>18\n"
    assert read(tmp_path, text, missing=-999).fits.equals(twin)
    assert read(tmp_path, text.replace(".", ","), missing=-999).fits.equals(twin)
    listed = [*VALUES, "<9.5", "<9", ">18", "lost"]
    assert fitted(tmp_path, {"from_data": listed, "missing": "lost"}).fits.equals(twin)
    between = md.from_data(stats.CensoredData(VALUES, interval=[[9, 12]])).fits
    assert fitted(tmp_path, {"from_data": [*VALUES, [9, 12]]}).fits.equals(between)


@pytest.mark.parametrize("value", ["12", "<x", [2, 1], [1, 2, 3], [[1], [2]], True, ">1e999"])
def test_a_listed_value_that_is_neither_number_nor_bound_is_refused(tmp_path, value):
    with pytest.raises(md.InputError, match=r"inputs.S.from_data\[7\] must be"):
        fitted(tmp_path, {"from_data": [*VALUES, value]})


@pytest.mark.parametrize(
    ("cell", "missing"),
    [("99.00", 99), ("99.00", "99"), ("", ""), ("MM", [99, "mm"]), ("NaN", "nan")],
)
def test_the_codes_for_no_value_are_left_out(tmp_path, cell, missing):
    text = f"site,load,count\nsite 8,{cell},1\n{ROWS}site 9,{cell},2\n"
    assert read(tmp_path, text, column=2, missing=missing).fits.equals(md.from_data(VALUES).fits)


def test_the_advice_on_a_cell_without_a_value_can_be_pasted_into_the_study(tmp_path):
    text = TABLE + "site 7,\\N,7\n"
    with pytest.raises(md.InputError) as error:
        read(tmp_path, text, column=2)
    advised = tomllib.loads(str(error.value).rpartition(" add ")[2].rstrip("."))
    assert read(tmp_path, text, column=2, **advised).fits.equals(md.from_data(VALUES).fits)


def test_a_bound_at_the_code_for_no_value_is_kept(tmp_path):
    twin = md.from_data(stats.CensoredData(VALUES, right=[18])).fits
    assert read(tmp_path, f"load\n18\n{ONE}>18\n", missing=18).fits.equals(twin)


def test_the_check_the_summary_and_the_report_say_what_was_read(tmp_path):
    read(tmp_path, TABLE + "site 7,99,1\nsite 8,<10,2\nMean,12.2,<b>\n", column=2, missing=99)
    study, store, report = (tmp_path / name for name in ("study.toml", "s.zarr", "report.html"))
    check = mlsis("check", study)
    run = mlsis("run", study, "--workers", "0", "--seed", "1", "--store", store)
    mlsis("report", store, "--output", report)
    assert run.code == 0, run.err
    assert "12.2,<b>" not in report.read_text()
    for text in (check.out, run.out, html.unescape(report.read_text())):
        said = " ".join(text.split())
        assert "8 values from 9.75 to 17.5 in column 'load' of loads.csv" in said
        assert "left out line 11 ('Mean,12.2,<b>')" in said
        assert "1 more left out as missing" in said
