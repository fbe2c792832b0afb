"""`estimate`, `sweep`, `design` and the command line refuse the same options in the same words."""

import numpy as np
import pytest

import mlsis_dask as md
from tests.cli.support import mlsis

REFUSED = {
    "repeats must be 1 for FORM": {"method": md.FORM(), "repeats": 3},
    "repeats must be 1 for SORM": {"method": md.SORM(), "repeats": 2},
    "with brackets": {"method": md.SuS},
    "seed": {"seed": -1},
    "max_cost": {"max_cost": 0},
    "on_failure": {"on_failure": "ignore"},
    "progress": {"progress": "yes"},
}


def wall(height):
    return md.Problem(lambda x, h: h - x, {"x": md.normal(0, std=1), "h": height})


@pytest.mark.parametrize("words", REFUSED)
def test_a_bad_option_is_refused_alike_before_a_store_is_made(words, tmp_path):
    options, messages = REFUSED[words] | {"store": tmp_path / "s"}, set()
    for call in (
        lambda: md.estimate(wall(1.0), **options),
        lambda: md.sweep(wall, [1.0, 2.0], **options),
        lambda: md.design(wall, (1, 4), beta=2, **options),
    ):
        with pytest.raises(md.InputError, match=words) as refusal:
            call()
        messages.add(str(refusal.value))
    assert len(messages) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "command",
    ["run", "check", "sweep --vary h --values 1 2", "design --vary h --bounds 1 4 --beta 2"],
)
def test_the_command_line_refuses_repeats_of_form(command, tmp_path):
    (tmp_path / "wall_model.py").write_text("def g(x, h):\n    return h - x\n")
    (study := tmp_path / "study.toml").write_text(
        'format = 1\n[solver]\npython = "wall_model.py:g"\n[method]\nname = "form"\n[run]\n'
        'repeats = 3\n[inputs]\nh = 2.0\nx = { distribution = "normal", mean = 0, std = 1 }\n'
    )
    name, *flags = command.split()
    outcome = mlsis(name, study, *flags)
    assert outcome.code
    assert "repeats must be 1 for FORM" in outcome.err


def test_a_row_without_a_probability_has_no_interval():
    curve = md.sweep(wall, [9.0, 1.0], md.MonteCarlo(500), seed=1)
    assert curve.converged.values.tolist() == [False, True]
    for column in ("probability", "lower", "upper"):
        assert np.isnan(curve[column].values).tolist() == [True, False]
    assert curve.cov[0] == np.inf


def test_a_design_does_not_take_a_name_in_a_reason_for_a_spent_budget():
    def reason(name):
        def make(height):
            limits = {name: md.above("y", height), "other": md.above("y", height + 1)}
            inputs = {name: md.normal(0, std=1)}
            return md.Problem(lambda **x: {"y": np.tanh(x[name])}, inputs, limits=limits)

        return md.design(make, (2, 3), beta=3, method=md.FORM()).reason

    assert "'max_cost'" in reason("max_cost")
    assert reason("max_cost") == reason("price").replace("price", "max_cost")
