import pickle

import numpy as np
import pytest

import mlsis_dask as md
from mlsis_dask.definition.problem import untruncated
from mlsis_dask.inputs.fields.covariances import Correlation
from mlsis_dask.inputs.fields.omitted import TAILS, OmittedVariance
from tests.internals import fingerprint

BOX = {"box": [(1, 3), (-1, 0)], "cells": (12, 6)}
SCATTERED = {"points": np.random.default_rng(0).random((80, 3))}


@pytest.mark.parametrize(
    ("where", "kernel"),
    [
        ({"box": (2, 12), "cells": 90}, Correlation("exponential", (1,))),
        (BOX, Correlation("separable-exponential", (1, 2))),
        (BOX, Correlation("squared-exponential", (0.5, 0.3))),
        (SCATTERED, Correlation("exponential", (2, 2, 1))),
        (SCATTERED, Correlation("matern", (0.5, 0.5, 0.5), 1.2)),
    ],
)
def test_the_omitted_part_has_the_covariance_that_the_modes_lack(where, kernel):
    options = {"covariance": kernel.name, "length": kernel.lengths, "smoothness": kernel.smoothness}
    field = md.RandomField(**where, **options, std=3)
    points, modes = field.points(), field.realise(np.eye(field.modes[0]))
    lacking = 9 * kernel(points, points) - modes.T @ modes
    part = OmittedVariance(field).added_to(np.zeros((1, len(points))), np.eye(len(TAILS)))
    assert np.sum(part**2) == pytest.approx(np.trace(lacking), rel=0.05)
    # Some 190 waves give each entry an error of 1/√190 = 0.07 of the variance; allow four.
    assert abs(part.T @ part - lacking).max() < 0.3 * lacking.max()


def weighted_sum(a, b, c):
    return (a + 2 * b + c) @ np.cos(np.arange(a.shape[1]))


def test_the_kept_modes_stay_and_the_fingerprint_names_these_values():
    where = {"box": (0, 1), "cells": [4, 9], "length": 0.4}
    inputs = {
        "a": md.RandomField(**where),
        "b": md.RandomField(**where, distribution="lognormal", mean=2),
        "c": md.RandomField(**where, share=0.9),
    }
    problem = md.Problem([weighted_sum] * 2, inputs)
    whole, omitted = untruncated(problem)
    whole = pickle.loads(pickle.dumps(whole))
    assert list(omitted) == ["a", "b"]
    u = np.cos(np.arange(2 * whole.dim) ** 2).reshape(2, -1)
    # If these change, so must the revision in `UntruncatedInputs.identity`.
    assert whole.evaluate(u) == pytest.approx([4.38156843, 1.31175708], rel=1e-7)
    assert fingerprint(whole.identity(1)) != fingerprint(problem.identity(1))
    u[:, problem.dim :] = 0
    assert whole.evaluate(u).tolist() == problem.evaluate(u[:, : problem.dim]).tolist()
