import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import mlsis_dask as md
from mlsis_dask import RandomField
from mlsis_dask.inputs.fields.covariances import Correlation
from mlsis_dask.inputs.fields.kl_points import PointBasis, share_of_nodes
from tests.internals import fingerprint

SQUARE = [(0, 1), (0, 1)]


def modes_of(field, level=-1):
    """(modes, P) of a field with mean 0."""
    return field.realise(np.eye(field.modes[-1]), level)


def correlation(points, covariance, length, smoothness=None):
    offsets = (points[:, None] - points) / length
    r = np.linalg.norm(offsets, axis=2, ord=1 if covariance == "separable-exponential" else 2)
    if covariance != "matern":
        return np.exp(-(r**2) / 2 if covariance == "squared-exponential" else -r)
    z = np.sqrt(2 * smoothness) * np.maximum(r, 1e-30)
    return (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * z**smoothness
        * special.kv(smoothness, z)
    )


KERNELS = [
    {"covariance": "exponential"},
    {"covariance": "separable-exponential"},
    {"covariance": "squared-exponential"},
    *({"covariance": "matern", "smoothness": nu} for nu in (0.5, 0.8, 1.5, 2.5, 6)),
]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize("axes", [1, 2, 3])
def test_all_modes_give_the_covariance_exactly(kernel, axes):
    points, length = np.random.default_rng(axes).random((40, axes)), [0.3, 0.6, 1.1][:axes]
    modes = modes_of(RandomField(points, std=2, length=length, modes=40, **kernel))
    np.testing.assert_allclose(
        modes.T @ modes, 4 * correlation(points, length=length, **kernel), atol=1e-8
    )


@pytest.mark.parametrize(
    ("axes", "kernel", "share"),
    [
        (1, KERNELS[0], 0.999),
        pytest.param(2, KERNELS[0], 0.97, marks=pytest.mark.slow),
        (2, KERNELS[1], 0.99),
        (3, KERNELS[1], 0.95),
        (3, KERNELS[2], 0.99999),
        (3, KERNELS[5], 0.99),
    ],
)
def test_on_a_box_only_the_truncated_share_is_missing(axes, kernel, share):
    box, length = [(-1, 1), (10, 11), (0, 0.5)][:axes], [1.5, 1, 2][:axes]
    unit = stats.qmc.Sobol(axes, rng=0).random(512)
    points = stats.qmc.scale(unit, *np.transpose(box))
    field = RandomField(points, box=box, length=length, share=share, **kernel)
    modes = modes_of(field)
    missing = correlation(field.points(), length=length, **kernel) - modes.T @ modes
    assert np.linalg.eigvalsh(missing).min() > -1e-9
    assert missing.diagonal().mean() == pytest.approx(1 - field.shares[0], rel=0.05)
    assert field.shares[0] >= share - 1e-8


@pytest.mark.parametrize("covariance", ["separable-exponential", "squared-exponential"])
@pytest.mark.parametrize("cells", [(30, 20), (12, 10, 11)])
def test_the_sum_by_axes_equals_the_sum_by_points(covariance, cells):
    options = {"box": [(0, 2), (1, 2), (0, 1)][: len(cells)], "length": 0.7, "modes": 30}
    grid = RandomField(cells=cells, covariance=covariance, **options)
    listed = RandomField(grid.points(), covariance=covariance, **options)
    np.testing.assert_allclose(modes_of(grid), modes_of(listed), atol=1e-12)


@given(st.floats(1e-3, 1e3), st.floats(-100, 100), st.floats(0.01, 100))
def test_exponential_modes_are_orthogonal_with_the_stated_shares(relative, low, width):
    x, weights = special.roots_legendre(60)
    points = low + width * (x + 1) / 2
    field = RandomField(points, box=(low, low + width), length=relative * width, modes=12)
    modes = modes_of(field)
    gram = modes * weights / 2 @ modes.T
    np.testing.assert_allclose(gram, np.diag(gram.diagonal()), atol=1e-9)
    assert gram.trace() == pytest.approx(field.shares[0])
    assert (np.diff(gram.diagonal()) < 0).all()
    assert (modes[:, 0] > 0).all()


def test_known_eigenvalues_of_the_separable_exponential():
    line = RandomField(box=(0, 1), cells=1, length=0.5, modes=[1, 2, 3])
    assert np.diff([0, *line.shares]) == pytest.approx(
        [0.57465522, 0.19547062, 0.07852461], abs=1e-8
    )
    plane = RandomField(
        box=SQUARE, cells=1, covariance="separable-exponential", length=0.5, modes=150
    )
    assert plane.shares[0] == pytest.approx(0.9603, abs=5e-5)


@pytest.mark.parametrize("distribution", ["gaussian", "lognormal"])
def test_samples_reproduce_marginals_and_covariance(distribution):
    points, count = np.random.default_rng(0).random((12, 2)), 100_000
    field = RandomField(points, distribution=distribution, mean=5, std=2, length=0.6, share=1)
    problem = md.Problem(lambda a: a[:, 0], {"a": field})
    values = problem.physical(np.random.default_rng(1).standard_normal((count, problem.dim)))["a"]
    law, wanted = stats.norm(5, 2), 4 * correlation(points, "exponential", 0.6)
    if distribution == "lognormal":
        law = stats.lognorm(np.sqrt(np.log(1.16)), scale=5 / np.sqrt(1.16))
        wanted = 25 * (1.16 ** (wanted / 4) - 1)
    assert law.stats() == pytest.approx((5, 4))
    assert min(stats.kstest(column, law.cdf).pvalue for column in values.T) > 1e-3 / 12
    centred = values - 5
    found = centred.T @ centred / count
    errors = np.sqrt(((centred**2).T @ centred**2 / count - found**2) / count)
    assert (abs(found - wanted) < 4.5 * errors).all()


@pytest.mark.parametrize("box", [None, (0, 1)])
def test_levels_see_the_same_realisation(box):
    fine = np.linspace(0, 1, 41)
    field = RandomField([fine[::10], fine[::2], fine], box=box, length=0.3, share=[0.5, 0.9, 0.97])
    assert field.modes[0] < field.modes[1] < field.modes[2]
    for level, step in enumerate([10, 2]):
        count = field.modes[level]
        np.testing.assert_allclose(
            modes_of(field, level)[:count], modes_of(field)[:count, ::step], atol=1e-12
        )
        assert not modes_of(field, level)[count:].any()
    fewer = RandomField(fine, box=box, length=0.3, modes=field.modes[-1] - 1)
    assert fewer.shares[0] < 0.97 <= field.shares[-1]


@pytest.mark.slow
def test_a_large_mesh_keeps_the_covariance_between_the_nodes():
    points = np.random.default_rng(0).random((30_000, 2))
    points = points[(points < 0.5).any(axis=1)]
    kernel = {"covariance": "matern", "smoothness": 1.5, "length": 0.3}
    modes = modes_of(RandomField(points, share=0.99, **kernel))
    assert (modes**2).sum(axis=0).mean() == pytest.approx(0.99, abs=1e-3)
    some = modes[:, ::100]
    missing = correlation(points[::100], **kernel) - some.T @ some
    assert np.linalg.eigvalsh(missing).min() > -1e-9
    assert abs(missing).max() < 0.06


def test_weights_undo_a_graded_mesh():
    ends = np.linspace(0, 1, 301) ** 3
    points = (ends[1:] + ends[:-1]) / 2
    weighted = RandomField(points, weights=np.diff(ends), length=0.4, modes=4)
    analytic = RandomField(points, box=(0, 1), length=0.4, modes=4)
    np.testing.assert_allclose(abs(modes_of(weighted)), abs(modes_of(analytic)), atol=1e-3)


def test_modes_beyond_rounding_are_zero():
    field = RandomField(box=(0, 1), cells=9, covariance="squared-exponential", length=2, modes=100)
    assert (modes_of(field) ** 2).sum(axis=0) == pytest.approx(1, abs=1e-9)


def symmetric_field(length=0.4):
    ticks = np.linspace(0, 1, 6)
    cube = np.reshape(np.meshgrid(ticks, ticks, ticks), (3, -1)).T
    return RandomField(cube, length=length, modes=30)


def test_equal_eigenvalues_do_not_leave_the_modes_to_rounding():
    nudged = symmetric_field(length=0.4 * (1 + 1e-14))
    np.testing.assert_allclose(modes_of(nudged), modes_of(symmetric_field()), atol=1e-9)


def test_another_process_builds_the_same_field_from_a_small_pickle():
    field = symmetric_field()
    unused, modes = fingerprint(field), modes_of(field)
    sent = pickle.dumps(field)
    assert len(sent) < field.points().nbytes + 1000
    code = (
        "import pickle, sys, numpy; from mlsis_dask.usercode.fingerprint import fingerprint;"
        "field = pickle.load(sys.stdin.buffer);"
        "pickle.dump((field.realise(numpy.eye(30)), fingerprint(field)), sys.stdout.buffer)"
    )
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    there, mark = pickle.loads(
        subprocess.check_output([sys.executable, "-c", code], input=sent, env=env)
    )
    np.testing.assert_allclose(there, modes, atol=1e-9)
    assert mark == unused == fingerprint(field)


def test_every_setting_changes_the_fingerprint():
    x = np.linspace(0, 1, 9)
    usual = {"points": x, "mean": 1, "length": 0.5, "modes": 3}
    changes = [
        *({}, {"points": x**2}, {"points": [x[::2], x]}, {"box": (0, 1)}, {"box": (0, 2)}),
        *({"weights": 1 + x}, {"mean": 2}, {"std": 2}, {"length": 0.6}, {"modes": 4}),
        *({"points": None, "box": (0, 1), "cells": cells} for cells in (4, 5)),
        *({"distribution": "lognormal"}, *KERNELS[2:]),
    ]
    assert len({fingerprint(RandomField(**usual | change)) for change in changes}) == len(changes)


@pytest.mark.parametrize(
    ("where", "shapes"),
    [
        ({"points": [0, 0.5, 1]}, [(3, 1)]),
        ({"points": [[0, 0], [1, 0], [1, 1]]}, [(3, 2)]),
        ({"points": [[0, 1], [0, 0.2, 0.7, 1]]}, [(2, 1), (4, 1)]),
        ({"points": [np.array([0.5]), np.array([0.25, 0.75])]}, [(1, 1), (2, 1)]),
        ({"points": [np.eye(2), np.eye(3, 2)]}, [(2, 2), (3, 2)]),
        ({"box": SQUARE, "cells": (2, 3)}, [(6, 2)]),
        ({"box": SQUARE, "cells": [2, 3]}, [(4, 2), (9, 2)]),
        ({"box": SQUARE, "cells": [[2, 1], [4, 2]]}, [(2, 2), (8, 2)]),
    ],
)
def test_ways_to_say_where(where, shapes):
    field = RandomField(**where, covariance="Squared-Exponential", length=1, modes=2)
    assert [field.points(level).shape for level in range(len(field.modes))] == shapes


GRID = {"points": None, "box": SQUARE, "cells": 4}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": None}, "either points, or a box and cells"),
        ({"cells": 3}, "either points, or a box and cells"),
        ({"points": np.zeros((2, 50))}, "Transpose"),
        ({"points": np.zeros((50, 4))}, "d from 1 to 3"),
        ({"points": []}, "shape"),
        ({"points": [0, np.nan]}, "finite"),
        ({"points": "mesh.csv"}, "finite numbers"),
        ({"points": [[0, 0], [1, 0], [1]]}, "differ in length"),
        ({"points": [np.eye(2), np.eye(3)]}, "same number of axes"),
        ({"box": (0, 0.5)}, "outside the box"),
        ({"box": (1, 0)}, "low below high"),
        ({"box": (0, 1), "weights": np.ones(9)}, "only one"),
        ({"weights": np.zeros(9)}, "9 positive numbers"),
        ({"length": 0}, "greater than 0"),
        ({"length": [1, 2]}, "2 entries"),
        ({"std": -1}, "greater than 0"),
        ({"distribution": "lognormal"}, "mean of a lognormal"),
        ({"covariance": "exponentail"}, "Did you mean 'exponential'"),
        ({"covariance": "Matérn"}, "needs a smoothness"),
        ({"smoothness": 1.5}, "belongs to the matern"),
        ({"modes": 3, "share": 0.9}, "not both"),
        ({"modes": [4, 3]}, "must not fall"),
        ({"modes": []}, "empty"),
        ({"modes": 10}, "the number of points"),
        ({"share": 95}, "0.95"),
        (GRID | {"cells": [2, 4], "modes": [1, 2, 3]}, "points for 2 levels"),
        (GRID | {"cells": 10**6}, "above the limit"),
        (GRID | {"modes": 10**9}, "above the limit"),
        (GRID | {"cells": 5000, "modes": 1000}, "modes times points"),
        ({"box": (0, 1), "length": 1e-5, "share": 0.95}, "out of reach"),
        (GRID | {"length": 1e-5, "covariance": "squared-exponential"}, "lengths wide"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(md.InputError, match=message):
        RandomField(**{"points": np.linspace(0, 1, 9), "length": 0.5} | options)


@pytest.mark.slow
def test_layered_soil_takes_what_it_can_without_the_large_eigenproblem(monkeypatch):
    sizes, eigh = [], np.linalg.eigh
    monkeypatch.setattr(np.linalg, "eigh", lambda matrix: sizes.append(len(matrix)) or eigh(matrix))
    soil = {"box": [(0, 100), (0, 20)], "cells": (100, 40), "length": (20, 1)}
    field = RandomField(**soil, distribution="lognormal", mean=1, std=0.3)
    assert field.modes == (500,) and 0.8 < field.shares[0] < 0.95
    with pytest.raises(md.InputError, match="out of reach"):
        RandomField(**soil, share=0.95)
    assert sizes == [1500]


def test_a_separable_field_takes_as_many_modes_as_its_limits_allow():
    assert RandomField(box=(0, 1), cells=10, length=1e-5).modes == (20_000,)
    assert RandomField(box=(0, 1), cells=500_000, length=1e-3).modes == (1000,)


@pytest.mark.parametrize("smoothness", [0.3, 0.5, 2.5, 20])
def test_the_quick_greatest_share_is_that_of_all_the_modes(smoothness):
    points, kernel = (
        np.random.default_rng(0).random((600, 2)),
        Correlation("matern", (0.1, 0.3), smoothness),
    )
    whole = PointBasis(kernel, points, np.ones(600), 200, 200).shares.sum()
    assert share_of_nodes(kernel, points, np.ones(600), 200) == pytest.approx(whole, abs=1e-5)


def test_lists_must_fit_the_problem():
    field = RandomField(box=(0, 1), cells=[4, 8], length=1, modes=3)
    with pytest.raises(md.InputError, match=r"listed for 2 levels.* has 3"):
        md.Problem([lambda a: a[:, 0]] * 3, {"a": field})
    with pytest.raises(md.InputError, match=r"\(N, 3\)"):
        field.realise(np.zeros((1, 2)))
