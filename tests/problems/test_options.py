import json
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mlsis_dask as md
from mlsis_dask.problems import diffusion_1d, flow_cell_2d
from tests.internals import fingerprint

both = pytest.mark.parametrize("build", [diffusion_1d, flow_cell_2d])


def test_dimensions_and_costs():
    assert diffusion_1d().dims == (10, 20, 40, 80, 150, 150, 150, 150)
    assert flow_cell_2d().dims == (10, 20, 40, 80, 150, 150)
    assert flow_cell_2d(levels=2, fixed_dim=True).dims == (150, 150)
    assert [level.cost for level in diffusion_1d(levels=3).levels] == [1 / 4, 1 / 2, 1]
    assert [level.cost for level in flow_cell_2d(levels=3).levels] == [1 / 16, 1 / 4, 1]


@both
def test_fixed_dim_adds_modes_to_the_same_field(build):
    u = np.random.default_rng(0).standard_normal((5, 150))
    few, fixed = build(), build(fixed_dim=True)
    assert abs(fixed.evaluate(u, 0) - few.evaluate(u, 0)).min() > 1e-5
    u[:, 10:] = 0
    np.testing.assert_allclose(fixed.evaluate(u, 0), few.evaluate(u, 0), atol=1e-10)


def test_threshold_and_variance():
    u = np.random.default_rng(0).standard_normal((5, 20))
    usual = diffusion_1d().evaluate(u, 1)
    np.testing.assert_allclose(diffusion_1d(threshold=1.535).evaluate(u, 1), usual + 1)
    usual = flow_cell_2d().evaluate(2 * u, 1)
    np.testing.assert_allclose(flow_cell_2d(variance=4, threshold=1.03).evaluate(u, 1), usual - 1)


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 0}, "at least 1"),
        ({"levels": 40}, "above the limit"),
        ({"levels": 2.5}, "whole number"),
        ({"threshold": np.nan}, "finite"),
        ({"fixed_dim": "no"}, "True or False"),
        ({"solver": "skfm"}, "Did you mean 'skfem'"),
    ],
)
def test_bad_options(build, options, message):
    with pytest.raises(md.InputError, match=message):
        build(**options)


@both
@pytest.mark.parametrize("level", [0, 3, -1])
def test_a_value_does_not_depend_on_its_batch_or_thread(build, level):
    problem, rng = build(), np.random.default_rng(1)
    u = rng.standard_normal((70, 150)) * rng.choice([1, 1, 1, 3], (70, 1))
    with ThreadPoolExecutor(2) as threads:
        alone = list(threads.map(lambda point: problem.evaluate(point[None], level)[0], u))
    np.testing.assert_allclose(problem.evaluate(u, level), alone, rtol=1e-13, atol=1e-13)


@both
def test_small_to_send_and_told_apart_by_the_cache(build):
    problem = build()
    before = fingerprint(problem.identity(1))
    problem.evaluate(np.zeros((1, 20)), 1)
    assert len(pickle.dumps(problem)) < 3000
    assert fingerprint(pickle.loads(pickle.dumps(problem)).identity(1)) == before
    assert fingerprint(build(threshold=0.4).identity(1)) != before
    recipe = json.loads(json.dumps(problem.recipe))
    assert recipe.pop("name") == problem.name
    assert fingerprint(build(**recipe).identity(1)) == before


def test_numba_waits_for_the_first_flow_solve():
    code = (
        "import sys, numpy, mlsis_dask as md; md.problems.flow_cell_2d();"
        "md.problems.diffusion_1d().evaluate(numpy.zeros((1, 150)));"
        "print({'numba', 'skfem'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.fixture
def fresh_copy(tmp_path):
    """Starts a process that solves with a copy of the package that was never compiled."""
    package = tmp_path / "mlsis_dask"
    shutil.copytree(Path(md.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    code = (
        "import numpy, mlsis_dask as md;"
        "print(md.problems.flow_cell_2d().evaluate(numpy.zeros((1, 150)))[0]);"
        "from mlsis_dask.problems.stream.multigrid import _solve;"
        "print(len(_solve.stats.cache_hits))"
    )
    env = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    env.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", code]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return lambda: subprocess.Popen(command, cwd=tmp_path, env=env, **pipes)


def value_and_cache_hits(process):
    """A process that compiles says so once."""
    printed, logged = process.communicate()
    value, hits = map(float, printed.split())
    assert logged.count("numba is compiling") in ((0, 1) if hits else (1,))
    return [value, hits]


@pytest.mark.slow
def test_processes_may_compile_at_once_and_the_next_one_need_not(fresh_copy):
    for process in [fresh_copy(), fresh_copy()]:
        assert value_and_cache_hits(process)[0] == pytest.approx(0.97)
    printed, logged = fresh_copy().communicate()
    assert (list(map(float, printed.split())), logged) == (pytest.approx([0.97, 1]), "")


@pytest.mark.slow
def test_it_solves_with_nowhere_to_keep_compiled_code(fresh_copy, tmp_path):
    # Files in the folders' places stop root too, which permissions would not.
    (tmp_path / "mlsis_dask/problems/stream/__pycache__").touch()
    (tmp_path / "home").touch()
    assert value_and_cache_hits(fresh_copy()) == pytest.approx([0.97, 0])


@pytest.mark.parametrize("build", [diffusion_1d, flow_cell_2d])
def test_a_split_model_gives_its_own_g_to_the_last_bit(build):
    problem, u = build(levels=1), np.random.default_rng(1).standard_normal((4, 10))
    assert_array_equal(problem.evaluate(u), problem.levels[0].function(u))
