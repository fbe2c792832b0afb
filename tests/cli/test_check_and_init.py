import re

import pytest
from scipy import integrate, stats

import mlsis_dask as md
from tests.cli.support import mlsis


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_init_writes_a_study_that_checks_and_gives_the_right_answer(tmp_path):
    assert mlsis("init", "new/beam").code == 0
    checked = mlsis("check", "new/beam/study.toml")
    assert checked.code == 0 and "Ready to run" in checked.out and "Warning" not in checked.out
    answer = mlsis("run", "new/beam/study.toml", "--workers", 0, "--seed", 1, "--json").json
    stiffness, load = md.lognormal(210e9, cov=0.05), md.gumbel(6000, std=1000)

    def failing(z):
        E = stiffness.ppf(stats.norm.cdf(z))
        return stats.norm.pdf(z) * load.sf(8 * E * 8e-5 / (150 * 4.0**3))

    exact = integrate.quad(failing, -7, 7)[0]
    assert answer["probability"] == pytest.approx(exact, rel=3 * answer["cov"])
    assert (tmp_path / "new/beam/study.zarr").is_dir()


@pytest.mark.parametrize("name", ["study.toml", "example_model.py"])
def test_init_overwrites_nothing(tmp_path, name):
    (tmp_path / name).write_text("mine")
    outcome = mlsis("init")
    assert outcome.code == 2 and name in outcome.err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


def check(tmp_path, levels, *flags):
    (tmp_path / "model.py").write_text(
        f"import time, numpy as np, mlsis_dask as md\nproblem = md.Problem({levels}, 2)\n"
    )
    return mlsis("check", "model.py:problem", *flags)


def test_check_times_and_compares_the_levels(tmp_path):
    slow = "md.Level(lambda u: time.sleep(0.01) or 5 - u[0], vectorized=False)"
    outcome = check(tmp_path, f"[lambda u: 5.25 - u[:, 0], {slow}]", "--json", "--points", 5)
    coarse, fine = outcome.json["levels"]
    assert fine["seconds_per_solve"] >= 0.01 and fine["at_median"] == 5
    assert (coarse["correlation"], coarse["difference"]) == pytest.approx((1, 0.25))


@pytest.mark.parametrize(
    ("levels", "said"),
    [
        ("lambda u: u[:, 0] - 3", "check the sign"),
        ("lambda u: np.ones(len(u))", "same value at every point"),
        ("lambda u: 250e6 - 200 - 20 * u[:, 0]", "hardly varies"),
        ("lambda u: 0.01 - u[:, 0] ** 2", "of 8 random points"),
        ("lambda u: 3 - u[:, 0] + 0.01 * np.random.rand(len(u))", "is noisy"),
        (
            "[lambda u: 3 + u[:, 0], lambda u: 3 - u[:, 0]]",
            "level 0 follows the finest level poorly",
        ),
        ("[lambda u: 30 - u[:, 0], lambda u: 3 - u[:, 0]]", "by more than g varies"),
    ],
)
def test_check_warns(tmp_path, levels, said):
    outcome = check(tmp_path, levels)
    assert outcome.code == 0 and said in outcome.out and outcome.out.count("Warning") == 1


def test_check_accepts_a_rare_event_that_holds_the_median_point(tmp_path):
    assert "Warning" not in check(tmp_path, "lambda u: (u**2).sum(axis=1) - 1e-5").out


def test_check_fails_with_the_solvers_message(tmp_path):
    outcome = check(tmp_path, "lambda u: {}['no mesh']")
    assert outcome.code == 1 and "no mesh" in outcome.out and "Not ready" in outcome.out


def check_study(tmp_path, inputs, solver, *flags):
    (tmp_path / "study.toml").write_text(f"[inputs]\n{inputs}\n[solver]\n{solver}\n")
    return mlsis("check", "study.toml", *flags)


def echoing(limit):
    """A program whose value is the input w."""
    return f'command = ["cat", "w.txt"]\ntemplates = "w.txt"\n{limit}\n'


@pytest.mark.parametrize(
    ("law", "limit", "said"),
    [
        ('"normal", mean = -0.01, cov = 0.3', "fails_above = 0.02", "fails_below = -0.02 meant"),
        ('"normal", mean = 0.01, cov = 0.3', "fails_below = -0.02", "fails_above = 0.02 meant"),
        ('"normal", mean = -0.01, cov = 0.1', "fails_below = 0.02", "fails_below = -0.02 meant"),
        ('"normal", mean = -0.01, cov = 0.1', 'fails_above = "cap"', r"cap \(about 0.02\).*sign"),
        ('"gumbel", mean = 0.01, cov = 0.3', "fails_above = 20", "same unit"),
        ('"lognormal", mean = 3e8, cov = 0.2', "fails_below = 150", "same unit"),
        ('"normal", mean = 0, std = 0.001', "fails_above = 5", "same unit"),
        ('"normal", mean = 10, std = 1', "fails_above = 6", "fails where every input"),
        ('"normal", mean = -10, std = 3', "fails_above = 2", None),
        ('"normal", mean = 0, std = 1', "fails_above = 6", None),
        ('"normal", mean = 5, std = 1', "fails_below = 0", None),
        ('"lognormal", mean = 1e7, cov = 3', "fails_below = 1000", None),
        ('"lognormal", mean = 1, cov = 2', "fails_above = 300", None),
    ],
)
def test_check_warns_of_a_limit_that_can_hardly_be_meant(tmp_path, law, limit, said):
    (tmp_path / "w.txt").write_text("{{w}}")
    inputs = f"w = {{ distribution = {law} }}" + "\ncap = 0.02" * ("cap" in limit)
    out = check_study(tmp_path, inputs, echoing(limit)).out
    assert "Ready" in out and out.count("Warning") == bool(said) and re.search(said or "", out), out


def test_check_sees_the_limit_of_each_component_of_a_system(tmp_path):
    (tmp_path / "w.txt").write_text("{{w}}")
    limits = ("fails_below = -15", "fails_above = 20")
    system = "".join(f"[[solver.series]]\n{echoing(limit)}" for limit in limits)
    outcome = check_study(tmp_path, 'w = { distribution = "normal", mean = -9, std = 1 }', system)
    assert outcome.out.count("Warning") == 1 and "fails_above is 20" in outcome.out


def test_check_describes_each_field_and_passes_whole_numbers_as_integers(tmp_path):
    (tmp_path / "p.csv").write_text("node,x,y\n1,0.5,-1\n2,2.5,3\n3,1,1\n")
    (tmp_path / "m.py").write_text(
        "def g(k, n, cells):\n    return sum(1 for _ in range(n) for _ in range(cells)) - k[0]\n"
    )
    inputs = 'n = 3\nk = { field = "gaussian", mean = 0, std = 1, length = 1, points = "p.csv" }'
    solver = 'python = "m.py:g"\nvectorized = false\nparameters.cells = 2'
    said = "Field k: 3 points, x from 0.5 to 2.5, y from -1 to 3; 3 modes, with a share of 1.000"
    assert said in check_study(tmp_path, inputs, solver).out
    facts = check_study(tmp_path, inputs, solver, "--json").json
    assert facts["fields"][0]["extent"] == [[0.5, 2.5], [-1, 3]]
    assert facts["levels"][0]["at_median"] == 6


FRAME = """
import numpy as np

def frame(q, error=0):
    sag = -0.01 * q[:, None] * [0, 0.5, 1] + [1e-18, 0, 0]
    return {"stress": 2e8 * q * (1 + error), "sag": sag, "slip": 0 * q}

def usage(stress, fy):
    return stress / fy - 1
"""
FRAME_INPUTS = 'q = { distribution = "lognormal", mean = 1, cov = 0.2 }\nfy = 4e8'


def check_frame(tmp_path, limit, *flags):
    (tmp_path / "m.py").write_text(FRAME)
    limits = f'[limits]\nyield = {{ output = "stress", above = "fy" }}\nsecond = {limit}'
    return check_study(tmp_path, FRAME_INPUTS, f'python = "m.py:frame"\n{limits}', *flags)


@pytest.mark.parametrize(
    ("limit", "said"),
    [
        ('{ output = "sag", below = -0.02 }', None),
        ('{ output = "sag", above = [1, 1, 0.02], magnitude = true }', None),
        ('{ output = "sag", above = 0.02 }', "of 'sag' .* is below = -0.02 meant"),
        ('{ output = "sag", above = 20, magnitude = true }', "same unit"),
        ('{ output = "stress", above = 355 }', "same unit"),
        ('{ output = "stress", below = "fy" }', "fails where every input"),
        ('{ output = "slip", above = 1 }', "same value"),
        ('"m.py:usage"', "fails where every input"),
        ('{ parallel = ["m.py:usage", { output = "sag", below = -0.02 }] }', None),
        ('{ parallel = ["m.py:usage", { output = "sag", below = -20 }] }', "same unit"),
    ],
)
def test_check_judges_each_limit_by_itself(tmp_path, limit, said):
    out = check_frame(tmp_path, limit).out
    assert "Ready" in out and out.count("Warning") == bool(said), out
    assert not said or re.search(f"Warning: level 0, for 'second', .*{said}", out), out


def test_check_shows_and_compares_each_output_and_limit(tmp_path):
    limit = '{ output = "sag", below = -0.02 }\n[[levels]]\nparameters.error = -0.5\n[[levels]]'
    out = check_frame(tmp_path, limit).out
    assert re.search(r"1 +sag +3 +-0.01\d+ +1e-18", out) and re.search(r"1 +yield +2.039e\+08", out)
    assert out.count("Warning") == 1 and "level 0, for 'yield', differs from the finest" in out
    coarse = check_frame(tmp_path, limit, "--json").json["levels"][0]
    assert coarse["outputs"]["slip"] == {"length": None, "least": 0, "greatest": 0}
    assert coarse["limits"]["second"]["at_median"] == pytest.approx(0.02 - 0.01 / 1.04**0.5)


def forecast(tmp_path, tables):
    (tmp_path / "model.py").write_text("import time\ndef g(x): return time.sleep(0.01) or 3 - x\n")
    (tmp_path / "study.toml").write_text(
        'format = 1\n[inputs]\nx = { distribution = "normal", mean = 0, std = 1 }\n'
        f'[solver]\npython = "model.py:g"\n{tables}'
    )
    found = mlsis("check", "study.toml", "--json").json
    return found["forecast"], found["levels"][-1]["seconds_per_solve"]


def test_check_forecasts_for_the_studys_method_workers_repeats_and_budget(tmp_path):
    tables = '[method]\nname = "monte-carlo"\nsamples = 1234\n[cluster]\nworkers = 4\n[run]\n'
    found, seconds = forecast(tmp_path, tables + "repeats = 2")
    (case,) = found["cases"]
    assert case["cost"] == [2468, 2468] and case["seconds"] == [617 * seconds] * 2
    assert "2 runs on 4 workers:\n  2,468 solves in" in mlsis("check", "study.toml").out
    (case,) = forecast(tmp_path, tables + "max_cost = 100")[0]["cases"]
    assert case["cost"] == [100, 100] and case["capped"]


@pytest.mark.parametrize("method", [md.SIS(200), md.MLSIS(200, 1), md.SuS(200), md.MLSuS(200, 0.2)])
@pytest.mark.parametrize("beta", [2.6, 4.5])
def test_the_sequential_methods_cost_what_they_forecast(method, beta):
    levels = [md.Level(lambda u, k=k: beta + 0.1 / k - u.sum(axis=1) / 2, cost=k) for k in (1, 4)]
    (expected,) = method.forecasts(4, [0.25, 1.0])
    assert expected.low <= md.estimate(md.Problem(levels, 4), method, seed=1).cost <= expected.high


@pytest.mark.parametrize("settings", [{}, {"cov": 0.02}, {"batch": 32}, {"surrogate": False}])
def test_auto_costs_what_it_forecasts_for_a_smooth_problem(settings):
    problem = md.Problem(lambda u: 3.5 - u[:, 0] - u[:, 1] / 2 + u[:, 2] ** 2 / 10, 6)
    usual = md.Auto(**settings).forecasts(6, [1.0])[0]
    costs = sorted(md.estimate(problem, md.Auto(**settings), seed=seed).cost for seed in range(3))
    assert usual.low <= costs[1] <= usual.high


def test_a_study_and_flags_state_the_surrogate_and_the_batch(tmp_path):
    assert len(forecast(tmp_path, "[method]\nsurrogate = false\nbatch = 4")[0]["cases"]) == 1

    def settings(*flags):
        run = mlsis("run", "study.toml", "--workers", 0, "--max-cost", 1, "--json", *flags)
        return [run.json["method_settings"][key] for key in ("surrogate", "batch")]

    assert settings() == settings("--no-surrogate") == [False, 4]
    assert settings("--surrogate", "--batch", 16) == [True, 16]
