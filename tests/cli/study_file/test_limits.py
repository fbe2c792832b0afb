"""Named outputs, [limits] and a level's version in a study file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlsis_dask as md
from mlsis_dask.models import UMBridge
from tests.cli.support import mlsis
from tests.internals import fingerprint, read_study

MODEL = """
import numpy as np

def frame(a, b):
    return {"drift": a, "stress": np.column_stack([a, b])}

def both(drift, stress, fy, share=1):
    return fy - share * (drift + stress[:, 1])
"""
INPUTS = """
[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }
"""
PYTHON = 'python = "model.py:frame"'
PROGRAM = 'command = ["printf", "s %s\\n s %s ", "{{a}}", "{{b}}"]'
SERVER = 'umbridge = "http://127.0.0.1:1"'
SWAY = '{ output = "drift", above = 2 }'
U = np.random.default_rng(0).standard_normal((5, 2))
A, B = U.T


def write(folder, solver=PYTHON, limit=SWAY):
    (folder / "model.py").write_text(MODEL)
    inputs = INPUTS + "fy = 3\n" * ("fy" in limit or "both" in limit)
    limits = f"[limits]\nsway = {limit}\n" if limit else ""
    (folder / "study.toml").write_text(f"{inputs}{limits}[solver]\n{solver}\n")
    return folder / "study.toml"


@pytest.mark.parametrize(
    ("limit", "g"),
    [
        (SWAY, 2 - A),
        ('{ Output = "drift", BELOW = -2.5 }', A + 2.5),
        ('{ output = "stress", above = [1, 2] }', np.minimum(1 - A, 2 - B)),
        ('{ output = "stress", above = "fy", magnitude = true }', 3 - abs(U).max(axis=1)),
        ('"model.py:both"', 3 - A - B),
        ('{ python = "model.py:both", parameters.share = 2 }', 3 - 2 * (A + B)),
        (f'{{ series = [{SWAY}, "model.py:both"] }}', np.minimum(2 - A, 3 - A - B)),
        (
            f'{{ parallel = [{SWAY}, {{ series = ["model.py:both", "model.py:both"] }}] }}',
            np.maximum(2 - A, 3 - A - B),
        ),
    ],
)
def test_each_form_of_a_limit(tmp_path, limit, g):
    assert_allclose(read_study(write(tmp_path, limit=limit)).problem.evaluate(U), g)


def test_a_level_replaces_single_outputs_of_a_program(tmp_path):
    outputs = 'outputs = { drift = "s", stress = { Pattern = "s", all = true } }'
    levels = '[[levels]]\noutputs.drift = "^s"\n[[levels]]'
    limit = f'{{ series = [{SWAY}, {{ output = "stress", below = -1 }}] }}'
    problem = read_study(write(tmp_path, f"{PROGRAM}\n{outputs}\n{levels}", limit)).problem
    for level, drift in enumerate([A, B]):
        assert_allclose(problem.evaluate(U, level), np.minimum(2 - drift, U.min(axis=1) + 1))


def test_a_servers_outputs_and_version_are_its_own(tmp_path):
    outputs = "outputs = { drift = 0, stress = { start = 1, stop = 4 }, rest = { start = 4 } }"
    solver = f'{SERVER}\nversion = "2"\ninputs = ["b", "a"]\n{outputs}'
    (level,) = read_study(write(tmp_path, solver)).problem.levels
    positions = {"drift": 0, "stress": slice(1, 4), "rest": slice(4, None)}
    same = UMBridge("http://127.0.0.1:2", version="2", inputs=["b", "a"], outputs=positions)
    assert fingerprint(level.function) == fingerprint(same)
    assert level.version is None


@pytest.mark.parametrize(
    ("solver", "limit", "said"),
    [
        (PYTHON, "2", "limits.sway must be a table such as"),
        (PYTHON, '"drift > 2"', "limits.sway must be a table such as"),
        (PYTHON, "{ above = 2 }", "output is missing"),
        (PYTHON, '{ output = "drift" }', "exactly one of the keys above, below"),
        (PYTHON, '{ output = "drift", above = 2, below = -2 }', "has above and below"),
        (PYTHON, '{ output = "drift", abve = 2 }', "Did you mean 'above'"),
        (PYTHON, '{ output = "drift", above = "0,02" }', "without quotes"),
        (PYTHON, '{ output = "drift", above = "Fy" }', "'Fy', which is not one of the inputs"),
        (PYTHON, '{ output = "stress", above = [1, "b"] }', "above[1] must be a number"),
        (PYTHON, '{ output = "stress", above = [1, 2, 3] }', "has 3 values"),
        (PYTHON, '{ output = "drift", above = nan }', "finite"),
        (PYTHON, '{ output = "Drift", above = 2 }', "Did you mean 'drift'"),
        (PYTHON, '{ python = "model.py:both", magnitude = true }', "does not go with python"),
        (PYTHON, '{ python = "model.py:both", parameters.fy = 1 }', "both an input and"),
        (PYTHON, '"model.py:botch"', "Did you mean 'both'"),
        (PYTHON, f"{{ series = [{SWAY}] }}", "at least two"),
        (PYTHON, f"{{ series = [{SWAY}, 3] }}", "limits.sway.series[1]"),
        (PYTHON, "", "limits"),
        (f'{PYTHON}\noutputs.drift = "x"', SWAY, "returning a dict"),
        (f'{PYTHON}\n[[levels]]\nversion = "1"\n[[levels]]', SWAY, "solves the same"),
        (f"{PROGRAM}\noutputs.drift = 0", SWAY, "outputs.drift must be text or a table"),
        (f"{PROGRAM}\noutputs.drift.file = 'a\\b'", SWAY, "Windows path"),
        (f"{PROGRAM}\noutputs.drift = 's'\nfails_above = 1", SWAY, "fails_above is for a single"),
        (f"{PROGRAM}\nfails_above = 1", SWAY, "named outputs"),
        (f"{SERVER}\noutputs.drift = [1, 4]", SWAY, "{ start = 1, stop = 4 }"),
        (f"{SERVER}\noutputs.drift.end = 4", SWAY, "unknown key outputs.drift.end"),
    ],
)
def test_what_cannot_be_meant_is_refused(tmp_path, solver, limit, said):
    outcome = mlsis("check", write(tmp_path, solver, limit))
    assert outcome.code == 2 and said in outcome.err, outcome.err


def test_a_version_keeps_the_solves_of_edited_code(tmp_path):
    def new_solves(version):
        study = write(tmp_path, f'{PYTHON}\nversion = "{version}"')
        (tmp_path / "model.py").write_text(MODEL.replace('": a,', f'": a + a * 0 * {next(edits)},'))
        problem = read_study(study).problem
        result = md.estimate(problem, md.MonteCarlo(200), seed=1, store=tmp_path / "s.zarr")
        assert result.probability == pytest.approx(stats.norm.sf(2), abs=0.04)
        return 200 - result.cache_hits[0]

    edits = iter([1, 22, 333])
    assert [new_solves(version) for version in "112"] == [200, 0, 200]
