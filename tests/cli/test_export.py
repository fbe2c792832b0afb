import csv
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import mlsis_dask as md
from mlsis_dask.cli import export
from mlsis_dask.cli.entry import execute
from tests.cli.support import mlsis

MESSAGE = '=1+1, "σ" is singular\n@row;-2'


def solver(count):
    def solve(a, n):
        if a > 1:
            raise md.SolveError(MESSAGE)
        return {"-σ": -abs(a) / 3 * np.arange(1, count + 1), "drift": a * 1e-300}

    return md.Level(solve, vectorized=False)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "s.zarr"
    inputs, limits = {"a": md.normal(0, std=1), "n": 3}, {"low": md.below("-σ", -1.5)}
    problem = md.Problem([solver(2), solver(3)], inputs, limits=limits)
    md.estimate(problem, md.MLSuS(samples=50, scouts=0), seed=1, store=path, on_failure="safe")
    return path


@pytest.mark.parametrize(("flags", "level"), [((), 1), (("--level", 0), 0), (("--level", -2), 0)])
def test_the_file_holds_every_digit_of_a_levels_solves(store, tmp_path, monkeypatch, flags, level):
    monkeypatch.setattr(export, "_CELLS_AT_ONCE", 100)
    assert mlsis("export", store, *flags, "-o", tmp_path / "t.csv").code == 0
    # Older releases of pandas round the last digit, so Python reads the numbers.
    table = pd.read_csv(tmp_path / "t.csv", dtype=str).set_index("solve").rename(index=int)
    table = table.assign(**{name: table[name].map(float) for name in table.columns[:-1]})
    vector = [f"'-σ[{k}]" for k in range(2 + level)]
    assert list(table) == ["a", "n", *vector, "drift", "seconds", "message"]
    assert_array_equal(table.index, range(len(table)))
    assert_array_equal(table["a"], md.solves(store, level)["a"])
    good, failed = table[table["a"] <= 1], table[table["a"] > 1]
    assert_array_equal(good[vector[1]], -abs(good["a"]) / 3 * 2)
    assert_array_equal(good["drift"], good["a"] * 1e-300)
    assert good["message"].isna().all() and failed[vector].isna().all(axis=None)
    assert set(failed["message"]) == {"'=1+1, \"σ\" is singular\n'@row;'-2"}


def test_standard_output_gets_the_files_bytes_in_any_locale(store, tmp_path):
    mlsis("export", store, "--output", tmp_path / "t.csv")
    out = io.TextIOWrapper(io.BytesIO(), encoding="ascii", newline="\r\n")
    assert execute(["export", str(store)], out) == 0
    assert out.buffer.getvalue() == (tmp_path / "t.csv").read_bytes()
    assert out.buffer.getvalue().startswith(b"\xef\xbb\xbfsolve,")


@pytest.mark.slow
def test_a_reader_that_leaves_causes_no_message(store):
    command = [sys.executable, "-m", "mlsis_dask", "export", store]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


@given(st.text("=+-@\t\r\n ;,\"'a", max_size=6))
def test_no_text_becomes_a_formula_with_either_list_separator(text):
    line = export._lines([[0, export.as_text(text)]])
    for separator in ",;":
        rows = csv.reader(io.StringIO(line, newline=""), delimiter=separator)
        assert not any(cell.startswith(tuple("=+-@")) for row in rows for cell in row)
    assert not export.as_text(text).startswith(("\t", "\r"))
    assert export.as_text(text).replace("'", "") == text.replace("'", "")


def test_nothing_is_overwritten_unasked(store, tmp_path):
    mine = tmp_path / "mine.csv"
    mine.write_text("mine")
    for flags, said in [
        (["-o", mine], "--overwrite"),
        (["-o", mine, "--overwrite", "--level", 2], "level"),
        (["-o", store / "zarr.json", "--overwrite"], "in the store"),
        (["-o", tmp_path, "--overwrite"], "folder"),
        (["-o", tmp_path / "no" / "t.csv"], "no folder"),
        (["--overwrite"], "needs --output"),
    ]:
        outcome = mlsis("export", store, *flags)
        assert (outcome.code, outcome.out) == (2, "") and said in outcome.err
    assert mlsis("export", tmp_path / "none.zarr", "-o", mine, "--overwrite").code != 0
    assert mine.read_text() == "mine"
    assert mlsis("export", store, "-o", mine, "--overwrite").code == 0
    assert "seconds" in mine.read_text(encoding="utf-8") and list(tmp_path.iterdir()) == [mine]
