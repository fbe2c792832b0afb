import json
import subprocess
import sys

import numpy as np
import pytest

import mlsis_dask as md
from mlsis_dask.problems import without_numba


@pytest.mark.parametrize(("level", "variance"), [(0, 1), (2, 1), (3, 4), (2, 12)])
def test_the_slower_solver_gives_the_same_values(level, variance, monkeypatch):
    problem = md.problems.flow_cell_2d(variance=variance, threshold=1e-300)
    u = np.random.default_rng(0).standard_normal((12, 150))
    fast = problem.evaluate(u, level)
    monkeypatch.setattr(without_numba, "numba_works", lambda: False)
    np.testing.assert_allclose(problem.evaluate(u, level), fast, rtol=1e-8)


RUN = """
import mlsis_dask as md
problem = md.problems.flow_cell_2d(levels=2, threshold=0.3)
result = md.estimate(md.problems.flow_cell_2d(levels=2, threshold=0.3), md.MonteCarlo(300), seed=1)
result.report("report.html")
print(result.probability)
"""


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["is not installed", "cannot be imported"])
def test_a_run_and_its_report_need_no_numba_and_say_so_once(cause, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('no LLVM')")
    missing = "import sys; sys.modules['numba'] = None" * (cause == "is not installed")
    done = subprocess.run(
        [sys.executable, "-c", missing + RUN], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("slower solver") == 1 and f"numba {cause}" in done.stderr
    problem = md.problems.flow_cell_2d(levels=2, threshold=0.3)
    usual = md.estimate(problem, md.MonteCarlo(300), seed=1)
    assert json.loads(done.stdout) == usual.probability > 0
    assert "particle" in (tmp_path / "report.html").read_text()
