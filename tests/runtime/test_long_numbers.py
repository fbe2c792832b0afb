"""Tables for which an earlier release wrote numbers of more than 20 characters."""

import shutil
from pathlib import Path

import pytest

import mlsis_dask as md
from tests.compatibility.release_a835b09 import models
from tests.compatibility.test_release_a835b09 import unpacked

METHOD = md.MonteCarlo(20)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def store_as_released(monkeypatch):
    def store(problem, **options):
        with monkeypatch.context() as earlier:
            earlier.setattr("mlsis_dask.models.templates.NUMBER_WIDTH", 99)
            earlier.setattr("mlsis_dask.runtime.filing.SHORT_NUMBERS", "not yet recorded")
            return run(problem, **options)[0]

    return store


def run(problem, store="s.zarr", **options):
    """The result, and how often the program was launched."""
    Path("launches").write_text("")
    result = md.estimate(problem, METHOD, seed=1, store=store, **options)
    return result, len(Path("launches").read_text())


def program(width, placeholder="{{a}}", **options):
    """It gives the first `width` characters of its number, and NaN for a stump such as 1e-."""
    script = f'echo >> "$0"; echo {placeholder} | cut -c 1-{width} | sed "s/.*e-$/NaN/"'
    command = ["sh", "-c", script, Path("launches").absolute()]
    return md.models.ExternalProgram(command, scratch="scratch", **options)


# Below 1e-4 a number has an exponent. Those near the limit have none, and so are read well.
SMALL = {"a": md.lognormal(1.5e-4, cov=0.6)}


@pytest.mark.parametrize("as_system", [False, True])
def test_a_table_of_numbers_that_were_cut_off_is_not_served(store_as_released, as_system):
    solver = program(20, fails_above=3e-4)
    problem = md.Problem(md.series(solver, lambda a: a) if as_system else solver, SMALL)
    wrong = store_as_released(problem, on_failure="safe")
    (right, _), (now, _) = run(problem, store=None), run(problem)
    assert now.probability == right.probability < wrong.probability
    assert now.cache_hits == (0,)
    assert any("more than 20 characters" in warning for warning in now.warnings)
    again, launches = run(problem)
    assert (again.cache_hits, launches) == ((20,), 1)


def test_a_table_of_numbers_that_were_read_whole_is_served_after_one_more_solve(store_as_released):
    problem = md.Problem(program(99, fails_above=3e-4), SMALL)
    store_as_released(problem)
    for expected in (2, 1):
        result, launches = run(problem)
        assert (result.cache_hits, launches) == ((20,), expected)


def test_numbers_with_a_format_need_no_check(store_as_released):
    problem = md.Problem(program(20, "{{a:.9e}}", fails_above=3e-4), SMALL)
    store_as_released(problem)
    assert run(problem)[1] == 1


def test_the_values_of_a_field_are_checked(store_as_released):
    field = md.RandomField(box=(0, 1), cells=3, length=0.5, modes=2, mean=1.5e-4, std=9e-5)
    problem = md.Problem(program(20, "{{a[1]}}", fails_above=3e-4), {"a": field})
    store_as_released(problem, on_failure="safe")
    assert any("more than 20 characters" in warning for warning in run(problem)[0].warnings)


def test_a_real_table_of_the_release_is_checked_once(tmp_path, monkeypatch):
    store, launches, launch = unpacked("long_numbers", tmp_path), [], md.models.process.run
    monkeypatch.setattr(md.models.process, "run", lambda *x: launches.append(0) or launch(*x))
    extra = []
    for _ in range(2):
        launches.clear()
        result = models.run("long_numbers", models.FEW, store)
        extra.append(len(launches) - (result.evaluations[0] - result.cache_hits[0]))
    assert extra == [2, 1]


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
@pytest.mark.parametrize(("load", "served"), [(1.2e-5, False), (1.2e-3, True)])
def test_calculix_misread_only_the_numbers_with_an_exponent(store_as_released, load, served):
    solver = md.models.ExternalProgram(
        ["ccx", "-i", "beam"],
        folder=Path(__file__).parents[2] / "examples/calculix",
        templates="beam.inp",
        files={"mesh.inp": "mesh-4.inp"},
        parameters={"modulus": 2e5, "depth": 100},
        output="beam.dat",
        pattern=r"^ +\d+ +\S+ +(\S+)",
        fails_above=1e-3,
        scratch=Path("scratch").absolute(),
    )
    problem = md.Problem(solver, {"load": md.lognormal(load, cov=0.1)})
    before = store_as_released(problem, on_failure="fail")
    now = run(problem)[0]
    assert (before.probability == 0, now.cache_hits[0] > 0) == (served, served)
    assert now.probability == 0
