"""Counts, absent loads, conditional inputs, copulas and trends state the same as in Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlsis_dask as md
from experiments.dependent import DEPENDENT
from tests.inputs.support import problem_of
from tests.internals import fingerprint, read_study

MODEL = """
from scipy import stats
def g(**inputs): return 0 * inputs["a"]
def period(a, spread=1): return stats.norm(2 * a, spread)
def strength(points): return 10 + 2 * points[:, 1]
"""
NORMAL = '{ distribution = "normal", mean = 0, std = 1 }'
FIELD = 'field = "lognormal", box = [[0, 1], [0, 4]], cells = 3, length = 1, modes = 4'
GRID = {"distribution": "lognormal", "box": [(0, 1), (0, 4)], "cells": 3, "length": 1, "modes": 4}
TABLED = 'distribution = "normal", given = "a"'


def read(folder, x, more=""):
    (folder / "model.py").write_text(MODEL)
    path = folder / "study.toml"
    path.write_text(f'[solver]\npython = "model.py:g"\n[inputs]\na = {NORMAL}\nx = {x}\n{more}')
    return read_study(path).problem


def assert_same(problem, wanted):
    u = 2 * np.random.default_rng(0).standard_normal((50, wanted.dim))
    assert_allclose(problem.physical(u)["x"], wanted.physical(u)["x"], rtol=1e-12)


def strength(points):
    return 10 + 2 * points[:, 1]


@pytest.mark.parametrize(
    ("entry", "law"),
    [
        ('distribution = "scipy.binom", n = 12, p = 0.1', stats.binom(12, 0.1)),
        ('distribution = "scipy.hypergeom", M = 20, n = 7, N = 12', stats.hypergeom(20, 7, 12)),
        ('distribution = "scipy.poisson_binom", p = [0.1, 0.6]', stats.poisson_binom([0.1, 0.6])),
        (
            "values = [4, 1.5], probabilities = [0.25, 0.75], chance = 0.5",
            md.sometimes(stats.rv_discrete(values=([4, 1.5], [0.25, 0.75])), 0.5),
        ),
        (
            'distribution = "lognormal", mean = 100, cov = 0.3, Chance = 0.2',
            md.sometimes(md.lognormal(100, cov=0.3), 0.2),
        ),
        (
            'conditional = "model.py:period", parameters = { spread = 3 }',
            md.conditional(lambda a: stats.norm(2 * a, 3)),
        ),
        (
            'distribution = "gumbel", given = "a", at = [-1, 1], mean = [4, 6], cov = 0.1',
            md.conditional(lambda a: md.gumbel(5 + a.clip(-1, 1), cov=0.1)),
        ),
        (
            'distribution = "scipy.poisson", given = "a", at = [0, 1], mu = 3, chance = [0, 1]',
            md.conditional(lambda a: md.sometimes(stats.poisson(3), a.clip(0, 1))),
        ),
        (
            f'{FIELD}, mean = "model.py:strength", cov = 0.2',
            md.RandomField(mean=strength, std=lambda p: 0.2 * strength(p), **GRID),
        ),
        (
            f"{FIELD}, mean = {{ axis = 2, at = [0, 4], values = [10, 18] }}, std = 2",
            md.RandomField(mean=strength, std=2, **GRID),
        ),
    ],
)
def test_an_input_is_the_same_as_in_python(tmp_path, entry, law):
    assert_same(read(tmp_path, f"{{ {entry} }}"), problem_of({"a": stats.norm(), "x": law}))


@pytest.mark.parametrize(
    ("text", "copula"),
    [
        ('[[copula]]\nfamily = "Clayton"\ntau = 0.5', md.copulas.clayton(tau=0.5)),
        (
            '[copula]\nfamily = "student"\ndf = 3\nspearman = [[1, -0.3], [-0.3, 1]]',
            md.copulas.student(3, spearman=-0.3),
        ),
    ],
)
def test_a_copula_is_the_same_as_in_python(tmp_path, text, copula):
    wanted = problem_of(dict.fromkeys("ax", stats.norm()), copula={("a", "x"): copula})
    assert_same(read(tmp_path, NORMAL, f'{text}\ninputs = ["x", "a"]'), wanted)


def test_a_table_is_part_of_the_fingerprint(tmp_path):
    entries = [f"{{ {TABLED}, at = [0, 1], std = 1, mean = [0, {end}] }}" for end in (1, 1, 2)]
    first, again, other = (fingerprint(read(tmp_path, x).identity(0)) for x in entries)
    assert first == again != other


def test_the_missing_bolts_from_a_study_file(tmp_path):
    (tmp_path / "bolts.py").write_text("def g(n, F): return 40 * (12 - n) - F")
    (tmp_path / "study.toml").write_text(
        '[solver]\npython = "bolts.py:g"\n[inputs]\n'
        'n = { distribution = "scipy.binom", n = 12, p = 0.01 }\n'
        'F = { distribution = "normal", mean = 300, cov = 0.1 }'
    )
    problems = read_study(tmp_path / "study.toml").problem, DEPENDENT["missing-bolts"].problem
    first, second = (md.estimate(problem, md.SuS(), seed=0).probability for problem in problems)
    assert first == second > 0


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('distribution = "scipy.binom", n = 12', "needs p"),
        ('distribution = "poisson", mu = 2', 'write "scipy.poisson"'),
        ('distribution = "scipy.poisson", mu = 2, scale = 2', "unknown key"),
        ('distribution = "normal", mean = 1, std = 1, chance = 20', "Write 20% as 0.2"),
        ("values = [1, 2], probabilities = [0.5, 0.4]", "sum to 0.9"),
        ("values = [1, 2]", "list of 2 probabilities"),
        ("values = [1, 1], probabilities = [0.5, 0.5]", "a number twice"),
        ('conditional = "stats.norm(a, 1)"', "model.py:function"),
        (f"{TABLED}, mean = [1, 2], std = 1", "at must list two numbers"),
        (f"{TABLED}, at = [1, 0], mean = [1, 2], std = 1", "in rising order"),
        (f"{TABLED}, at = [0, 1], mean = [1, 2, 3], std = 1", "mean has 3 entries, but at has 2"),
        (f"{TABLED}, at = [0, 1], mean = 1, std = [1, -1]", "where a = 1: normal: std must be"),
        (f'{TABLED}, at = [0, 1], mean = "2 * a", std = 1', "must be a number or a list"),
        (f"{FIELD}, std = 1, mean = {{ at = [0, 4], values = [1, 2] }}", "needs an axis"),
        (f"{FIELD}, std = 1, mean = {{ axis = 2, at = [0, 2], values = [1, 2] }}", "must cover"),
    ],
)
def test_a_wrong_input_is_named(tmp_path, entry, message):
    with pytest.raises(md.InputError, match=f"inputs.x.*{message}|{message} inputs.x"):
        read(tmp_path, f"{{ {entry} }}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tau = 0.5", r"copula\[0\]: give the inputs and the family"),
        ('family = "gumble"\ntau = 0.5', "Did you mean 'gumbel'"),
        ('family = "frank"\ntau = 0.5\ndf = 3', "df belongs to the student family"),
        ('family = "frank"\ntau = 0.5\n[correlation]\na.x = 0.2', "named in correlation too"),
    ],
)
def test_a_wrong_copula_is_refused(tmp_path, text, message):
    with pytest.raises(md.InputError, match=message):
        read(tmp_path, NORMAL, f'[[copula]]\ninputs = ["a", "x"]\n{text}')
