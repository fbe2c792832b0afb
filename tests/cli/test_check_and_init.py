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
        ("lambda u: 3 - u[:, 0] + 0.01 * np.random.rand(len(u))", "at the same point"),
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


def test_check_fails_with_the_solvers_message(tmp_path):
    outcome = check(tmp_path, "lambda u: {}['no mesh']")
    assert outcome.code == 1 and "no mesh" in outcome.out and "Not ready" in outcome.out
