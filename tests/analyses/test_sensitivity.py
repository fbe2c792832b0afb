import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.special import ndtr, ndtri

import mlsis_dask as md
from experiments.sensitivities import CASES, Margin

pytestmark = pytest.mark.filterwarnings("error")


def found(problem, method=None, **options):
    data = md.estimate(problem, method, **options).data["sensitivity"]
    return data["beta"].values, data["error"].values


def test_the_quadrature_of_the_reference_agrees_with_the_closed_form():
    spread = np.hypot(20, 20)
    exact = np.array([[1, -100 * 20 / spread**2], [-1, -100 * 20 / spread**2]]) / spread
    assert CASES["normal"].derivatives() == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_auto_agrees_with_quadrature(name):
    beta, error = found(CASES[name].problem(), seed=0)
    exact = CASES[name].derivatives()
    assert (abs(beta - exact) < 3.5 * error).all()
    assert np.mean(error / abs(exact)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [md.SIS(scouts=0), md.SuS(scouts=0), md.Auto(surrogate=False)],
    ids=["SIS", "SuS", "Auto"],
)
def test_the_errors_are_honest(method):
    case = CASES["gumbel"]
    beta, error = np.transpose(
        [found(case.problem(), method, seed=k) for k in range(30)], (1, 0, 2, 3)
    )
    scores = (beta - case.derivatives()) / error
    assert np.mean(abs(scores) <= 2) >= 0.85
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.4


FOR_FORM = CASES | {
    "uniform": Margin((md.uniform, md.gumbel), ((250, 30), (120, 20))),
    "correlated shapes": Margin(
        (md.weibull, md.lognormal), ((400, 60), (100, 60)), {"correlation": {("R", "S"): -0.4}}
    ),
}


@pytest.mark.parametrize("name", FOR_FORM)
def test_form_gives_the_derivatives_of_its_own_index(name):
    case = FOR_FORM[name]
    beta, error = found(case.problem(), md.FORM())
    rerun = case.derivatives(lambda moments: md.estimate(case.problem(moments), md.FORM()).beta)
    assert beta == pytest.approx(rerun, rel=0.02, abs=0.003 * abs(rerun).max())
    assert np.isinf(error).all()


@pytest.mark.parametrize("method", [md.FORM(), md.Auto()], ids=["FORM", "Auto"])
@pytest.mark.parametrize("system", [md.series, md.parallel])
def test_systems(system, method):
    def index(shift):
        chances = ndtr(shift - np.array([2.0, 2.3]))
        return -ndtri(chances.prod() if system is md.parallel else 1 - (1 - chances).prod())

    problem = md.Problem(system(lambda x: 2 - x[:, 0], lambda x: 2.3 - x[:, 1]), 2)
    beta, error = found(problem, method, seed=0)
    exact = np.array([(index(h) - index(-h)) / 2e-4 for h in 1e-4 * np.eye(2)])
    assert (
        abs(beta[:, 0] - exact) < np.where(np.isinf(error[:, 0]), 0.01, 3.5 * error[:, 0])
    ).all()


def test_a_misleading_coarse_level_adds_no_bias():
    levels = [
        md.Level(lambda x: 3 - x[:, 0], cost=0.01),
        md.Level(lambda x: 3 - x @ [0.96, 0.28], cost=1),
    ]
    beta, error = found(md.Problem(levels, 2), md.Auto(surrogate=False), seed=0)
    assert (abs(beta[:, 0] + [0.96, 0.28]) < 3.5 * error[:, 0]).all()
    assert error[1, 0] < 0.05


def test_inputs_without_such_a_derivative_have_nan_and_leave_the_others_right():
    inputs = {
        "parent": stats.norm(),
        "child": md.conditional(lambda parent: stats.norm(parent, 1)),
        "uniform": stats.uniform(),
        "exponential": stats.expon(),
        "beta": stats.beta(2, 2),
        "cauchy": stats.cauchy(),
        "count": stats.poisson(2),
        "sometimes": md.sometimes(stats.norm(), 0.1),
        "constant": 2.0,
        "field": md.RandomField(np.linspace(0, 1, 5)[:, None], length=1, modes=2),
    }
    problem = md.Problem(lambda child, constant, **_: constant - child, inputs)
    beta, error = found(problem, md.MonteCarlo(10_000), seed=0, repeats=2)
    assert np.isnan(beta[1:]).all()
    assert np.isnan(error[1:]).all()
    assert (abs(beta[0] + 0.5**0.5) < 3.5 * error[0]).all()


def test_a_law_whose_end_scipy_does_not_state_has_nan():
    law = stats.pearson3(2)
    problem = md.Problem(lambda x: x[:, 0] + 0.98, [law])
    assert np.isnan(found(problem, md.MonteCarlo(2000), seed=0)).all()


def test_fitted_and_other_unbounded_laws():
    fitted = md.from_data(stats.lognorm(0.2).rvs(50, random_state=0), "lognormal")
    stated = md.lognormal(fitted.mean(), std=fitted.std())
    one, other = (
        found(md.Problem(lambda x: 2 - x[:, 0], [law]), md.FORM())[0] for law in (fitted, stated)
    )
    assert one == pytest.approx(other, rel=1e-4)

    law = stats.logistic(1, 2)
    beta, error = found(md.Problem(lambda x: 15 - x[:, 0], [law]), seed=0)
    by_mean = -law.pdf(15) / stats.norm.pdf(ndtri(law.sf(15)))
    assert (abs(beta[0] - by_mean * np.array([1, 14 / law.std()])) < 3.5 * error[0]).all()


def test_they_survive_the_store_and_pickling(tmp_path):
    result = md.estimate(
        CASES["gumbel"].problem(), md.SuS(samples=500), seed=0, store=tmp_path / "s"
    )
    assert result.data["sensitivity"]["beta"].sel(input="R", moment="mean") > 0
    for copy in md.load(tmp_path / "s"), pickle.loads(pickle.dumps(result)):
        xr.testing.assert_identical(copy.data["sensitivity"], result.data["sensitivity"])
        xr.testing.assert_identical(
            copy.partial_factors({"R": 0.05}), result.partial_factors({"R": 0.05})
        )
