"""The problems that judge `Auto` have the probabilities that they claim."""

import numpy as np
import pytest

import mlsis_dask as md
from experiments import judging
from experiments.families import FAMILIES, draw


@pytest.mark.parametrize("family", FAMILIES)
def test_crude_sampling_finds_the_stated_probability(family):
    for number in range(3):
        problem = FAMILIES[family](np.random.default_rng(number), 0.1)
        u = np.random.default_rng(number).standard_normal((10_000, problem.dim))
        # Four standard errors of a share of 0.1 among so many points.
        assert np.mean(problem.evaluate(u) <= 0) == pytest.approx(0.1, abs=0.012)


def test_a_number_gives_one_problem_and_another_number_another():
    first, again, other = (draw("wave", number) for number in (1, 1, 2))
    u = np.ones((1, first.problem.dim))
    assert first.probability == again.probability != other.probability
    assert first.problem.evaluate(u) == again.problem.evaluate(u)


def test_the_experiment_goes_on_from_its_finished_runs(tmp_path, capsys, monkeypatch):
    def table(problems):
        options = ["--method", "no-learning", "--folder", str(tmp_path), "--first", "1000"]
        judging.main(["product", "--problems", str(problems), *options])
        return capsys.readouterr().out

    def estimate(*arguments, seed, real=md.estimate, **options):
        seeds.append(seed)
        return real(*arguments, seed=seed, **options)

    seeds = []
    monkeypatch.setattr(md, "estimate", estimate)
    assert "| All | 2 | 2 |" in table(2) and "| All | 3 | 3 |" in table(3)
    assert seeds == [1000, 1001, 1002]
