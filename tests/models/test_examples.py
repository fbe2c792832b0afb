"""Each example against an answer that uses none of this package."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

import mlsis_dask as md
from mlsis_dask.cli.study.reading import read_study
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


@needs_ccx
def test_calculix_converges_to_beam_theory_and_the_study_file_says_the_same():
    problem = example("calculix/model.py")
    study = read_study(EXAMPLES / "calculix" / "study.toml").problem
    u = np.array([[0, 0, 0], [-1, -1, 3], [2, 1, -2]])
    exact = beam_deflection(**problem.physical(u))
    coarse, fine = (problem.evaluate(u, level) for level in (0, 1))
    assert (abs(30 - fine - exact) < abs(30 - coarse - exact) / 4).all()
    assert_allclose(30 - fine, exact, rtol=3e-3)
    assert_array_equal([study.evaluate(u, level) for level in (0, 1)], [coarse, fine])


@needs_ccx
@pytest.mark.slow
def test_calculix_failure_probability(client):
    # In bending alone the deflection is lognormal; shear adds less than the mesh's error.
    mu, sigma = np.transpose([log_moments(*m) for m in [(210e3, 0.05), (100, 0.02), (5000, 0.2)]])
    powers = np.array([-1, -3, 1])
    centre = np.log(4 * 2000**3 / 50) + powers @ mu
    exact = stats.norm.sf(np.log(30), centre, np.linalg.norm(powers * sigma))
    problem = example("calculix/model.py")
    assert_agrees(md.estimate(problem, md.Auto(cov=0.1), seed=1, client=client), exact)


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
