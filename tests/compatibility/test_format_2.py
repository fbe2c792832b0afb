"""Stores of format 2 open whole, and no solve in them is paid for again."""

import shutil
from pathlib import Path

import pytest

import mlsis_dask as md
from tests.compatibility.format_2 import models


@pytest.fixture
def stores(tmp_path):
    shutil.unpack_archive(Path(models.__file__).with_name("stores.zip"), tmp_path)
    return tmp_path


def distinct_rows(table):
    columns = [x.values for x in table.drop_vars(["seconds", "message"]).values()]
    return {b"".join(x[row].tobytes() for x in columns) for row in range(table.sizes["solve"])}


@pytest.mark.parametrize("name", models.PROBLEMS)
def test_results_and_tables_open_and_a_rerun_is_served(stores, name):
    store = stores / f"{name}.zarr"
    then, table = md.load(store), md.solves(store)
    assert table.sizes["solve"] == 100
    assert (table["message"] != "").sum() == then.failed[-1]
    now = models.run(models.PROBLEMS[name](), store)
    assert now.probability == then.probability
    assert now.to_dict().get("limits") == then.to_dict().get("limits")
    # The stores were made with AVX-512. Without it, NumPy's exp gives a few points another last
    # bit, and those are new points. Besides them, one of the failed solves is tried again.
    new_points = len(distinct_rows(md.solves(store)) - distinct_rows(table))
    assert new_points <= 5
    assert now.cache_hits[-1] == 100 - new_points - any(then.failed)


def test_another_threshold_is_served(stores):
    assert models.run(models.diffusion(0.5), stores / "diffusion.zarr").cache_hits[-1] == 100
