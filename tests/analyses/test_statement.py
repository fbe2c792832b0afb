import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.analyses.exceedance import cautious_cov
from mlsis_dask.analyses.statement import solver_in_words


def outputs(a, b):
    return {"high": 10 + 2 * a, "low": np.column_stack([b, b + 1])}


INPUTS = {"a": stats.norm(), "b": stats.norm()}
EXACT = {"high": stats.norm(10, 2).sf, "least low": stats.norm.cdf}


@pytest.mark.parametrize("names", [["high"], ["low"], ["high", "low"]])
def test_exceedance_curves_are_in_the_outputs_own_units(names):
    limits = {"high": md.above("high", 14), "low": md.below("low", -2)}
    problem = md.Problem(outputs, INPUTS, limits={name: limits[name] for name in names})
    curves = md.estimate(problem, md.MonteCarlo(40_000), seed=1).data["exceedance"].to_dataset()
    assert sorted(curves["limit"].values) == names
    for _, curve in curves.groupby("curve") if names[1:] else [(0, curves)]:
        curve = curve.squeeze("curve").dropna("point", subset=["value"])
        exact = EXACT[curve["quantity"].item()](curve["value"])
        assert curve.sizes["point"] > 4
        assert (abs(np.log(curve["probability"] / exact)) < 4 * curve["cov"]).all()


def test_the_band_from_a_learned_model_is_nowhere_narrower_than_the_runs_interval():
    limits = {"high": md.above("high", 16)}
    result = md.estimate(md.Problem(outputs, INPUTS, limits=limits), md.Auto(0.2), seed=1)
    assert result.to_dict()["learned_errors"]
    assert result.data["exceedance"]["cov"].min() == pytest.approx(result.cov)


def test_a_point_at_which_no_check_happened_to_disagree_keeps_its_neighbours_error():
    curve = np.array([[-3, -2, -1, 0], [0.1, 0.3, 0.6, 1], [0.3, 0.08, 0.14, 0.06]])
    assert cautious_cov(curve, 0.0) == pytest.approx([0.3, 0.14, 0.14, 0.06])


def test_a_bound_that_fails_only_together_with_another_has_no_curve():
    limits = {"both": md.parallel(md.above("high", 11), md.below("low", (0, 0.5)))}
    data = md.estimate(md.Problem(outputs, INPUTS, limits=limits), md.MonteCarlo(500), seed=1).data
    assert "exceedance" not in data
    assert data["problem"]["condition"].item() == "high ≥ 11 and low ≤ (0, 0.5)"


def test_a_field_and_a_copula_by_pairs_are_stated_in_full():
    field = md.RandomField(box=(0, 1), cells=8, length=0.3, modes=4)
    copula = {("c", "a", "b"): md.copulas.gaussian(tau=[[1, 0.2, 0], [0.2, 1, 0.4], [0, 0.4, 1]])}
    problem = md.Problem(
        lambda **x: x["a"], INPUTS | {"c": stats.norm(), "k": field}, copula=copula
    )
    inputs = md.estimate(problem, md.MonteCarlo(100), seed=1).data["inputs"]
    found = {name: inputs[name].values.tolist() for name in inputs}
    assert "of length 0.3; 4 modes hold" in found["law"][-1]
    pairs = zip(found["first"], found["second"], found["correlation"], strict=True)
    assert list(pairs) == [("a", "b", 0.4), ("a", "c", 0.2)]


def test_a_program_is_stated_with_its_levels_own_mesh_and_its_outputs(tmp_path):
    for name in ("deck.inp", "fine.inp"):
        (tmp_path / name).write_text("{{a}}")
    program = md.models.ExternalProgram(
        ["cat", "deck.inp"],
        templates=["deck.inp"],
        files={"mesh.inp": "fine.inp"},
        outputs={"sag": None},
        folder=tmp_path,
    )
    words = "the program cat deck.inp, given deck.inp, fine.inp as mesh.inp, for sag"
    assert solver_in_words(program) == words


def test_a_programs_environment_is_not_recorded():
    program = md.models.ExternalProgram(
        ["echo", "{{a}}", "{{n}}"], parameters={"n": 4}, env={"TOKEN": "secret"}
    )
    assert solver_in_words(program) == "the program echo {{a}} {{n}}, with n = 4"
