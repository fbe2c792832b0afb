"""Inputs that a study file fits to a column of measurements."""

import json

import pytest

import mlsis_dask as md
from mlsis_dask.cli.study.reading import read_study
from mlsis_dask.inputs.measured.from_data import FittedLaw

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
            TABLE.replace("site 0", '"calm\nand dry"').replace("9.75", "<10"),
            {"column": "load"},
            "line 5: .*'<10'",
        ),
        ('load\n""\n' + ONE, {}, "line 2: .*missing value"),
        ("load\n" + ONE.replace("14.0", "---"), {}, "line 5: .*missing value"),
        ("load\nbroken\n" + ONE, {}, "line 2: 'broken'"),
        ("load\nbroken\n" + ONE, {"column": "load"}, "line 2: 'broken'"),
        (TABLE + "Mean,12.2,3\n", {"column": "load"}, "line 9: 12.2 looks like a total"),
        (f"load\n{ONE}{sum(VALUES)}\n", {}, "line 9: 85.5 looks like a total"),
        (TABLE, {}, r"3 columns \(site, load, count\)"),
        (TABLE, {"column": "lod"}, "Did you mean 'load'"),
        ("load\n1.5\n2.5\n", {}, r"loads.csv, column 1 \('load'\): too few values"),
        (ONE, {"families": ["gumble"]}, "Did you mean 'gumbel'"),
        (ONE, {"mean": 3}, "unknown key inputs.S.mean"),
    ],
)
def test_a_fault_is_named_with_its_input_and_line(tmp_path, text, keys, message):
    with pytest.raises(md.InputError, match=message) as error:
        read(tmp_path, text, **keys)
    assert "inputs.S" in str(error.value)
