"""What a store's table of solves saves, seen through `estimate` and `solves`."""

import dataclasses
import math
import shutil
import sys

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import mlsis_dask as md
from mlsis_dask.estimators.interface import Estimate, Method
from mlsis_dask.models import ExternalProgram
from mlsis_dask.store import table

CRUDE = md.MonteCarlo(600)


class Frame:
    """Counts its solves. `edit` stands for a change of its code, and `hidden` for one of a file."""

    def __init__(self, edit=0):
        self.edit, self.hidden, self.solves, self.fails = edit, 1.0, 0, lambda load: load > 99

    def __call__(self, load, E, n):
        self.solves += len(load)
        drift = np.where(self.fails(load), np.nan, self.hidden * load / E)
        return {"drift": drift, "stress": 1e8 * np.outer(load, np.arange(1, n[0] + 1))}

    def __mlsis_identity__(self):
        return self.edit


def frame(solver, sway=1.4, fy=4e8, load=1.0, version=None):
    inputs = {"load": md.normal(load, std=0.2), "E": md.lognormal(1, cov=0.1), "n": 3}
    limits = {"sway": md.above("drift", sway), "yield": md.above("stress", "fy")}
    inputs["fy"] = md.lognormal(fy, cov=0.1)
    level = md.Level(solver, version=version)
    return md.Problem(level, inputs, limits=limits, correlation={("load", "E"): 0.2})


@pytest.fixture
def run(tmp_path):
    """Gives the result and the number of solves."""

    def run(solver, method=CRUDE, on_failure="raise", **changes):
        before, problem = solver.solves, frame(solver, **changes)
        result = md.estimate(problem, method, seed=1, store=tmp_path / "s", on_failure=on_failure)
        return result, solver.solves - before

    return run


@pytest.mark.parametrize("change", [{"sway": 1.2}, {"fy": 3.5e8}])
def test_another_limit_or_law_of_a_limit_solves_only_the_check_point(run, change):
    first, _ = run(Frame())
    second, solves = run(Frame(), **change)
    assert solves == 1 and not second.warnings
    fresh = md.estimate(frame(Frame(), **change), CRUDE, seed=1)
    assert second.probability == fresh.probability > first.probability
    assert second.to_dict()["limits"] == fresh.to_dict()["limits"]


def test_another_threshold_of_a_built_in_problem_is_served_from_the_table(tmp_path):
    def run(threshold, store=tmp_path):
        problem = md.problems.diffusion_1d(levels=2, threshold=threshold)
        return md.estimate(problem, CRUDE, seed=1, store=store)

    run(0.52)
    assert run(0.51).cache_hits == (0, 600)
    assert_array_equal(run(0.51).data["failures"]["g"], run(0.51, None).data["failures"]["g"])


def test_solves_gives_inputs_outputs_and_failures_under_every_law(run, tmp_path):
    solver = Frame()
    solver.fails = lambda load: load > 1.5
    failed = sum(run(solver, on_failure="safe", load=load)[0].failed[0] for load in (1.0, 1.1))
    solves = md.solves(tmp_path / "s")
    assert list(solves) == ["load", "E", "n", "drift", "stress", "seconds", "message"]
    assert dict(solves.sizes) == {"solve": 1200, "stress_entry": 3}
    bad = solves["message"] != ""
    assert bad.sum() == failed > 0 and (bad == (solves["load"] > 1.5)).all()
    assert_allclose(solves["drift"], (solves["load"] / solves["E"]).where(~bad))
    with xr.open_datatree(tmp_path / "s", engine="zarr") as tree:
        [stored] = tree.load()["solves"].children.values()
        assert "NaN in its output 'drift'" in stored["failed"].values[0]
    with pytest.raises(md.InputError, match="level"):
        md.solves(tmp_path / "s", level=1)


def test_a_lasting_fault_is_tried_once_and_a_passing_one_everywhere(run):
    solver = Frame()
    solver.fails = lambda load: load > 1.4
    first, _ = run(solver, on_failure="fail")
    again, solves = run(solver, on_failure="fail")
    assert again.failed == first.failed > (5,)
    assert (solves, again.probability) == (2, first.probability)
    solver.fails = lambda load: load > 99
    mended, solves = run(solver, on_failure="fail")
    assert (mended.failed, solves) == ((0,), 1 + first.failed[0])


def test_one_line_names_an_edit_and_the_version_that_keeps_the_solves(run):
    run(Frame())
    edited, solves = run(Frame(edit=1), md.MonteCarlo(10))
    [line] = [warning for warning in edited.warnings if "Stored" in warning]
    assert solves == 10 and "on level 0, its code" in line
    label = line.split("version='")[1].split("'")[0]
    assert run(Frame(edit=1), version=label)[1] == 1


def test_a_version_stands_for_the_code_but_the_check_point_still_applies(run):
    run(Frame())
    assert [run(Frame(edit), version="a")[1] for edit in (0, 1)] == [1, 1]
    raised, solves = run(Frame(), version="b")
    assert solves == 600 and "its version has changed" in raised.warnings[0]
    changed = Frame()
    changed.hidden = 1.01
    result, solves = run(changed, version="a")
    assert solves == 601 and "Level 0 gives drift = " in result.warnings[0]


def test_a_changed_field_is_named(tmp_path):
    def run(length):
        field = md.RandomField(box=(0, 1), cells=4, length=length, modes=3)
        problem = md.Problem(lambda a: -a.sum(axis=1), {"a": field})
        return md.estimate(problem, CRUDE, seed=1, store=tmp_path)

    assert run(0.5).warnings == run(0.5).warnings == ()
    assert "the field 'a' has changed" in run(0.6).warnings[0]


@pytest.mark.parametrize("method", [md.MonteCarlo(3000), md.SuS(300, scouts=0)])
def test_a_full_table_keeps_g_alone_and_a_rerun_still_solves_nothing(
    run, tmp_path, monkeypatch, method
):
    monkeypatch.setattr(table, "WHOLE_BYTES", 500 * 80)
    (first, solves), (again, more) = (run(Frame(), method, sway=1.9, fy=5.5e8) for _ in "12")
    assert md.solves(tmp_path / "s").sizes["solve"] <= 625 < solves
    assert more == 1
    assert (again.probability, again.cov) == (first.probability, first.cov)


@dataclasses.dataclass(frozen=True)
class Learner(Method):
    """Asks for a few points, and notes what the solver's protocol shows."""

    learns_from_earlier_rows = True
    seen: list = dataclasses.field(default_factory=list, repr=False)

    def run(self, model, rng, report):
        solver, u = model.solver, rng.standard_normal((10, model.dims[0]))
        earlier, g = solver.earlier()[0], model.evaluate(0, u)
        assert_array_equal(solver.margin(0, u, solver.outputs(0, u)), g)
        if len(earlier):
            assert_allclose(solver.inputs(0, earlier.points), earlier.inputs)
        self.seen.append((earlier, u))
        return Estimate(0.5, math.inf, 0)


def test_a_method_learns_from_the_rows_that_were_there_when_its_call_first_began(run):
    solver, learner = Frame(), Learner()
    counts = [run(solver, learner, sway=sway)[1] for sway in (1.4, 1.3, 1.4, 1.3)]
    (none, u), (ten, other), (still_none, same), (again, _) = learner.seen
    assert counts == [10, 11, 1, 1]
    assert [len(rows) for rows in (none, ten, still_none, again)] == [0, 10, 0, 10]
    assert np.array_equal(u, same) and not np.isin(other, u).any()
    assert_array_equal(ten.points, again.points)
    assert ten.outputs["drift"].shape == (10, 1) and ten.possible.all()


def test_a_method_never_learns_from_its_own_rows_where_earlier_ones_were_deleted(run, tmp_path):
    solver, learner = Frame(), Learner()
    for sway in (1.4, 1.3):
        run(solver, learner, sway=sway)
    shutil.rmtree(tmp_path / "s/solves")
    for _ in range(2):
        run(solver, learner, sway=1.3)
    assert [len(earlier) for earlier, _ in learner.seen] == [0, 10, 0, 0]


def test_an_output_that_changes_its_length_is_refused_across_runs(tmp_path):
    def run(n):
        solver = md.Level(lambda x, n: {"y": [x] * n}, vectorized=False)
        problem = md.Problem(solver, {"x": md.normal(0, std=1), "n": n}, limits={"l": lambda y: y})
        md.estimate(problem, md.MonteCarlo(5), store=tmp_path)

    run(2)
    with pytest.raises(md.InputError, match=r"'y' \(2 long\) where another gave 'y' \(3 long\)"):
        run(3)
    assert md.solves(tmp_path).sizes["solve"] == 5


def test_the_check_of_a_truncated_field_works_with_limits_and_is_stored(tmp_path):
    def solver(a):
        return {"peak": 1e6 * a[:, 10], "mean": a.mean(axis=1)}

    field = md.RandomField(box=(0, 1), cells=64, length=0.3)
    limits = {"peak": md.above("peak", 4.5e6), "mean": md.above("mean", 4)}
    problem = md.Problem(solver, {"a": field}, limits=limits)
    first, again = (md.estimate(problem, md.SIS(scouts=0), seed=1, store=tmp_path) for _ in "12")
    assert "With the omitted variance" in first.warnings[-1]
    assert (again.warnings, again.cache_hits) == (first.warnings, first.evaluations)
    assert md.solves(tmp_path).sizes["solve"] < first.evaluations[0]
    assert md.solves(tmp_path).sizes["solve"] > 1000


def test_points_with_the_same_inputs_share_one_solve():
    solved = []
    inputs = {"n": md.sometimes(md.lognormal(1.5, cov=0.2), 0.1), "fy": md.normal(2, std=1)}
    limits = {"l": md.above("y", "fy")}
    problem = md.Problem(lambda n: solved.extend(n) or {"y": n}, inputs, limits=limits)
    result = md.estimate(problem, CRUDE, seed=1)
    assert len(solved) == len(set(solved)) == 600 - result.cache_hits[0] < 100
    u = np.random.default_rng(np.random.SeedSequence(1, spawn_key=(0,))).standard_normal((600, 2))
    assert result.probability == np.mean(problem.evaluate(u) <= 0)


def test_the_line_on_a_changed_program_names_the_file(tmp_path):
    def run(strength):
        (tmp_path / "deck.py").write_text(f"print({strength} - ({{{{load}}}}))")
        program = ExternalProgram([sys.executable, "-S", "deck.py"], templates=tmp_path / "deck.py")
        problem = md.Problem(program, {"load": md.normal(1, std=1)})
        return md.estimate(problem, md.MonteCarlo(2), seed=1, store=tmp_path / "s")

    run(2)
    assert "the file 'deck.py' has changed" in run(3).warnings[0]
