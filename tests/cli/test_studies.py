"""`mlsis sweep` and `mlsis design`."""

import pytest
from scipy import stats

from tests.cli.support import mlsis

STUDY = """
[inputs]
load = { distribution = "normal", mean = 0, std = 1 }
wind = { distribution = "normal", mean = 0, std = 1 }
depth = 0
[solver]
python = "model.py:solve"
parameters = { offset = 0.0 }
[limits]
sway = { output = "drift", above = 0.0 }
[method]
name = "monte-carlo"
samples = 2000
[run]
seed = 1
store = "study.zarr"
[cluster]
workers = 0
"""
MODEL = """
import mlsis_dask as md

def solve(load, wind, depth, offset):
    return {"drift": load - depth - offset}

def make(value):
    return md.Problem(lambda x: x, {"x": md.normal(1 / value, std=1)})
"""


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "model.py").write_text(MODEL)


@pytest.mark.parametrize(
    ("key", "name", "sign"),
    [
        ("load.mean", "inputs.load.mean", -1),
        ("depth", "inputs.depth", 1),
        ("Sway", "limits.sway.above", 1),
        ("solver.offset", "solver.parameters.offset", 1),
    ],
)
def test_any_number_can_be_swept(key, name, sign):
    outcome = mlsis("sweep", "study.toml", "--vary", key, "--values", "-1:0:2", 0.5, "--json")
    assert (outcome.code, outcome.json["name"]) == (0, name)
    assert [point["value"] for point in outcome.json["points"]] == [-1, 0, 0.5]
    for point in outcome.json["points"]:
        assert point["beta"] == pytest.approx(sign * point["value"], abs=0.14)  # Four errors.
    assert outcome.err.count("a constant under [inputs]") == ("offset" in key)
    assert mlsis("show", "study.zarr", "--json").json == outcome.json


def test_a_sweep_says_how_it_has_read_its_values():
    outcome = mlsis("sweep", "study.toml", "--vary", "depth", "--values", "1 0:-1:2")
    assert outcome.code == 0 and "Sweeping 3 values, from 1 to -1." in outcome.err


def test_the_usage_line_has_the_target_where_it_is_not_taken_for_a_value():
    assert "mlsis sweep TARGET --values" in mlsis("sweep", "--help").out


def test_a_key_that_an_input_lacks_is_not_taken_for_another_inputs(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace("0, std = 1", "1, cov = 1", 1))
    outcome = mlsis("sweep", "study.toml", "--vary", "wind.cov", "--values", 1)
    assert outcome.code == 2 and "inputs.wind.std" in outcome.err and "load" not in outcome.err


def test_mistakes_in_a_design_are_explained(tmp_path):
    arguments = "design", "study.toml", "--vary", "depth", "--beta", 1, "--bounds"
    assert "decimals with a point" in mlsis(*arguments, "0,5", 2).err
    (tmp_path / "model.py").write_text(MODEL.replace("- depth", "- len(range(depth[0]))"))
    outcome = mlsis(*arguments, 0, 3)
    assert outcome.code == 1 and "The study has an integer for inputs.depth" in outcome.err


@pytest.mark.slow
def test_a_design_is_shown_and_reported_later():
    arguments = "design", "study.toml", "--vary", "sway", "--probability", 0.1, "--bounds"
    outcome = mlsis(*arguments, -1, 3)
    assert outcome.code == 0 and "Design of limits.sway.above for β = 1.282" in outcome.out
    assert mlsis("show", "study.zarr").out == outcome.out
    found = mlsis("show", "study.zarr", "--json").json
    assert found["value"] == pytest.approx(stats.norm.isf(0.1), abs=0.2)
    assert mlsis("report", "study.zarr").code == 0
    outside = mlsis(*arguments, -1, 0, "--json")
    assert (outside.code, outside.json["value"], outside.json["cost"]) == (3, None, 0)


@pytest.mark.slow
def test_one_cluster_serves_all_values():
    arguments = "sweep", "study.toml", "--vary", "depth", "--values", 0, 1, "--json"
    outcome = mlsis(*arguments, "--workers", 1)
    assert outcome.code == 0
    assert outcome.json["points"] == [
        point | {"number": index + 1}
        for index, point in enumerate(mlsis(*arguments, "--store", "other.zarr").json["points"])
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("study.toml --values 1", "inputs.wind.std = 1"),
        ("study.toml --values 1 --vary laod.mean", "Did you mean inputs.load.mean?"),
        ("study.toml --values 1 --vary mean", "more than one"),
        ("study.toml --values 1 --vary run.seed", "no part of the problem"),
        ("study.toml --values 1,5 --vary depth", "decimals with a point"),
        ("study.toml --values 1:2:0.5 --vary depth", "the count"),
        ("study.toml --values 1 -1 --vary load.std", "at inputs.load.std = -1: study.toml"),
        ("model.py:make --values 1 0", "at value = 0: model.py:make raised ZeroDivisionError"),
        ("model.py:make --values 1 --vary x", "--vary is for a study file"),
        ("diffusion-1d --values 1", "no number to vary"),
    ],
)
def test_bad_input_is_refused_before_a_store_is_made(arguments, message, tmp_path):
    outcome = mlsis("sweep", *arguments.split())
    assert (outcome.code, outcome.out) == (2, "") and message in outcome.err
    assert not (tmp_path / "study.zarr").exists()
