"""What users stored with release 7723b1c opens whole, and no solve in it is paid for again.

Monte Carlo and the paper's methods keep their points. `Auto` may choose others. That release kept
no inputs with its values, so there is nothing in its stores for `Auto` to learn from.
"""

import dataclasses
import math
import pickle
import shutil
import sys
from pathlib import Path

import pytest

import mlsis_dask as md
from tests.compatibility.release_7723b1c import models

FOLDER = Path(models.__file__).parent


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    shutil.unpack_archive(FOLDER / "stores.zip", folder)
    return folder


def as_released(method):
    """The method without the scouts of later releases, which ask for further points."""
    return dataclasses.replace(method, scouts=0) if hasattr(method, "scouts") else method


@pytest.mark.parametrize("name", models.RUNS)
def test_every_stored_result_opens(originals, name):
    for number, method in enumerate(models.RUNS[name][1], 1):
        result = md.load(originals / f"{name}.zarr", number=number)
        assert result.to_dict()["method"] == type(method).__name__
        assert result.data["levels"]["evaluations"].values.tolist() == [list(result.evaluations)]


@pytest.mark.parametrize("name", models.RUNS)
def test_a_rerun_is_served_from_the_store_by_another_version(
    originals, name, tmp_path, monkeypatch
):
    if sys.version_info[:2] != (3, 11) and name not in ("diffusion", "flow_cell", "program"):
        pytest.skip("a function's fingerprint holds its compiled code, here that of Python 3.11")
    monkeypatch.setattr(md, "__version__", "9.9.9")
    store = shutil.copytree(originals / f"{name}.zarr", tmp_path / "store.zarr")
    problem, methods = models.RUNS[name]
    for number, method in enumerate(methods, 1):
        then = md.load(store, number=number)
        now = md.estimate(problem(), as_released(method), seed=1, store=store)
        assert not [warning for warning in now.warnings if "stored" in warning.lower()]
        # A system's margins are now scaled, so a method that follows them asks for other points.
        if isinstance(method, md.Auto) or (name == "system" and isinstance(method, md.SuS)):
            error = math.log(now.probability / then.probability)
            assert now.converged and abs(error) < 3 * math.hypot(now.cov, then.cov)
            continue
        assert now.probability == then.probability
        assert all(hits >= n for hits, n in zip(now.cache_hits, then.evaluations, strict=True))


def test_a_pickled_result_opens(tmp_path):
    result = pickle.loads((FOLDER / "result.pickle").read_bytes())
    low, high = result.interval()
    assert result.converged and low < result.probability < high
    assert "R" in result.data["importance"]["input"]
    assert "probability" in result.report(tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_an_upgrade_that_is_killed_at_any_write_loses_nothing(originals, tmp_path, monkeypatch):
    store = shutil.copytree(originals / "diffusion.zarr", tmp_path / "store.zarr")
    then, states, replace = md.load(store, number=1), [], Path.replace

    def killed_here(draft, file):
        states.append(shutil.copytree(store, tmp_path / str(len(states))))
        return replace(draft, file)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", killed_here)
        md.estimate(models.diffusion(), md.MonteCarlo(210), seed=1, store=store)
    assert len(states) > 5
    for state in states:
        assert md.load(state, number=1).to_dict() == then.to_dict()
        now = md.estimate(models.diffusion(), models.CRUDE, seed=1, store=state)
        assert now.probability == then.probability
        # The check of the mesh asks for further points, of which some may be stored too.
        assert now.cache_hits[-1] >= then.evaluations[-1]
