import errno
import os
from collections import Counter

import pytest
import xarray as xr

import mlsis_dask as md
from mlsis_dask.store import platforms
from tests.results import made

pytestmark = pytest.mark.filterwarnings("error")

DESKTOP_FILES = [".DS_Store", "Thumbs.db", "Desktop.ini", "._zarr.json", "._1", "._x.partial"]


def run(store):
    return md.estimate(made.plane(), md.SuS(samples=100), seed=1, store=store)


def browse(folder):
    for place in [folder, *(path for path in folder.rglob("*") if path.is_dir())]:
        for name in DESKTOP_FILES:
            (place / name).write_bytes(b"\0\5\26\7")


def test_desktop_files_in_an_empty_folder_or_anywhere_in_a_store_do_no_harm(tmp_path):
    browse(tmp_path)
    first = run(tmp_path)
    browse(tmp_path)
    xr.testing.assert_identical(md.load(tmp_path).data, first.data)
    assert run(tmp_path).cache_hits == first.evaluations
    assert sorted(xr.open_datatree(tmp_path, engine="zarr")["result"]) == ["1"]
    assert (tmp_path / ".DS_Store").exists()


def test_a_folder_with_the_name_of_a_desktop_file_is_the_users(tmp_path):
    (tmp_path / "._mine").mkdir()
    with pytest.raises(md.InputError, match="not a store"):
        run(tmp_path)


def refuse(monkeypatch, times):
    """Refuse each move `times` times, as Windows does while a file is open."""
    tries = Counter()

    def reluctant(move):
        def attempt(source, target):
            tries[target] += 1
            if tries[target] % (times + 1):
                raise PermissionError(errno.EACCES, "Access is denied")
            move(source, target)

        return attempt

    monkeypatch.setattr(platforms, "_PAUSES", [0.001] * 3)
    for name in ("replace", "rename"):
        monkeypatch.setattr(os, name, reluctant(getattr(os, name)))


def test_writes_wait_for_a_program_that_has_the_file_open(tmp_path, monkeypatch):
    refuse(monkeypatch, times=2)
    first = run(tmp_path / "s")
    assert md.load(tmp_path / "s").probability == first.probability
    assert run(tmp_path / "s").cache_hits == first.evaluations


@pytest.mark.slow
def test_a_report_waits_too(tmp_path, monkeypatch):
    refuse(monkeypatch, times=2)
    assert made.result().report(tmp_path / "report.html").stat().st_size


def test_a_file_that_stays_open_gives_an_error_and_loses_nothing(tmp_path, monkeypatch):
    first = run(tmp_path)
    with monkeypatch.context() as patch:
        refuse(patch, times=99)
        with pytest.raises(md.StoreError, match="Access is denied"):
            run(tmp_path)
    assert run(tmp_path).cache_hits == first.evaluations
