import errno
import json
import math
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import stats

import mlsis_dask as md
from mlsis_dask.estimators.interface import Estimate
from mlsis_dask.store.cache import stored_caches
from mlsis_dask.store.digests import digests
from mlsis_dask.store.results import save
from mlsis_dask.store.root import open_store
from mlsis_dask.store.writer import open_writer
from tests.results import made

pytestmark = pytest.mark.filterwarnings("error")


def stored(path, *results):
    with open_store(path) as store:
        for result in results:
            save(result, store)
    return path


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "run.zarr"
    return path, md.estimate(made.plane(), md.SuS(samples=200), seed=2**100, store=path)


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "run.zarr")


def test_a_result_comes_back_as_it_was(original):
    path, result = original
    loaded = md.load(path)
    assert loaded.to_dict() == result.to_dict()
    assert loaded.interval(0.5) == result.interval(0.5)
    assert loaded.data.attrs["seed"] == 2**100
    assert loaded.data.attrs["method_settings"]["samples"] == 200
    assert loaded.data.attrs["versions"]["numpy"] == np.__version__
    xr.testing.assert_identical(loaded.data, result.data)


@pytest.mark.parametrize("options", [{}, {"engine": "zarr", "consolidated": False}])
def test_plain_xarray_opens_the_whole_result_without_warnings(original, options):
    path, result = original
    tree = xr.open_datatree(path, **options).load()
    assert tree["result/1"].attrs["probability"] == result.probability
    for name, node in result.data.children.items():
        xr.testing.assert_identical(tree[f"result/1/{name}"].to_dataset(), node.to_dataset())


def test_plain_xarray_opens_one_group_of_a_result(original):
    path, result = original
    for name, options in [("failures", {}), ("levels", {}), ("steps", {"consolidated": False})]:
        opened = xr.open_zarr(path, group=f"result/1/{name}", **options)
        xr.testing.assert_identical(opened.load(), result.data[name].to_dataset())


def test_a_result_takes_few_files(original):
    assert sum(entry.is_file() for entry in (original[0] / "result/1").rglob("*")) <= 70


def test_plain_xarray_refuses_a_chunk_with_a_flipped_bit(store):
    file = store / "result/1/failures/physical/c.0.0"
    data = file.read_bytes()
    file.write_bytes(bytes([data[0] ^ 1]) + data[1:])
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store, group="result/1/failures").load()


@pytest.mark.parametrize("method", [md.SuS(samples=100), md.Auto(), md.FORM()], ids=repr)
def test_a_replay_adds_no_copy_and_becomes_the_latest(tmp_path, method):
    first = md.estimate(made.plane(), method, seed=1, store=tmp_path)
    other = md.estimate(made.plane(), md.MonteCarlo(10), seed=1, store=tmp_path)
    assert md.load(tmp_path).to_dict() == other.to_dict()
    md.estimate(made.plane(), method, seed=1, store=tmp_path)
    assert md.load(tmp_path).to_dict() == first.to_dict()
    assert sorted(zarr.open_consolidated(tmp_path)["result"]) == ["1", "2"]


def test_a_replayed_sweep_or_design_adds_no_copy(tmp_path):
    def problem(limit):
        limits = {"l": md.above("y", limit)}
        return md.Problem(lambda x: {"y": x}, {"x": md.normal(0, std=1)}, limits=limits)

    for _ in range(2):
        curve = md.sweep(problem, [1, 2], md.MonteCarlo(200), seed=1, store=tmp_path)
        assert curve["number"].values.tolist() == [1, 2]
        md.design(problem, (1, 5), method=md.FORM(), probability=1e-3, store=tmp_path)
        assert {x.name for x in (tmp_path / "result").iterdir()} == {*"123", "zarr.json"}


def test_a_deleted_result_is_not_mistaken_for_the_one_that_takes_its_number(store, original):
    shutil.rmtree(store / "result/1")
    stored(store, made.result(seed=5), original[1])
    tree = zarr.open_consolidated(store)
    assert [tree[f"result/{n}"].attrs["seed"] for n in (1, 2)] == [5, original[1].seed]


def test_later_runs_leave_earlier_results_alone(store, original):
    stopped = md.estimate(made.plane(), md.SIS(), seed=1, store=store, max_cost=10)
    latest = md.load(store)
    assert (latest.converged, latest.reason, latest.cov) == (False, stopped.reason, math.inf)
    xr.testing.assert_identical(latest.data, stopped.data)
    assert md.load(store, number=1).to_dict() == original[1].to_dict()
    assert sorted(zarr.open_consolidated(store)["result"]) == ["1", "2"]
    with pytest.raises(md.InputError, match="no result 3; its latest is 2"):
        md.load(store, number=3)


def test_the_tenth_result_is_later_than_the_ninth(store):
    (store / "result/1").rename(store / "result/9")
    stored(store, made.result(seed=10))
    assert md.load(store).seed == md.load(store, number=10).seed == 10


def test_any_input_name_works(tmp_path):
    field = md.RandomField(box=[(0, 1)], cells=4, covariance="exponential", length=0.3, modes=2)
    scalars = ["a/b", "with space", "sample", "input", "..", "zarr.json", "ü\n", "R", "r"]
    fields = ["../up", "E", "e", "point"]
    inputs = dict.fromkeys(scalars, stats.norm()) | dict.fromkeys(fields, field)
    result = made.sampled(md.Problem(lambda **x: 3 - x["a/b"], inputs), [[3]], count=200)
    data = md.load(stored(tmp_path / "ä b.zarr", result)).data
    xr.testing.assert_identical(data, result.data)
    plain = xr.open_datatree(tmp_path / "ä b.zarr")["result/1/fields/point"]
    xr.testing.assert_identical(plain.to_dataset(), data["fields/point"].to_dataset())
    assert list(data["failures"]["input"].values) == scalars
    assert data["failures"]["physical"].sel(input="a/b").min() >= 3
    assert data["importance"]["factor"].sel(input="a/b") == pytest.approx(1)
    names = {name: node.attrs["input"] for name, node in data["fields"].children.items()}
    assert names == {"field-0": "../up", "field-1": "E", "field-2": "e", "point": "point"}


def test_what_cannot_be_loaded_is_named(tmp_path, store):
    with pytest.raises(md.InputError, match="does not exist"):
        md.load(tmp_path / "nothing")
    with pytest.raises(md.StoreError, match="no result yet"):
        md.load(stored(tmp_path / "begun.zarr"))
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(md.StoreError, match="Upgrade"):
        md.load(store)


@pytest.mark.parametrize(
    "damage",
    [
        lambda result: (result / "steps/cost/c.0.0").unlink(),
        lambda result: (result / "steps/cost/c.0.0").write_bytes(b"\0" * 9),
        lambda result: shutil.rmtree(result / "modes"),
        lambda result: (result / "zarr.json").unlink(),
        lambda result: (result / "runs/zarr.json").write_bytes(
            (result / "runs/zarr.json").read_bytes().replace(b'value": 0.', b'value": 1.')
        ),
    ],
)
def test_damage_is_noticed(store, damage):
    damage(store / "result/1")
    with pytest.raises(md.StoreError, match=r"result 1 .* is damaged"):
        md.load(store)


def test_a_full_disk_leaves_the_old_result(store, original, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "rename", full)
    with pytest.raises(md.StoreError, match="No space left"):
        stored(store, made.result(Estimate(0.5, 0.1, 0)))
    assert md.load(store).probability == original[1].probability
    assert sorted(entry.name for entry in (store / "result").iterdir()) == ["1", "zarr.json"]


_KILLED = """
import os, pickle, signal, sys
from mlsis_dask.store.results import save
from mlsis_dask.store.root import open_store

result = pickle.load(sys.stdin.buffer)

def watch(event, arguments):
    target = arguments[0] if event == "os.mkdir" else arguments[1] if event == "os.rename" else ""
    if str(target).endswith(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

with open_store(sys.argv[1]) as store:
    sys.addaudithook(watch)
    save(result, store)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before_writing", "survivor"),
    [("steps/sigma", "old"), ("result/2", "old"), ("run.zarr/zarr.json", "new")],
)
def test_a_kill_in_mid_write_leaves_the_old_or_the_new(store, original, before_writing, survivor):
    results = {"old": original[1], "new": made.result(seed=5)}
    command = [sys.executable, "-c", _KILLED, store, before_writing]
    assert subprocess.run(command, input=pickle.dumps(results["new"])).returncode == -9
    assert md.load(store).to_dict() == results[survivor].to_dict()
    assert xr.open_datatree(store)["result/1"].attrs["seed"] == original[1].seed
    assert md.load(stored(store, made.result(seed=6))).seed == 6
    assert not (store / "cache/lock/result").exists()


def test_a_store_in_format_1_stays_readable_and_usable(tmp_path):
    """The archive was written by release 0.1.0. It must never be made anew."""
    store = tmp_path / "old.zarr"
    shutil.unpack_archive(Path(__file__).with_name("format-1.zarr.zip"), store)
    old, stopped = md.load(store, number=1), md.load(store)
    assert (old.probability, old.cov, old.cost) == (
        0.046303315251253405,
        0.3586651746655148,
        1326.5,
    )
    assert old.interval() == pytest.approx((0.007496996540807475, 0.28598079131913723), rel=1e-9)
    assert (old.name, old.seed, old.converged, old.evaluations) == ("tie", 1, True, (1361, 646))
    assert (stopped.converged, stopped.cov, stopped.interval()) == (False, math.inf, (0, 1))

    assert xr.open_datatree(store, group="result/1/fields")["E"].attrs["input"] == "E"
    assert list(old.data["importance"]["input"].values) == ["S", "E"]
    assert f"{old.probability:#.4g}" in old.report(tmp_path / "old.html").read_text("utf-8")

    # The archive's model was not kept, so its values are asked for by fingerprint and point.
    with open_store(store) as opened, open_writer(opened) as writer:
        [fine] = stored_caches(writer, 1, old.to_dict()["settings"]["model_fingerprints"][1])
        fine.load()
        point = np.array([[1.785475196167425, 0.3295817680840235, 1.7047815113932647]])
        assert fine.look_up(digests(point)).tolist() == [-0.002332903220547161]

    new = md.estimate(made.plane(), md.SuS(samples=200), store=store)
    assert new.seed == 1
    assert md.load(store, number=3).to_dict() == new.to_dict()
    assert md.load(store, number=1).to_dict() == old.to_dict()
    for name in old.data.children:
        node, kept = new.data[name], old.data[name].variables
        assert {k: v.dims for k, v in kept.items()}.items() <= {
            k: v.dims for k, v in node.variables.items()
        }.items()
