"""An error that says nothing about the point ends the run, and is never a failed solve."""

import ctypes
import importlib
import math
import os
import re
import socket
import subprocess
import sys
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.models import ExternalProgram
from tests.models.programs import PYTHON

A = {"a": stats.norm()}
FEW = md.MonteCarlo(12)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def no_package():
    import absent_solver  # noqa: F401


def no_package_in_other_words():
    try:
        no_package()
    except ImportError:
        sys.exit("install the solver first")


def no_server():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(f"http://127.0.0.1:{held.getsockname()[1]}")


def full_disk():
    raise OSError(28, os.strerror(28))


def diverge():
    raise RuntimeError("diverged")


def diverge_in_the_slower_solver():
    try:
        no_package()
    except ImportError:
        diverge()


def blame_the_point():
    raise md.SolveError("the mesh grew too fine") from MemoryError()


def shell(script):
    return lambda: subprocess.run(["sh", "-c", script], check=True, capture_output=True)


def sometimes(fault, vectorized=False):
    def g(a):
        if np.any(a < -0.8):
            fault()
        return 1 - a

    return md.Problem(md.Level(g, vectorized=vectorized), A)


def script(text, **options):
    command = ["sh", "-c", f"case {{{{a}}}} in -*) {text};; *) echo 1;; esac"]
    return md.Problem(ExternalProgram(command, scratch="scratch", **options), A)


def assert_ends_the_run(problem, words, **options):
    with pytest.raises(md.ClusterError, match=words) as error:
        md.estimate(problem, FEW, seed=0, **options)
    assert socket.gethostname() in str(error.value) and "on_failure" not in str(error.value)


@pytest.mark.parametrize("policy", ["raise", "fail", "safe"])
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (no_package, "absent_solver"),
        (no_package_in_other_words, "absent_solver"),
        (lambda: subprocess.run(["absent-solver"], check=True), "absent-solver"),
        (shell("absent-solver"), "absent-solver"),
        (shell("exit 126"), "exit code 126"),
        (lambda: ctypes.CDLL("libabsent.so"), "libabsent.so"),
        (lambda: np.empty(2**58), "MemoryError"),
        (full_disk, "No space left"),
        (no_server, "refused"),
    ],
)
def test_a_functions_fault_of_the_machine_ends_the_run(fault, words, policy):
    for vectorized in (False, True):
        assert_ends_the_run(sometimes(fault, vectorized), words, on_failure=policy)


@pytest.mark.parametrize(
    "fault",
    [diverge_in_the_slower_solver, blame_the_point, shell("exit 1"), Path("no-result").read_text],
)
def test_what_the_point_may_have_caused_is_a_failed_solve(fault):
    assert md.estimate(sometimes(fault), FEW, seed=0, on_failure="fail").failed[0] > 0


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("absent-solver", "absent-solver"),
        ("absent-solver; echo done", "absent-solver"),
        ("absent-solver 2> log", "exit code 127"),
        ("touch solver; ./solver", "exit code 126"),
        (f"{' '.join(PYTHON)} -c 'import absent_solver'", "absent_solver"),
        ("echo 'fe: error while loading shared libraries: libm.so.9' >&2; exit 1", "libm.so.9"),
        ("echo 'write: No space left on device' >&2; exit 2", "No space left"),
        ("echo 'Cannot connect to license server system.'", "license server"),
    ],
)
def test_a_programs_fault_of_the_machine_ends_the_run(text, words):
    assert_ends_the_run(script(text), words, on_failure="safe")


def test_a_program_that_fails_without_a_word_on_a_full_disk_ends_the_run(monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(total=9, free=0))
    assert_ends_the_run(script("exit 1"), "no space left", on_failure="safe")


def test_such_words_do_no_harm_to_a_solve_that_gives_its_value():
    assert md.estimate(script("absent-tool; echo 1"), FEW, seed=0).failed == (0,)


def test_it_is_not_stored_as_a_failed_solve():
    assert_ends_the_run(sometimes(no_package), "absent_solver", on_failure="safe", store="s.zarr")
    assert not any(md.solves("s.zarr")["message"].values)


def test_one_that_an_earlier_release_stored_is_solved_again(monkeypatch, tmp_path):
    """Beside a lasting fault, whose message differs from its own only in the exit code."""
    text = f"case {{{{a}}}} in -0*) {tmp_path}/solver 2> log;; *) exit 1;; esac"
    method, options = md.MonteCarlo(30), {"seed": 0, "on_failure": "fail"}
    with monkeypatch.context() as earlier:
        earlier.setattr("mlsis_dask.models.process.fault_of_program", lambda *_: None)
        before = md.estimate(script(text), method, store="s.zarr", **options)
    with pytest.raises(md.ClusterError, match="exit code 127"):
        md.estimate(script(text), method, store="s.zarr", **options)
    Path("solver").write_text("#!/bin/sh\necho 1")
    Path("solver").chmod(0o700)
    after, fresh = (md.estimate(script(text), method, store=x, **options) for x in ("s.zarr", None))
    assert 0 < after.probability == fresh.probability < before.probability


@pytest.fixture
def second_worker(client, tmp_path):
    """The address of the worker that lacks a package, a program and a file that the first has."""
    Path("site_solver.py").write_text("margin = 1.0")
    Path("site-solver").write_text("#!/bin/sh\necho 1")
    Path("site-solver").chmod(0o700)
    first, second = client.nthreads()

    def install():
        sys.path.append(str(tmp_path))
        os.environ["PATH"] += f"{os.pathsep}{tmp_path}"

    def remove():
        sys.path.remove(str(tmp_path))
        sys.modules.pop("site_solver", None)
        os.environ["PATH"] = os.environ["PATH"].removesuffix(f"{os.pathsep}{tmp_path}")

    client.run(install, workers=[first])
    yield second
    client.run(remove, workers=[first])


def imports(a):
    return importlib.import_module("site_solver").margin - a


def reads(a):
    return len(Path(os.environ["PATH"].split(os.pathsep)[-1], "site-solver").read_text()) - a


@pytest.mark.parametrize("policy", ["safe", "fail"])
@pytest.mark.parametrize(
    ("solver", "words"),
    [
        (lambda: imports, "No module named 'site_solver'"),
        (
            lambda: ExternalProgram(["site-solver", "{{a}}"], folder="study"),
            "cannot start the program 'site-solver'",
        ),
        (lambda: reads, "another worker solved: FileNotFoundError.*site-solver"),
    ],
)
def test_what_one_worker_of_two_lacks_is_named_with_that_worker(
    client, second_worker, solver, words, policy
):
    problem = md.Problem(md.Level(solver(), vectorized=False), A)
    with pytest.raises(md.MlsisError, match=words) as error:
        md.estimate(problem, md.SuS(1000), seed=1, client=client, on_failure=policy)
    assert re.findall(r"tcp://[\d.]+:\d+", str(error.value)) == [second_worker]
    assert "on_failure" not in str(error.value)


def test_workers_that_begin_with_many_failed_solves_are_not_blamed(client):
    problem = md.Problem(md.Level(lambda a: 2 - a if a > 1.2 else math.nan, vectorized=False), A)
    for seed in range(3):
        alone, shared = (
            md.estimate(problem, md.MonteCarlo(100), seed=seed, on_failure="safe", **where)
            for where in ({}, {"client": client})
        )
        assert (shared.probability, shared.failed) == (alone.probability, alone.failed)
