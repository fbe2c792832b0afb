"""`sweep` and `design`, as users call them."""

import json
import math
import pickle
import re
import tempfile

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md

INPUTS = {"a": stats.norm(), "b": stats.norm()}
PLAIN = md.MonteCarlo(2000)


class Solver:
    """Its output is standard normal, less `shift`."""

    def __init__(self, stop_after=math.inf):
        self.solves, self.stop_after = 0, stop_after

    def __call__(self, a, b, shift):
        if self.solves >= self.stop_after:
            raise KeyboardInterrupt
        self.solves += len(a)
        return {"y": (a + b) / math.sqrt(2) - shift}

    def __mlsis_identity__(self):
        return None

    def limited(self, limit):
        return md.Problem(self, INPUTS | {"shift": 0.0}, limits={"y": md.above("y", limit)})

    def shifted(self, shift):
        return md.Problem(self, INPUTS | {"shift": shift}, limits={"y": md.above("y", 0.0)})


def test_a_sweep_of_a_limit_shares_its_solves_without_a_store(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    solver = Solver()
    curve = md.sweep(solver.limited, np.array([2, 0, 1]), PLAIN, seed=1)
    assert curve.value.values.tolist() == [2, 0, 1]
    assert curve.cost.values.tolist() == [2000, 0, 0]
    assert solver.solves == 2000 + 2  # Each later run checks one stored solve.
    assert (abs(curve.probability / stats.norm.sf(curve.value) - 1) < 4 * curve.cov).all()
    assert np.allclose(curve.beta, stats.norm.isf(curve.probability))
    assert curve.attrs["converged"] and not curve.attrs["warnings"]
    assert not list(tmp_path.iterdir())


def test_a_stopped_sweep_shows_its_values_so_far_and_goes_on(tmp_path):
    options = {"method": PLAIN, "store": tmp_path / "s.zarr"}
    with pytest.raises(KeyboardInterrupt):
        md.sweep(Solver(stop_after=2000).shifted, [0.5, 1.0], **options)
    assert "only 1 of its 2 values" in str(md.load(options["store"]))
    curve = md.sweep(Solver().shifted, [0.5, 1.0], **options)
    assert curve.cost.values.tolist() == [0, 2000]
    assert md.load(options["store"]).data["study"].to_dataset().equals(curve)
    assert (
        md.load(options["store"], number=int(curve.number[0])).probability == curve.probability[0]
    )


def test_a_value_without_an_answer_leaves_the_others_theirs():
    curve = md.sweep(Solver().limited, [9, 1], md.SuS(500, scouts=0), seed=1, max_cost=1500)
    assert curve.converged.values.tolist() == [False, True]
    assert np.isnan(curve.probability[0]) and np.isnan(curve.beta[0])
    assert "no answer at limit = 9: max_cost" in curve.attrs["reason"]


def test_a_value_in_the_models_code_is_reported_once(tmp_path, caplog):
    def make(value):
        return md.Problem(lambda a, b: value - a, INPUTS)

    curve = md.sweep(make, [0.0, 1.0, 2.0], PLAIN, store=tmp_path / "s.zarr")
    assert curve.cost.values.tolist() == [2000] * 3
    assert curve.attrs["warnings"] == caplog.messages
    (warning,) = caplog.messages
    assert "constant input" in warning


def test_a_value_that_no_fingerprint_shows_is_not_served_stale_solves(tmp_path):
    file = tmp_path / "value"

    def make(value):
        file.write_text(str(value))
        return md.Problem(lambda a, b: float(file.read_text()) - a, INPUTS)

    curve = md.sweep(make, [0.0, 2.0], PLAIN, seed=1)
    assert curve.probability[1] < 0.05 < 0.4 < curve.probability[0]


def test_a_failed_solve_names_the_value_and_obeys_on_failure():
    def make(value):
        return md.Problem(lambda a, b, c: np.where(a > c, np.nan, 1 - b), INPUTS | {"c": value})

    with pytest.raises(md.SolveError, match="at value = 2: a solve failed"):
        md.sweep(make, [9, 2], PLAIN, seed=1)
    steps = []
    curve = md.sweep(make, [2], PLAIN, on_failure="fail", repeats=2, progress=steps.append)
    assert "At value = 2: " in curve.attrs["warnings"][0]
    assert curve.cost == 4000 and {step.run for step in steps} == {0, 1}


@pytest.mark.slow
def test_a_design_by_auto_meets_the_target_and_is_paid_for_once(tmp_path):
    solver, options = Solver(), {"beta": 3.8, "store": tmp_path / "s.zarr", "seed": 1}
    found = md.design(solver.limited, (-20, 30), **options)
    low, high = found.interval(0.999)
    assert low < 3.8 < high < low + 0.15 and low <= found.value <= high
    assert found.result.interval()[0] <= stats.norm.sf(3.8) <= found.result.interval()[1]
    assert found.cost == found.data.cost.sum() <= solver.solves <= 800
    assert found.converged and not found.warnings
    assert pickle.loads(pickle.dumps(found)).interval() == found.interval()
    assert md.load(options["store"]).to_dict()["study"] == json.loads(json.dumps(found.to_dict()))
    again = md.design(Solver().limited, (-20, 30), **options)
    assert (again.value, again.interval(), again.cost) == (found.value, found.interval(), 0)


def test_a_quantile_by_another_method():
    found = md.design(Solver().limited, (-9, 9), probability=0.1, method=PLAIN, seed=1)
    low, high = found.interval(0.999)
    assert low < stats.norm.isf(0.1) < high < low + 0.5
    assert found.cost == 2000


@pytest.mark.parametrize(
    ("bounds", "options", "reason"),
    [
        ((-1, 0.5), {}, "outside the bounds: β is below it .* closest at limit = 0.5"),
        ((-30, -20), {"method": None}, "outside the bounds: β is below"),
        ((-1, 3), {"max_cost": 3000}, "max_cost = 3000 was reached"),
        ((20, 30), {"method": md.MonteCarlo(10)}, "no run gave a probability"),
    ],
)
def test_a_design_without_an_answer_has_no_value(bounds, options, reason, caplog):
    found = md.design(Solver().limited, bounds, beta=1.5, seed=1, **{"method": PLAIN} | options)
    assert not found.converged and math.isnan(found.value)
    assert re.search(reason, found.reason)
    assert found.reason in caplog.text and "Value" not in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_design_outside_its_bounds_gives_the_full_run_at_the_closest(seed):
    found = md.design(Solver().limited, (4.2, 6), beta=3.8, seed=seed)
    assert "outside the bounds" in found.reason
    assert found.to_dict()["at"] == 4.2
    assert found.result.cov <= md.Auto().cov


def test_a_design_by_form_claims_no_interval():
    found = md.design(Solver().limited, (1, 6), beta=3.8, method=md.FORM())
    assert found.value == pytest.approx(3.8, abs=0.003)
    assert found.interval() == (1, 6) and "no error bar" in found.warnings[0]


def test_the_cost_of_a_hierarchy_counts_each_level_at_its_price():
    coarse, fine = Solver(), Solver()
    levels = [md.Level(coarse, cost=1), md.Level(fine, cost=4)]

    def make(limit):
        return md.Problem(levels, INPUTS | {"shift": 0.0}, limits={"y": md.above("y", limit)})

    curve = md.sweep(make, [2, 2.5], md.MLSuS(200, scouts=0), seed=1)
    assert float(curve.cost.sum()) == pytest.approx((coarse.solves - 1) / 4 + fine.solves - 1)


@pytest.mark.slow
def test_only_a_designs_full_runs_pay_for_the_check_of_the_mesh(tmp_path):
    def make(limit):
        sizes = (0.4, 0.2, 0.1)
        levels = [md.Level(lambda a, b, h=h: {"y": a + h * h}, size=h, cost=1) for h in sizes]
        return md.Problem(levels, INPUTS, limits={"y": md.above("y", limit)})

    found = md.design(make, (2, 5), beta=3.8, seed=1, store=tmp_path / "s.zarr")
    mesh, full = found.result.to_dict()["mesh"], int((~found.data.rough).sum())
    assert mesh["order"] == pytest.approx(2) and full < found.data.sizes["value"]
    assert md.solves(tmp_path / "s.zarr", 0).sizes["solve"] == full * mesh["points"]


def test_a_curve_that_is_not_monotone_is_said_to_be_so():
    solver = Solver()
    found = md.design(lambda x: solver.limited(2 - x * x), (-2, 2), beta=1, method=PLAIN, seed=1)
    assert abs(abs(found.value) - 1) < 0.1
    assert "not monotone" in found.warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda make: md.sweep(make(1), [1]), "must be a function"),
        (lambda make: md.sweep(lambda x: make(x) if x < 2 else None, [1, 2]), r"make_problem\(2\)"),
        (lambda make: md.sweep(make, []), "empty"),
        (lambda make: md.sweep(make, 3), "list of numbers"),
        (lambda make: md.sweep(make, [1, math.nan]), r"values\[1\] must be a finite"),
        (lambda make: md.sweep(make, [1], seeds=1), "Did you mean 'seed'"),
        (lambda make: md.design(make, (1, 2)), "exactly one of"),
        (lambda make: md.design(make, (1, 2), beta=3, probability=0.1), "exactly one of"),
        (lambda make: md.design(make, (2, 1), beta=3), "must be less than"),
        (lambda make: md.design(make, (1, 2, 3), beta=3), "two numbers"),
        (lambda make: md.design(make, (1, 2), probability=3.8), "less than 1"),
    ],
)
def test_bad_arguments_cost_no_solve(call, message):
    solver = Solver()
    with pytest.raises(md.InputError, match=message):
        call(solver.limited)
    assert not solver.solves
