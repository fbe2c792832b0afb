import hashlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import mlsis_dask as md
from mlsis_dask.store import cache as caches
from mlsis_dask.store import lock
from mlsis_dask.store.cache import LevelCache
from mlsis_dask.store.digests import Index, digests
from mlsis_dask.store.root import open_store
from mlsis_dask.store.writer import open_writer
from tests.runtime.support import SMALL, Logged, solves, two_levels, wait_until


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def run(store):
    return md.estimate(md.Problem(lambda x: x[:, 0], 1), md.MonteCarlo(5), store=store)


@contextmanager
def cache_in(path):
    with open_store(path) as store, open_writer(store) as writer:
        cached = LevelCache(writer, 0, "f", 0)
        cached.load()
        yield cached


def test_a_second_run_takes_the_stored_seed_and_solves_one_point_per_level(tmp_path):
    log, store = tmp_path / "log", tmp_path / "new" / "é s.zarr"
    first = md.estimate(two_levels(log), SMALL, store=store)
    log.unlink()
    second = md.estimate(two_levels(log), SMALL, store=store)
    assert (second.seed, second.probability) == (first.seed, first.probability)
    assert (second.cost, second.cache_hits) == (first.cost, first.evaluations)
    assert sorted(offset for offset, _ in solves(log)) == ["2.0", "2.2"]
    assert md.estimate(two_levels(log), SMALL, seed=first.seed).probability == first.probability
    assert md.load(store).probability == first.probability
    with warnings.catch_warnings(action="error"), xr.open_datatree(store, group="solves") as tree:
        rows = [len(table["rows"].load()) for table in tree.children.values()]
    assert rows == [n - hits for n, hits in zip(first.evaluations, first.cache_hits, strict=True)]


def test_only_the_level_that_changed_is_solved_again(tmp_path):
    def run(offset):
        levels = [md.Level(Logged(tmp_path / "log", g), cost=1) for g in (2.2, offset)]
        return md.estimate(md.Problem(levels, 2), SMALL, seed=1, store=tmp_path / "s")

    run(2.0)
    changed = run(2.1)
    assert changed.cache_hits[0] >= 100
    assert changed.cache_hits[1] == 0


def test_a_change_that_no_fingerprint_sees_is_found_and_destroys_nothing(tmp_path):
    data = tmp_path / "strength.txt"
    # Flat but for the neighbourhood of failure, so an arbitrary stored point would not show it.
    problem = md.Problem(lambda x: np.minimum(float(data.read_text()) - x[:, 0], 0.3), 2)

    def run(strength, store=tmp_path / "s"):
        data.write_text(strength)
        return md.estimate(problem, md.MonteCarlo(2000), seed=1, store=store)

    first, changed, again, back = run("2.0"), run("1.9"), run("1.9"), run("2.0")
    assert changed.probability == run("1.9", None).probability != first.probability
    assert changed.cache_hits == (0,)
    assert "kept, but not used" in changed.warnings[-1]
    assert again.cache_hits == back.cache_hits == (2000,)
    assert (again.probability, back.probability) == (changed.probability, first.probability)
    assert back.warnings == first.warnings


def test_a_model_that_counts_its_calls_keeps_its_cache_but_not_past_a_change(tmp_path):
    state = {"calls": 0, "offset": 2.0}

    def limit_state(x):
        state["calls"] += len(x)
        return np.minimum(state["offset"], 2.0) - x[:, 0]

    def hits():
        problem = md.Problem(limit_state, 2)
        return md.estimate(problem, md.MonteCarlo(50), seed=1, store=tmp_path).cache_hits[0]

    assert [hits(), hits(), hits()] == [0, 50, 50]
    state["offset"] = 3.0
    assert hits() == 0


@pytest.mark.parametrize("holds", ["file", "folder", "zarr", "cache", "parent"])
def test_a_path_that_holds_something_else_is_refused_and_untouched(tmp_path, holds):
    path = tmp_path / "s"
    if holds == "zarr":
        xr.Dataset({"a": ("x", [1.0])}).to_zarr(path, consolidated=False)
    else:
        file = {"folder": path / "notes", "cache": path / "cache" / "lock" / "x"}.get(holds, path)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(md.InputError, match=r"not a store|is a file"):
        store = path / "inner" if holds == "parent" else path
        md.estimate(two_levels(tmp_path / "log"), SMALL, store=store)
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused_and_untouched(tmp_path):
    with open_store(tmp_path) as store:
        store.remember(format_version=4)
    before = contents(tmp_path)
    for use in (md.load, md.solves, run):
        with pytest.raises(md.StoreError, match="format version 4"):
            use(tmp_path)
    assert contents(tmp_path) == before


def test_a_store_whose_creation_was_cut_short_is_finished(tmp_path):
    (tmp_path / "cache" / "lock").mkdir(parents=True)
    (tmp_path / "cache" / "lock" / "holder").touch()
    (tmp_path / "zarr.new.partial").write_text("{")
    assert run(tmp_path).probability == md.load(tmp_path).probability
    assert not list(tmp_path.rglob("*.partial"))


DAMAGE = {
    "missing": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:999]),
    "zeros": lambda file: file.write_bytes(bytes(file.stat().st_size)),
    "one bit": lambda file: file.write_bytes(
        (data := file.read_bytes())[:70000] + bytes([data[70000] ^ 1]) + data[70001:]
    ),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(("chunk", "lost"), [("0", 4096), ("1", 904)])
def test_a_damaged_chunk_is_noticed_and_solved_again(tmp_path, caplog, damage, chunk, lost):
    u = np.random.default_rng(0).standard_normal((5000, 2))

    def fill():
        with cache_in(tmp_path) as cached:
            values = cached.look_up(digests(u))
            missing = np.isnan(values)
            assert np.array_equal(values[~missing], u[~missing, 0])
            cached.add(u[missing], u[missing, 0])
        return missing.sum()

    fill()
    DAMAGE[damage](tmp_path / "cache" / "level_0_f_0" / "c" / "0" / chunk)
    assert [fill(), fill()] == [lost if damage != "one bit" else 1, 0]
    assert caplog.text.count("damaged or missing") == 1


@settings(max_examples=15)
@given(st.lists(st.lists(st.floats(), max_size=12), min_size=1, max_size=4))
def test_the_cache_returns_exactly_what_was_put_over_several_sittings(sittings):
    values = np.array([value for sitting in sittings for value in sitting])
    u = np.arange(len(values), dtype=float)[:, None]
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(caches, "CHUNK", 4)
        done = 0
        for sitting in [*sittings, []]:
            with cache_in(folder) as cached:
                expected = np.where(u[:, 0] < done, values, np.nan)
                assert np.array_equal(cached.look_up(digests(u)), expected, equal_nan=True)
                new = slice(done, done + len(sitting))
                cached.add(u[new], values[new])
                done += len(sitting)


@pytest.mark.parametrize("count", [1, 4096, 9000])
def test_a_cache_holds_the_chunks_that_zarr_itself_would_write(tmp_path, count):
    u = np.random.default_rng(0).standard_normal((count, 2))
    keys, table = digests(u), np.full((3, -(-count // 4096) * 4096), np.nan)
    table[:, :count] = keys.real, keys.imag, u[:, 0]
    for rows in np.array_split(np.arange(count), 3):
        with cache_in(tmp_path / "s") as cached:
            cached.add(u[rows], u[rows, 0])
    ours, theirs = tmp_path / "s" / "cache" / cached.name, tmp_path / "theirs"
    zarr.create_array(theirs, data=table, chunks=(3, 4096), compressors=[zarr.codecs.Crc32cCodec()])
    written = [{f.name: f.read_bytes() for f in path.glob("c/0/*")} for path in (ours, theirs)]
    assert written[0] == written[1]
    assert np.array_equal(zarr.open_array(ours)[:], table, equal_nan=True)


@given(arrays(float, st.integers(2, 40), elements=st.floats(-40, 40)))
def test_points_that_differ_in_the_least_have_different_digests(point):
    variants = [point, -point, point[::-1], np.roll(point, 1), np.nextafter(point, 99)]
    variants += [np.where(np.arange(len(point)) < k, -point, point) for k in (1, 2)]
    u = np.array(variants)
    assert len(set(digests(u).tolist())) == len({row.tobytes() for row in u})
    assert digests(np.asfortranarray(u))[3] == digests(u[3:4])[0]


def test_keys_that_begin_alike_are_told_apart():
    table = np.array([[5, 5, np.nan, 5, 6], [1, 2, np.nan, 3, 1], [10, 20, np.nan, 30, 40]])
    found = Index(table).look_up(np.array([5 + 3j, 6 + 1j, 5 + 4j, 7 + 1j, 0j, 5 + 1j]))
    assert np.array_equal(found, [30, 40, np.nan, np.nan, np.nan, 10], equal_nan=True)


def test_digests_follow_the_documented_recipe():
    point = np.array([0.1, -2.5, 3e-9])
    words = [int(word) for word in point.view("<u4")]
    stream = hashlib.shake_128(b"mlsis-dask point digest").digest(16 * len(words))
    factors = [int.from_bytes(stream[k : k + 8], "little") for k in range(0, len(stream), 8)]
    halves = [sum(map(int.__mul__, words, factors[k::2])) % 2**64 >> 12 for k in (0, 1)]
    assert digests(point[None])[0] == complex(*halves)


def test_values_reach_the_disk_while_their_wave_is_still_running(tmp_path):
    calls = iter(range(10))

    def stored():
        files = tmp_path.glob("solves/level_*/rows/zarr.json")
        return sum(json.loads(file.read_text())["shape"][0] for file in files)

    def limit_state(x):
        if next(calls) == 2:
            wait_until(lambda: stored() == 2, seconds=30)
        return x[0]

    problem = md.Problem(md.Level(limit_state, vectorized=False), 1)
    md.estimate(problem, md.MonteCarlo(3), store=tmp_path)
    assert stored() == 3


HOLD = """
import os, sys, time
from mlsis_dask.store.root import open_store
with open_store(sys.argv[1]):
    if not os.fork():  # Only now has the child let go of its copy of the lock.
        print("held", flush=True)
    sys.stdin.read()
    os._exit(0)
"""


def test_a_second_writer_is_refused_and_a_dead_one_does_not_block(tmp_path):
    command, pipe = [sys.executable, "-W", "ignore", "-c", HOLD, tmp_path], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as holder:
        assert holder.stdout.readline() == b"held\n"
        with pytest.raises(md.StoreError, match=rf"in use by another run \(process {holder.pid} "):
            run(tmp_path)
        holder.kill()
        holder.wait()
        # The child that it forked is still alive here.
        with open_store(tmp_path), pytest.raises(md.StoreError, match=str(os.getpid())):
            run(tmp_path)


def test_where_locks_do_not_cross_hosts_the_heartbeat_decides(tmp_path, monkeypatch):
    monkeypatch.setattr(lock.WriterLock, "_lock", lambda self: True)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)
    monkeypatch.setattr(lock.socket, "gethostname", lambda: "node-1")
    with open_store(tmp_path) as first:
        monkeypatch.setattr(lock.socket, "gethostname", lambda: "node-2")
        monkeypatch.setattr(lock, "WATCHED_BEATS", 2000)
        with pytest.raises(md.StoreError, match="on node-1"):
            run(tmp_path)
        # Now it is as good as dead: its record stays, but no longer moves.
        first.lock._released.set()
        wait_until(lambda: not any(t.name == "mlsis-lock" for t in threading.enumerate()))
        monkeypatch.setattr(lock, "WATCHED_BEATS", 4)
        with open_store(tmp_path), pytest.raises(md.StoreError, match="on node-2"):
            first.lock.check()
