"""Each example against an answer that uses none of this package."""

import os
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import mlsis_dask as md
from tests.internals import read_study
from tests.models.programs import umbridge_server

EXAMPLES = Path(__file__).parents[2] / "examples"
needs_ccx = pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")


def example(name):
    return runpy.run_path(str(EXAMPLES / name))["problem"]


def log_moments(mean, cov):
    variance = np.log1p(cov**2)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def assert_agrees(result, exact):
    assert result.converged
    assert result.probability == pytest.approx(exact, rel=4 * result.cov)


def test_resistance_and_load():
    mu, sigma = log_moments(420, 0.1)
    scale = 30 * np.sqrt(6) / np.pi
    z = np.linspace(-9, 9, 1801)
    density = stats.norm.pdf(z)
    load = 150 - scale * (np.euler_gamma + np.log(-stats.norm.logcdf(z)))

    def pearson(r):
        mean_resistance = np.exp(mu + sigma * r * z + sigma**2 * (1 - r**2) / 2)
        return integrate.trapezoid((mean_resistance - 420) * (load - 150) * density, z) / (42 * 30)

    r = optimize.brentq(lambda r: pearson(r) - 0.3, 0, 1)
    given_load = stats.norm.cdf(np.log(40 + load), mu + sigma * r * z, sigma * np.sqrt(1 - r**2))
    exact = integrate.trapezoid(given_load * density, z)
    assert_agrees(md.estimate(example("resistance_load.py"), md.Auto(cov=0.01), seed=1), exact)


def beam_deflection(modulus, depth, load):
    """Timoshenko's, with a shear modulus of E / 2.6 and a shear area of 5/6."""
    area = 50 * depth
    return load / modulus * (2000**3 / (3 * area * depth**2 / 12) + 2000 * 2.6 / (5 / 6 * area))


@pytest.fixture
def ccx_launches(tmp_path, monkeypatch):
    """Puts a `ccx` on the PATH that notes each launch before it becomes the real one."""
    log, wrapper = tmp_path / "launches", tmp_path / "ccx"
    wrapper.write_text(f'#!/bin/sh\necho >> "{log}"\nexec "{shutil.which("ccx")}" "$@"\n')
    wrapper.chmod(0o700)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return lambda: len(log.read_text())


@needs_ccx
def test_calculix_converges_to_beam_theory():
    point = {"modulus": 200e3, "depth": 95.0, "load": -7000.0}
    coarse, _, fine = (level.function(**point) for level in example("calculix/model.py").levels)
    errors = [abs(each["deflection"] / beam_deflection(**point) - 1) for each in (coarse, fine)]
    assert errors[1] < min(errors[0] / 4, 3e-3)
    # Four nodes at each section. The first element has the stress of its middle, not of the wall.
    for outputs, elements in ((coarse, 4), (fine, 16)):
        assert outputs["stress"].shape == (4 * (elements + 1),)
        bending = 7000 * 2000 * (1 - 0.5 / elements) / (50 * 95**2 / 6)
        assert_allclose([outputs["stress"].max(), -outputs["stress"].min()], bending, rtol=0.02)


@needs_ccx
def test_calculix_is_launched_once_a_point_and_either_limit_can_govern(ccx_launches):
    # The median, a soft beam, and weak steel under the same load.
    u = [[0, 0, 0, 0], [-3, 0, 3.6, 2], [2, 0, 3.6, -3], [2, 0, 3.6, 2]]
    g = example("calculix/model.py").evaluate(u)
    assert_array_equal(g <= 0, [False, True, True, False])
    study = read_study(EXAMPLES / "calculix" / "study.toml").problem
    assert_array_equal(study.evaluate(u), g)
    assert ccx_launches() == 8
    assert md.estimate(study, md.MonteCarlo(6), seed=1).cost == 6
    assert ccx_launches() == 14


@needs_ccx
@pytest.mark.parametrize(
    ("right", "wrong", "line"),
    [
        ("*CLOAD", "*CLAOD", r"\*WARNING in calinput"),
        ("*BOUNDARY\n1, 1, 6\n", "", r"E\+(09|1\d)"),
        ("1, 1, 6", "1, 1, 3", r"E\+(09|1\d)"),
    ],
)
def test_calculix_exits_with_0_on_a_wrong_deck_and_the_solve_fails(
    tmp_path, monkeypatch, right, wrong, line
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    folder = shutil.copytree(EXAMPLES / "calculix", tmp_path / "calculix")
    (folder / "beam.inp").write_text((folder / "beam.inp").read_text().replace(right, wrong))
    for problem in (example(folder / "model.py"), read_study(folder / "study.toml").problem):
        for level in range(3):
            with pytest.raises(md.SolveError, match=f"ccx wrote .*{line}.*which is an error"):
                problem.evaluate([[0.1, 0.2, 0.3, 0]], level)


@needs_ccx
def test_calculix_gets_the_value_of_a_long_number():
    solver = example("calculix/model.py").levels[0].function
    per_load = solver(modulus=2e5, depth=95.0, load=1.0)["deflection"]
    # In full they have 21 and 22 characters. ccx would read one as 1.2, and fail on the other.
    for load in (1.234567890123456e-05, 1.2345678901234568e-05):
        deflection = solver(modulus=2e5, depth=95.0, load=load)["deflection"]
        assert deflection == pytest.approx(load * per_load, rel=1e-5)


@needs_ccx
@pytest.mark.slow
def test_calculix_failure_probability(client):
    # In bending alone, both limits are planes in the logarithms of the inputs.
    laws = [(210e3, 0.05), (100, 0.02), (5000, 0.2), (270, 0.07)]
    mu, sigma = np.transpose([log_moments(*law) for law in laws])
    powers = np.array([[-1, -3, 1, 0], [0, -2, 1, -1]])
    factors = [4 * 2000**3 / 50 / 35, 6 * 2000 * (31 / 32) / 50]
    centres, slopes = np.log(factors) + powers @ mu, powers * sigma
    each = stats.norm.sf(0, centres, np.linalg.norm(slopes, axis=1))
    both = stats.multivariate_normal(-centres, slopes @ slopes.T, abseps=1e-9).cdf([0, 0])
    exact = each.sum() - both
    assert (each < 0.8 * exact).all()  # Neither limit alone would do.
    problem = example("calculix/model.py")
    result = md.estimate(problem, md.Auto(cov=0.1), seed=1, client=client)
    assert_agrees(result, exact)
    # At size 0 the stress is that of the wall, and no longer of the first element's middle.
    centres[1] += np.log(32 / 31)
    each = stats.norm.sf(0, centres, np.linalg.norm(slopes, axis=1))
    both = stats.multivariate_normal(-centres, slopes @ slopes.T, abseps=1e-9).cdf([0, 0])
    mesh = result.data["mesh"]
    assert abs(np.log(mesh["probability"] / (each.sum() - both))) < np.log(
        mesh["upper"] / mesh["lower"]
    )


@pytest.mark.slow
def test_umbridge_model(client, monkeypatch):
    pytest.importorskip("umbridge", reason="serving a model needs the umbridge package")
    mu, sigma = log_moments(300, 0.1)
    exact = stats.norm.sf(np.log(100), mu - 2, np.hypot(sigma, 0.25))
    with umbridge_server(EXAMPLES / "umbridge_model" / "server.py") as url:
        monkeypatch.setenv("COOLING_SERVER", url)
        problem = example("umbridge_model/model.py")
        errors = [100 - problem.evaluate([[0, 0]], k)[0] - np.exp(mu - 2) for k in range(3)]
        assert errors[0] > 10 * errors[1] > 100 * errors[2] > 0
        assert_agrees(md.estimate(problem, md.Auto(cov=0.1), seed=1, client=client), exact)


def test_wind_measurements():
    pytest.importorskip("vega_datasets")
    made = runpy.run_path(str(EXAMPLES / "wind_measurements.py"))
    speeds = made["monthly_maxima"].to_numpy()
    assert len(speeds) == 48
    wind = stats.gamma(*stats.gamma.fit(speeds, floc=0))
    # The wind at which the sign fails is lognormal, as a product of powers of lognormals.
    strength, gust = log_moments(1200, 0.1), log_moments(2.5, 0.1)
    mu = (strength[0] - np.log(1.25 / 2)) / 2 - gust[0]
    critical = stats.lognorm(np.hypot(strength[1] / 2, gust[1]), scale=np.exp(mu))
    exact = integrate.quad(lambda v: wind.sf(v) * critical.pdf(v), 4, 30, epsabs=0)[0]
    result = md.estimate(made["problem"], seed=1)
    assert_agrees(result, exact)
    assert "beyond the measurements of wind" in result.warnings[-1]
    assert result.data["fits"].attrs["upper"] > 100 * exact
