"""An external program under `estimate`, on worker processes."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from tests.models.programs import faulty_program

A = {"a": stats.norm()}
METHOD = md.MonteCarlo(12)
FAULTS = {"hang": "timed out", "exit": "exit code 7", "missing": "did not write", "nan": "NaN"}
KINDS = [pytest.param("hang", marks=pytest.mark.slow), "exit", "missing", "nan"]


@pytest.fixture(scope="module")
def drawn():
    """The values of `a` that the seed gives."""
    seen = []
    md.estimate(md.Problem(lambda a: seen.extend(a) or a, A), METHOD, seed=0)
    a = np.array(seen)
    assert (a < -0.8).any()
    assert (a >= 1).any()
    return a


def faulty(folder, fault):
    return md.Problem(faulty_program(folder, fault, timeout=1.5 if fault == "hang" else None), A)


@pytest.mark.parametrize("fault", KINDS)
def test_by_default_a_failed_solve_ends_the_run_and_keeps_its_folder(client, tmp_path, fault):
    with pytest.raises(md.SolveError, match=f"level 0 at a = -.*{FAULTS[fault]}") as error:
        md.estimate(faulty(tmp_path, fault), METHOD, seed=0, client=client)
    assert "stiffness matrix is singular" in str(error.value)
    kept = Path(re.search(r"kept on \S+ in (.*)", str(error.value))[1])
    assert float((kept / "case.in").read_text()) < -0.8


@pytest.mark.parametrize("policy", ["fail", "safe"])
@pytest.mark.parametrize("fault", KINDS)
def test_a_policy_counts_exactly_the_failed_solves(client, tmp_path, drawn, fault, policy):
    result = md.estimate(faulty(tmp_path, fault), METHOD, seed=0, client=client, on_failure=policy)
    failing = (drawn >= 1) | ((drawn < -0.8) & (policy == "fail"))
    assert result.probability == pytest.approx(failing.mean())
    assert result.failed == ((drawn < -0.8).sum(),)
    assert any(FAULTS[fault] in warning for warning in result.warnings)


def test_only_an_unchanged_program_gets_cached_values(client, tmp_path):
    def hits(template="{{a}}\n", script="p\n", option="-n"):
        (tmp_path / "deck").write_text(template)
        (tmp_path / "script").write_text(script)
        program = md.models.ExternalProgram(
            ["sed", option, "-f", "script", "deck"], templates=["deck"], folder=tmp_path
        )
        store = tmp_path / "store.zarr"
        result = md.estimate(md.Problem(program, A), METHOD, seed=0, client=client, store=store)
        return result.cache_hits[0]

    # No change here alters a value, so solving a stored point again cannot be what notices it.
    assert hits() == 0
    assert hits(template=" {{a}}\n") == 0
    assert hits(option="--quiet") == 0
    assert hits(script="1p\n") == 0
    assert hits() == 12
