"""The table of the inputs in `mlsis check`."""

import pytest
from scipy import stats

from tests.cli.support import mlsis

MODEL = """
import mlsis_dask as md

inputs = {"E": md.normal(30, cov=0.3), "S": md.from_data([4, 5, 7, 5.5, 6], "normal"), "c": 2}
problem = md.Problem(lambda E, S, c: E - c * S, inputs)
"""


def test_check_shows_a_negative_stiffness(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    lowest = stats.norm(30, 9).ppf(1e-6)
    lines = [line.split() for line in mlsis("check", tmp_path / "model.py").out.splitlines()]
    assert ["E", "normal", "30", "9", f"{lowest:.6g}", f"{60 - lowest:.6g}"] in lines
    rows = mlsis("check", tmp_path / "model.py", "--json").json["inputs"]
    assert [row["law"] for row in rows] == ["normal", "normal, fitted to 5 values", "constant"]
    assert rows[0]["lower"] == pytest.approx(lowest)
