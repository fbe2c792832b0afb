"""What users stored with release a835b09 opens whole, and no solve in it is paid for again.

Monte Carlo, FORM and the paper's methods keep their points. `Auto` may choose others, and then
learns from the stored ones.
"""

import json
import math
import sys
import zipfile
from pathlib import Path

import pytest

import mlsis_dask as md
from tests.compatibility.release_a835b09 import models
from tests.compatibility.release_a835b09.contents import contents, rounding

ARCHIVE = Path(models.__file__).with_name("stores.zip")
READ = json.loads(zipfile.Path(ARCHIVE, "read.json").read_text())
AUTO = ["auto", "auto_field"]
WITHOUT_CODE = ["labelled", "diffusion", "program", "long_numbers", "labelled_program", "auto"]


def unpacked(name, folder):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(folder, [x for x in archive.namelist() if x.startswith(f"{name}.zarr")])
    return folder / f"{name}.zarr"


def to_run_on(name, folder):
    if sys.version_info[:2] != (3, 11) and name not in WITHOUT_CODE:
        pytest.skip("a function's fingerprint holds its compiled code, here that of Python 3.11")
    return unpacked(name, folder)


def rounds_as_then():
    """Points match to the last bit only where the arithmetic does. Elsewhere some are new."""
    return rounding() == READ["rounding"]


def differences(then, now, path=""):
    """Where `now` lacks or changes a part of `then`. A later release may add keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            yield from differences(value, now.get(key, "missing"), f"{path}/{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for index, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{path}/{index}")
    elif now != (pytest.approx(then, rel=1e-12, abs=0) if isinstance(then, float) else then):
        yield f"{path}: {then} is now {now}"


def new_solves(result):
    return sum(result.evaluations) - sum(result.cache_hits)


def assert_tables_go_on(store, before, result):
    assert not [warning for warning in result.warnings if "stored" in warning.lower()]
    for level, then in before.items():
        assert set(then["seconds"].values) <= set(md.solves(store, level)["seconds"].values)


def tables_of(name, store):
    return {int(level): md.solves(store, int(level)) for level in READ[name]["solves"]}


def mostly_slow(names, quick):
    """Each stored result is 300 files to read, so `make test` takes one store of each kind."""
    return [x if x in quick else pytest.param(x, marks=pytest.mark.slow) for x in names]


@pytest.mark.parametrize(
    "name", mostly_slow([*models.RUNS, *models.STUDIES], ["auto_field", "failed_solves", "design"])
)
def test_results_and_tables_read_as_they_did(name, tmp_path):
    then = READ[name]
    now = contents(unpacked(name, tmp_path), len(then["to_dict"]), map(int, then["solves"]))
    assert not list(differences(then, json.loads(json.dumps(now))))


@pytest.mark.parametrize(
    "name", mostly_slow(["limits", "auto_field", "sweep", "design"], ["auto_field"])
)
def test_a_stored_result_shows_its_summary_and_report(name, tmp_path):
    result = md.load(unpacked(name, tmp_path))
    assert "probability" in str(result)
    assert "probability" in result.report(tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", [name for name in models.RUNS if name not in AUTO])
def test_a_rerun_asks_for_the_same_points_and_is_served(name, tmp_path, monkeypatch):
    monkeypatch.setattr(md, "__version__", "9.9.9")
    store = to_run_on(name, tmp_path)
    before = tables_of(name, store)
    for number, method in enumerate(models.RUNS[name][1], 1):
        then, now = READ[name]["to_dict"][str(number)], models.run(name, method, store)
        assert now.probability == pytest.approx(then["probability"], rel=1e-6)
        assert list(now.failed) == then["failed"]
        assert_tables_go_on(store, before, now)
        if rounds_as_then():
            # One of the failed solves is tried again.
            assert new_solves(now) == any(now.failed), method
    # The results that were there stay as they were.
    assert not list(differences(READ[name]["to_dict"]["1"], md.load(store, number=1).to_dict()))


def test_a_sweep_is_served(tmp_path):
    then = READ["sweep"]["to_dict"]["3"]["study"]["points"]
    now = models.sweep(to_run_on("sweep", tmp_path))
    assert now["probability"].values == pytest.approx([x["probability"] for x in then], rel=1e-6)
    if rounds_as_then():
        assert now["cost"].sum() == 0


def test_a_design_is_served(tmp_path):
    store = to_run_on("design", tmp_path)
    then, now = md.load(store).to_dict()["study"], models.design(store)
    assert now.value == pytest.approx(then["value"], rel=1e-6)
    if rounds_as_then():
        assert now.cost == 0


@pytest.mark.parametrize("seed", [1, 2], ids=["the stored seed", "another seed"])
@pytest.mark.parametrize("name", AUTO)
def test_auto_is_served_or_learns_from_the_stored_solves(name, seed, tmp_path):
    if seed == 1 and not rounds_as_then():
        pytest.skip("a run that is replayed with other rounding learns nothing from its first try")
    store = to_run_on(name, tmp_path)
    then, before = md.load(store), tables_of(name, store)
    now, alone = (models.run(name, md.Auto(), where, seed) for where in (store, None))
    assert now.converged
    assert abs(math.log(now.probability / then.probability)) < 3 * math.hypot(now.cov, then.cov)
    assert_tables_go_on(store, before, now)
    assert new_solves(now) < 0.75 * new_solves(alone)
