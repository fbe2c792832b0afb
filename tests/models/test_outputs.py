"""Several outputs from one run of a real program, which counts its own launches."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mlsis_dask as md
from mlsis_dask.models import ExternalProgram

SCRIPT = """
echo >> "$LAUNCHES"
echo "drift = 99"; echo "drift = $1"
printf 'member 1: %s\\nmember 2: %s\\n' "$1" "$2" > members.txt
printf '%s\\n\\n7\\n' "$2" > column.txt
"""
INPUTS = {"a": stats.norm(), "b": stats.norm()}
OUTPUTS = {
    "drift": "drift =",
    "stress": {"file": "members.txt", "pattern": r"member \d:", "all": True},
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver.sh").write_text(SCRIPT)


def program(**options):
    env = {"LAUNCHES": Path("launches").absolute()}
    command = ["sh", "solver.sh", "{{a}}", "{{b}}"]
    return ExternalProgram(command, env=env, scratch="scratch", **options)


def launches():
    """Since the last time that this was asked."""
    count = len(Path("launches").read_text()) if Path("launches").exists() else 0
    Path("launches").write_text("")
    return count


def test_one_launch_gives_numbers_and_vectors_from_several_files():
    more = {
        "last": None,
        "column": {"all": True},
        "first": {"pattern": "1:", "file": "members.txt"},
    }
    outputs = {"stress": OUTPUTS["stress"], **more}
    values = program(output="column.txt", outputs=outputs)(a=0.5, b=-2.0)
    assert {name: np.asarray(value).tolist() for name, value in values.items()} == {
        "stress": [0.5, -2],
        "last": 7,
        "column": [-2, 7],
        "first": 0.5,
    }
    assert launches() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": OUTPUTS, "pattern": "x"}, "pattern is for a single value"),
        ({"outputs": OUTPUTS, "fails_above": 0}, "fails_above .* limits"),
        ({"outputs": OUTPUTS, "fails_below": "c"}, "fails_below .* limits"),
        ({"outputs": {"s": OUTPUTS["stress"]}, "output": "out"}, "'out' is unused"),
        ({"outputs": {}}, "at least one name"),
        ({"outputs": ["drift"]}, "must be a dict"),
        ({"outputs": {1: "x"}}, "must be text"),
        ({"outputs": {"s": 3}}, "output 's': pattern must be"),
        ({"outputs": {"s": "(a)(b)"}}, "output 's': .* 2 groups"),
        ({"outputs": {"s": {"patern": "x"}}}, "Did you mean 'pattern'"),
        ({"outputs": {"s": {"all": "yes"}}}, "True or False"),
        ({"outputs": {"s": {"file": "../out"}}}, "inside the solve's scratch folder"),
        ({"outputs": {"s": {"file": "solver.sh"}}, "files": "solver.sh"}, "also among"),
    ],
)
def test_outputs_that_cannot_be_meant_are_refused(options, message):
    with pytest.raises(md.InputError, match=message):
        program(**options)


def test_an_input_that_only_a_limit_reads_stays_away_from_the_program():
    limits = {"sway": md.above("drift", 2), "yield": md.above("stress", "fy", magnitude=True)}
    problem = md.Problem(program(outputs=OUTPUTS), INPUTS | {"fy": stats.norm(3)}, limits=limits)
    u = [[0, 0, 0], [2.5, 0, 0], [0, -2.5, 0], [0, -2.5, -1]]
    assert_array_equal(problem.evaluate(u) <= 0, [False, True, False, True])
    assert launches() == 4


@pytest.mark.parametrize(
    ("limits", "inputs", "message"),
    [
        ({"sway": md.above("drfit", 2)}, INPUTS, "Did you mean 'drift'"),
        ({"sway": md.above("drift", 2)}, INPUTS | {"c": 1}, "'c'"),
        (None, INPUTS, "limits"),
    ],
)
def test_limits_that_do_not_fit_are_refused_before_any_launch(limits, inputs, message):
    with pytest.raises(md.InputError, match=message):
        md.Problem(program(outputs=OUTPUTS), inputs, limits=limits)
    assert launches() == 0


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("rm members.txt", "did not write 'members.txt' for 'stress'"),
        ("echo > members.txt", "no value for 'stress' in 'members.txt': nothing matches"),
        ("echo 'member 3: NaN' >> members.txt", "'stress' .* entry 2, .* NaN"),
        ("echo 'member 3: *****' >> members.txt", "entry 2, .* Asterisks"),
    ],
)
def test_a_missing_output_or_one_bad_entry_fails_that_solve(fault, message):
    Path("solver.sh").write_text(f"{SCRIPT}case $1 in -*) {fault};; esac\n")
    problem = md.Problem(program(outputs=OUTPUTS), INPUTS, limits={"s": md.above("stress", 3)})
    assert_array_equal(np.isnan(problem.solve([[1, 0], [-1, 0]])[0]), [False, True])
    with pytest.raises(md.SolveError, match=message):
        problem.evaluate([[-1, 0]])


def test_a_vector_that_changes_its_length_ends_the_run():
    Path("solver.sh").write_text(f"{SCRIPT}case $1 in -*) echo member 3: 0 >> members.txt;; esac\n")
    problem = md.Problem(program(outputs=OUTPUTS), INPUTS, limits={"s": md.above("stress", 1)})
    with pytest.raises(md.MlsisError, match="'stress'"):
        md.estimate(problem, md.MonteCarlo(10), seed=1)


def sway(limit=1.0, **options):
    return program(pattern="drift =", fails_above=limit, **options)


def second_member(limit=-1.0):
    return program(output="members.txt", pattern="member 2:", fails_below=limit)


def monte_carlo(level, inputs=INPUTS, **options):
    return md.estimate(md.Problem(level, inputs), md.MonteCarlo(12), seed=1, **options)


@pytest.mark.parametrize(
    ("system", "combine"), [(md.series, np.minimum), (md.parallel, np.maximum)]
)
def test_components_that_run_the_same_program_share_a_launch(system, combine):
    level = system(sway(), second_member("c"))
    u = np.random.default_rng(0).standard_normal((4, 3))
    values = md.Problem(level, INPUTS | {"c": stats.norm()}).evaluate(u)
    assert_allclose(values, combine(1 - u[:, 0], u[:, 1] - u[:, 2]))
    assert launches() == 4
    assert monte_carlo(system(sway(), second_member())).cost == launches() == 12


def test_a_parameter_as_threshold_does_not_keep_components_apart():
    level = md.series(sway("cap", parameters={"cap": 2}), second_member())
    assert md.Problem(level, INPUTS).evaluate([[1.5, 0]]) == 0.5
    assert launches() == 1


def test_a_program_that_reads_no_input_may_have_a_random_threshold():
    problem = md.Problem(ExternalProgram(["echo", "3"], fails_above="a"), {"a": stats.norm()})
    assert problem.evaluate([[1]]) == -2


def test_components_with_other_files_have_their_own_launches():
    Path("mesh").write_text("fine")
    monte_carlo(md.series(sway(), sway(2, files="mesh"), second_member()))
    assert launches() == 24


@pytest.mark.parametrize("make", [sway, lambda limit: md.series(sway(limit), second_member())])
def test_another_threshold_reuses_the_stored_solves(make):
    monte_carlo(make(1.0), store="s.zarr")
    assert launches() == 12
    again = monte_carlo(make(-0.2), store="s.zarr")
    assert launches() == 1  # The check of a stored point.
    assert again.probability == monte_carlo(make(-0.2)).probability


def test_another_pattern_is_not_served_the_stored_values():
    monte_carlo(program(output="members.txt", pattern="member 1:"), store="s.zarr")
    other = program(output="members.txt", pattern="member 2:")
    assert monte_carlo(other, store="s.zarr").probability == monte_carlo(other).probability
    assert launches() == 36


def test_what_a_file_browser_leaves_in_a_folder_costs_no_solves():
    Path("deck").mkdir()
    Path("deck/mesh").write_text("fine")
    monte_carlo(sway(files="deck"), store="s.zarr")
    for name in (".DS_Store", "._mesh", "Thumbs.db", "desktop.ini"):
        Path("deck", name).write_text("icons")
    launches()
    monte_carlo(sway(files="deck"), store="s.zarr")
    assert launches() == 1
    Path("deck/.settings").write_text("read by the solver")
    monte_carlo(sway(files="deck"), store="s.zarr")
    assert launches() == 12
