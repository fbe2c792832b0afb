"""Damage costs only the solves that it touches, never gives a wrong value, and is kept."""

import json
import os
import shutil
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import mlsis_dask as md
from mlsis_dask.store import root
from mlsis_dask.store.table import StoredTable
from mlsis_dask.store.table_files import table_attributes
from mlsis_dask.store.writer import open_writer
from tests.compatibility.format_2 import models

SAMPLES = 300


class Solver:
    """Fails at about one point in fifteen, and counts its solves."""

    def __init__(self):
        self.solves = 0

    def __call__(self, x):
        self.solves += len(x)
        return np.where(x[:, 1] > 1.5, np.nan, 1.5 - x[:, 0])

    def __mlsis_identity__(self):
        return 1


def run(store, method=None, seed=None):
    """The result and the number of solves. Without a seed, the store's own is needed too."""
    solver = Solver()
    problem, method = md.Problem(solver, 2), method or md.MonteCarlo(SAMPLES)
    return md.estimate(problem, method, seed=seed, store=store, on_failure="fail"), solver.solves


CHECKS = 2
"""A rerun solves the check point, and one of the solves that failed."""


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "s.zarr"
    return path, run(path, seed=1)[0], md.solves(path)


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "s.zarr")


def flipped(data, bit):
    changed = bytearray(data)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def file_of(store, name):
    [file] = store.glob(f"solves/level_*/{name}")
    return file


def kept(store):
    return [file.read_bytes() for file in (store / "damaged").rglob("*") if file.is_file()]


def rows(table):
    columns = [x.values.astype(str).reshape(table.sizes["solve"], -1) for x in table.values()]
    return set(map(tuple, np.hstack(columns).tolist())) if table.sizes["solve"] else set()


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "one bit flipped": lambda data: flipped(data, 8 * min(len(data) // 2, 3021)),
    "missing": lambda data: None,
}


def damage(file, change):
    data = change(file.read_bytes())
    if data is None:
        file.unlink()
    else:
        file.write_bytes(data)
    return data


@pytest.mark.parametrize(
    "kind", [x if "bit" in x else pytest.param(x, marks=pytest.mark.slow) for x in DAMAGE]
)
def test_each_file_of_a_store_is_damaged_in_turn(original, tmp_path, caplog, kind):
    path, first, table = original
    names = [file.relative_to(path) for file in sorted(path.rglob("*")) if file.is_file()]
    # A few groups and arrays stand for those of the result, which are all written alike.
    few = ("result", "1", "runs", "failures", "physical", "cost")
    names = [x for x in names if "result" not in x.parts or x.parent.name in few]
    assert len(names) >= 18
    for number, name in enumerate(names):
        store = shutil.copytree(path, tmp_path / f"{number}.zarr")
        data = damage(store / name, DAMAGE[kind])
        caplog.clear()
        left = md.solves(store)
        lost = SAMPLES - left.sizes["solve"]
        assert rows(left) <= rows(table) and left.attrs["complete"] == (not lost), name
        assert caplog.text or len(name.parts) < 3 or name.parts[0] != "solves", name
        if kind == "one bit flipped" or not name.name.startswith("c."):
            assert lost <= name.name.startswith("c."), name

        again, solves = run(store)
        assert (again.probability, again.failed) == (first.probability, first.failed), name
        assert solves <= lost + CHECKS, name
        assert data is None or data in kept(store) or name.name == "holder", name
        caplog.clear()
        assert md.solves(store).attrs["complete"] and not caplog.text, name
        assert md.load(store).probability == first.probability, name
        if name.name == "zarr.json" and kind == "emptied":
            assert xr.open_datatree(store)["result/1"].attrs["seed"] == 1, name


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.data())
def test_a_bit_flipped_anywhere_outside_the_results_costs_one_solve_at_most(
    original, tmp_path_factory, data
):
    path, first, table = original
    store = shutil.copytree(path, tmp_path_factory.mktemp("flipped") / "s")
    files = sorted(x for x in store.rglob("*") if x.is_file() and "result" not in x.parts)
    file = data.draw(st.sampled_from(files))
    bit = data.draw(st.integers(0, 8 * min(file.stat().st_size, 16000) - 1))
    damage(file, lambda contents: flipped(contents, bit))
    assert rows(md.solves(store)) <= rows(table)
    again, solves = run(store)
    assert again.probability == first.probability and solves <= CHECKS + 1


@pytest.mark.parametrize(
    ("name", "text", "changed"),
    [
        ("zarr.json", b'"seed": 1', b'"seed": 3'),
        ("zarr.json", b'"format_version": 3', b'"format_version": 7'),
        ("solves/*/zarr.json", b'"x1"', b'"x3"'),
        ("solves/*/rows/zarr.json", b'"outputs": [["g"', b'"outputs": [["f"'),
        ("solves/*/rows/zarr.json", b'"shape": [2', b'"shape": [3'),
        ("solves/*/rows/zarr.json", b"4096", b"4097"),
    ],
)
def test_a_flipped_bit_in_metadata_that_still_parses(original, store, name, text, changed):
    [file] = store.glob(name)
    data = damage(file, lambda data: data.replace(text, changed, 1))
    assert changed in data and json.loads(data)
    xr.testing.assert_identical(md.solves(store), original[2])
    again, solves = run(store)
    assert (again.probability, solves) == (original[1].probability, CHECKS)
    assert data in kept(store)


@pytest.mark.parametrize(("name", "lost"), [("one bit flipped", 1), ("cut short", 0)])
def test_a_damaged_chunk_does_not_cost_a_study_of_auto(tmp_path, caplog, name, lost):
    solved = []
    inputs = {"R": md.lognormal(300, cov=0.08), "S": md.gumbel(120, std=20)}

    def study():
        solved.clear()
        level = md.Level(lambda R, S: solved.extend(R) or R - S, version="1")
        return md.estimate(md.Problem(level, inputs), seed=1, store=tmp_path).probability

    first = study()
    data = damage(file_of(tmp_path, "rows/c.0.0"), DAMAGE[name])
    assert (study(), len(solved)) == (first, 1 + lost)
    assert data in kept(tmp_path) and ("All its solves were recovered" in caplog.text) == (not lost)


@pytest.mark.parametrize("filling", [b"\0", b"\x3f"])
@pytest.mark.parametrize(("name", "most"), [("rows/c.0.0", 12), ("failed/c.0", 5)])
def test_a_bad_sector_costs_the_rows_in_it(original, store, caplog, name, most, filling):
    damage(file_of(store, name), lambda data: data[:1024] + 512 * filling + data[1536:])
    left = md.solves(store)
    lost = SAMPLES - left.sizes["solve"]
    assert 0 < lost <= most and rows(left) < rows(original[2]) and not left.attrs["complete"]
    assert f"incomplete: {lost} solves were lost" in caplog.text
    again, solves = run(store)
    assert (again.probability, solves) == (original[1].probability, lost + CHECKS)
    assert f"{lost} of its solves could not be recovered" in caplog.text


def test_a_table_stays_incomplete_until_its_lost_solves_are_made_again(store):
    damage(file_of(store, "rows/c.0.0"), lambda data: data[:4800])
    run(store, md.MonteCarlo(150))
    assert not md.solves(store).attrs["complete"]
    run(store)
    assert md.solves(store).attrs["complete"]


def test_a_chunk_without_checksums_is_not_served_if_a_cut_is_not_all_its_damage(original, store):
    damage(file_of(store, "rows/c.0.0"), lambda data: flipped(data, 8 * 30)[:20000])
    file_of(store, "rows/checksums").unlink()
    assert rows(md.solves(store)) < rows(original[2])
    assert run(store)[0].probability == original[1].probability


def test_rows_that_have_lost_every_copy_of_their_metadata_are_set_aside(original, store, caplog):
    chunk = file_of(store, "rows/c.0.0").read_bytes()
    for file in [
        store / "zarr.json",
        *(file_of(store, x) for x in ("zarr.json", "rows/zarr.json")),
    ]:
        file.write_bytes(b"")
    assert not md.solves(store).attrs["complete"] and "cannot be read" in caplog.text
    assert run(store)[0].probability == original[1].probability
    assert chunk in kept(store)


def rerun(store):
    return models.run(models.diffusion(), store)


@pytest.fixture(scope="module")
def format_2(tmp_path_factory):
    """A store of format 2, a copy of it after a run, and what that run was served."""
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(models.__file__).with_name("stores.zip"), folder)
    used = shutil.copytree(folder / "diffusion.zarr", folder / "used")
    return folder / "diffusion.zarr", used, rerun(used)


@pytest.fixture
def released(format_2, tmp_path):
    return shutil.copytree(format_2[0], tmp_path / "diffusion.zarr")


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("rows/c.0.0", "cut short"),
        ("rows/zarr.json", "emptied"),
        ("zarr.json", "cut short"),
        ("../../zarr.json", "cut short"),
    ],
)
def test_a_store_of_format_2_is_recovered_too(format_2, released, caplog, name, kind):
    store, table, intact = released, md.solves(released), format_2[2]
    data = damage(file_of(store, "rows").parent / name, DAMAGE[kind])
    again = rerun(store)
    assert "damaged" in caplog.text and rows(md.solves(store)) >= rows(table)
    assert (again.probability, again.cache_hits) == (intact.probability, intact.cache_hits)
    assert data is None or data in kept(store)


def test_a_table_whose_description_is_lost_is_not_given_todays_before_its_check(released):
    store = released
    [table] = store.glob("solves/level_*")
    attributes = table_attributes(store, table.name)
    for file in (store / "zarr.json", table / "zarr.json"):
        file.write_bytes(b"")
    with root.open_store(store) as opened, open_writer(opened) as writer:
        loaded = StoredTable(writer, 0, attributes)
        loaded.load()
    assert loaded.length == 100 and table_attributes(store, table.name) is None


def test_rows_of_format_2_are_verified_one_by_one_after_their_first_run(
    format_2, released, tmp_path
):
    used, table = shutil.copytree(format_2[1], tmp_path / "used"), md.solves(released)
    for path in (released, used):
        damage(file_of(path, "rows/c.0.0"), lambda data: data[:-1000] + bytes(1000))
    assert rows(md.solves(used)) >= rows(table)
    left = md.solves(released)
    assert left.sizes["solve"] == 0 and not left.attrs["complete"]
    assert rerun(released).probability == format_2[2].probability


def test_solves_says_that_the_metadata_of_format_2_is_damaged(released, caplog):
    file_of(released, "rows/zarr.json").write_bytes(b"")
    assert not md.solves(released).attrs["complete"] and "is damaged" in caplog.text


def test_slow_solves_are_synced_to_disk_before_the_run_goes_on(tmp_path, monkeypatch):
    synced, fsync = set(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: synced.add(os.fstat(fd).st_ino) or fsync(fd))

    def slow(x):
        time.sleep(0.02)
        return x[0]

    problem = md.Problem(md.Level(slow, vectorized=False), 1)
    md.estimate(problem, md.MonteCarlo(2), seed=1, store=tmp_path)
    [table] = tmp_path.glob("solves/level_*")
    assert {path.stat().st_ino for path in [table, *table.rglob("*")]} <= synced


@pytest.mark.parametrize("kind", ["emptied", "missing"])
def test_a_damaged_root_is_called_damaged_and_its_results_still_load(original, store, caplog, kind):
    damage(store / "zarr.json", DAMAGE[kind])
    assert md.load(store).probability == original[1].probability
    assert f"{store / 'zarr.json'} is damaged or missing" in caplog.text


def test_the_second_of_two_drivers_on_a_new_store_is_told_that_it_is_in_use(tmp_path, monkeypatch):
    """The first makes the store while the second is looking at the empty folder."""
    is_vacant, made, done = root._is_vacant, threading.Event(), threading.Event()

    def first():
        with root.open_store(tmp_path):
            made.set()
            done.wait(30)

    driver = threading.Thread(target=first)

    def looking(path):
        monkeypatch.setattr(root, "_is_vacant", is_vacant)
        driver.start()
        made.wait(30)
        return is_vacant(path)

    monkeypatch.setattr(root, "_is_vacant", looking)
    with pytest.raises(md.StoreError, match="in use by another run"):
        run(tmp_path)
    done.set()
    driver.join()


def test_a_driver_that_comes_at_any_step_of_making_a_store_is_told_the_same(
    tmp_path, monkeypatch, caplog
):
    replace, steps = Path.replace, []

    def meanwhile(draft, file):
        with pytest.raises(md.StoreError, match="in use by another run"):
            run(tmp_path)
        with pytest.raises(md.StoreError, match="no result yet"):
            md.load(tmp_path)
        steps.append(file)
        return replace(draft, file)

    monkeypatch.setattr(Path, "replace", meanwhile)
    with root.open_store(tmp_path):
        assert len(steps) == 3 and not caplog.text
