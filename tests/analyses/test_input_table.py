"""The table of the inputs, against SciPy's own moments and quantiles."""

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.analyses.input_table import as_text, input_rows

FITTED = md.from_data(md.gumbel(100, std=20).rvs(30, random_state=0), "gumbel")


def rows_of(inputs):
    return input_rows(md.Problem(lambda *args, **named: 1.0, inputs))


def figures(law):
    return law.mean(), law.std(), law.ppf(1e-6), law.isf(1e-6)


def field(**law):
    return md.RandomField(box=[(0, 1)], cells=10, length=0.5, mean=30, std=9, **law)


@pytest.mark.parametrize(
    ("given", "words", "expected"),
    [
        (md.weibull(5, cov=0.2), "weibull", figures(md.weibull(5, cov=0.2))),
        (2.5, "constant", (2.5, 0, 2.5, 2.5)),
        (stats.poisson(2), "poisson", figures(stats.poisson(2))),
        (md.sometimes(4, 0.5), "chance 0.5", (2, 2, 0, 4)),
        (FITTED, "fitted to 30 values", figures(FITTED)),
        (field(), "gaussian field", figures(stats.norm(30, 9))),
        (field(distribution="lognormal"), "lognormal field", figures(md.lognormal(30, std=9))),
        (md.conditional(lambda a: stats.norm(a, 4)), "given a", figures(stats.norm(10, 5))),
        (stats.cauchy(), "cauchy", (np.nan, np.nan, *figures(stats.cauchy())[2:])),
    ],
)
def test_each_kind_of_input_has_its_figures(given, words, expected):
    row = rows_of({"a": stats.norm(10, 3), "b": given})[1]
    assert words in row.cells()[1]
    found = np.array([row.mean, row.std, row.lower, row.upper], dtype=float)
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_a_field_that_varies_in_space_shows_its_outermost_quantiles():
    varying = md.RandomField([[0.0], [1.0]], mean=lambda p: 10 + 20 * p[:, 0], std=3, length=1)
    (row,) = rows_of({"k": varying})
    expected = 20, 3, stats.norm(10, 3).ppf(1e-6), stats.norm(30, 3).isf(1e-6)
    assert (row.mean, row.std, row.lower, row.upper) == pytest.approx(expected)


def test_hundreds_of_inputs_are_shortened():
    (row,) = rows_of(500)
    assert row.cells()[:4] == ["x1 to x500 (500)", "normal", "0", "1"]
    lines = as_text(rows_of([stats.norm(mean, 1) for mean in np.arange(100.0)])).splitlines()
    assert len(lines) == 42
    assert "60 more inputs" in lines[-11]
    assert lines[-1].split()[:3] == ["x100", "normal", "99"]


def test_a_name_cannot_steer_the_terminal():
    assert "\x1b" not in as_text(rows_of({"a\x1b[2J": stats.norm()}))
