import pytest
from scipy.stats import norm

import mlsis_dask as md
from experiments.catalogue import BENCHMARKS
from experiments.engineering import ENGINEERING

KEY = "hohenbichler_probability"
# OpenTURNS 1.28, by experiments/form.py.
OPENTURNS = {"RP22": 4.25569e-3, "RP54": 1.91757e-3, "RP8": 8.00571e-4, "truss": 3.76844e-5}


def parabola(beta, kappa, axis=0):
    return lambda x: beta - x[:, axis] + kappa / 2 * x[:, 2] ** 2


def by_formula(beta, kappa):
    return norm.sf(beta) / (1 + kappa * norm.pdf(beta) / norm.sf(beta)) ** 0.5


def sorm(g, **options):
    return md.estimate(md.Problem(g, 3), md.SORM(), **options)


@pytest.mark.parametrize("name", OPENTURNS)
def test_it_agrees_with_openturns(name):
    result = md.estimate((BENCHMARKS | ENGINEERING)[name].problem, md.SORM())
    assert result.to_dict()[KEY] == pytest.approx(OPENTURNS[name], rel=0.005)


def test_it_stands_beside_breitungs_value_in_the_data_the_summary_and_the_store(tmp_path):
    sorm(parabola(2, 0.5), store=tmp_path / "s")
    result = md.load(tmp_path / "s")
    assert result.probability == pytest.approx(norm.sf(2) / 2**0.5, rel=1e-3)
    assert result.data.attrs[KEY] == pytest.approx(by_formula(2, 0.5), rel=1e-3)
    assert f"By Hohenbichler's formula  {by_formula(2, 0.5):.4g}" in str(result)


def test_with_a_failing_origin_it_is_for_the_safe_domain():
    value = sorm(lambda x: -parabola(2, 0.5)(x)).to_dict()[KEY]
    assert 1 - value == pytest.approx(by_formula(2, 0.5), rel=1e-3)


def test_it_is_for_the_whole_system():
    result = sorm(md.series(parabola(3, 0.5), parabola(3, -0.1, axis=1)))
    assert result.to_dict()[KEY] == pytest.approx(
        by_formula(3, 0.5) + by_formula(3, -0.1), rel=3e-3
    )


def test_it_can_have_no_value_where_breitungs_has_one():
    result = sorm(parabola(1, -0.7))
    assert result.converged
    assert result.to_dict()[KEY] is None
    assert "By Hohenbichler's formula  no value" in str(result)


def test_form_has_none():
    assert KEY not in md.estimate(md.Problem(parabola(2, 0.5), 3), md.FORM()).to_dict()
