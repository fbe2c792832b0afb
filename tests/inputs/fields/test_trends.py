"""Fields whose mean and standard deviation vary in space."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mlsis_dask as md
from mlsis_dask.inputs.fields.omitted import TAILS, OmittedVariance
from tests.internals import fingerprint

DEPTHS = [np.linspace(0, 10, 3), np.linspace(0, 10, 11)]


def soil(**options):
    moments = {"mean": lambda z: 20 + 3 * z, "std": lambda z: 2 + z[:, 0]}
    return md.RandomField(**{"points": DEPTHS, "length": 2} | moments | options)


@pytest.mark.parametrize("distribution", ["gaussian", "lognormal"])
def test_every_level_has_the_moments_at_its_own_points(distribution):
    field = pickle.loads(pickle.dumps(soil(distribution=distribution, share=1)))
    xi = np.random.default_rng(0).standard_normal((40_000, field.modes[-1]))
    for level, z in enumerate(DEPTHS):
        values = field.realise(xi, level)
        assert_allclose(values.mean(axis=0), 20 + 3 * z, rtol=0.005)
        assert_allclose(values.std(axis=0), 2 + z, rtol=0.02)


def test_the_omitted_variance_follows_the_trend():
    amplitudes = np.random.default_rng(0).standard_normal((2, len(TAILS)))
    varying, unit = (
        OmittedVariance(field).added_to(np.zeros((2, 11)), amplitudes)
        for field in (soil(modes=3), soil(modes=3, mean=0, std=1))
    )
    assert_allclose(varying, unit * (2 + DEPTHS[1]))


def test_the_fingerprint_follows_the_values_at_the_points():
    same, other = soil(mean=lambda z: 3 * z + 20), soil(mean=lambda z: 20 + 3.000001 * z)
    assert fingerprint(soil()) == fingerprint(same) != fingerprint(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"std": lambda z: 4 - z}, r"std must not be negative, but it is -1 at the point \[5.0\]"),
        ({"std": lambda z: 0}, "not random"),
        ({"mean": lambda z: z, "distribution": "lognormal"}, "must be positive, but it is 0 at"),
        ({"mean": lambda z: z[0]}, r"mean returned the shape \(1,\). It gets .* \(3, 1\)"),
        ({"mean": lambda x, y: x}, "function for mean failed with TypeError"),
        ({"mean": lambda z: z * np.nan}, "mean must be finite"),
    ],
)
def test_impossible_trends_are_refused(options, message):
    with pytest.raises(md.InputError, match=message):
        soil(**options)
