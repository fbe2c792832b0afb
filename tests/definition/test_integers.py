"""Whole numbers arrive as integers, and models written for floats keep their values."""

import ctypes
import json
import operator
import pickle
import xmlrpc.client
from functools import partial

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mlsis_dask as md
from tests.internals import fingerprint, read_study

U = np.array([[-1.0], [0.5], [2.0]])
TABLE = np.array([10.0, 20, 30, 40, 50])


def values(function, vectorized=True, **constants):
    level = md.Level(function, vectorized=vectorized)
    return md.Problem(level, {"x": stats.norm(), **constants}).evaluate(U)


def test_a_count_gives_the_right_probability():
    level = md.Level(lambda x, n: sum(1 for _ in range(n)) - x, vectorized=False)
    problem = md.Problem(level, {"x": stats.norm(), "n": 3})
    result = md.estimate(problem, seed=1, on_failure="fail")
    assert result.probability == pytest.approx(stats.norm.sf(3), rel=4 * result.cov)


def test_functions_and_components_get_integers_and_floats_stay_floats():
    def batch(x, n, c):
        assert (n.dtype, c.dtype, n.shape) == (np.int64, float, x.shape)
        assert str(n[:1]) == "[3]"
        return x

    def point(x, n, c):
        assert isinstance(n, int)
        assert json.dumps([n, c, n + 1, f"{n} {n:d}"]) == '[3, 3.0, 4, "3 3"]'
        return x

    single = md.Level(point, vectorized=False)
    for level in (batch, single, md.series(batch, batch), md.parallel(md.series(batch, single))):
        problem = md.Problem(level, {"x": stats.norm(), "n": np.int32(3), "c": 3.0})
        assert_array_equal(problem.evaluate(U), U[:, 0])
    assert problem.physical(U)["n"].dtype == float


def test_a_study_file_keeps_whole_numbers_whole(tmp_path):
    (tmp_path / "m.py").write_text("def g(x, n, k): return x + len(range(n[0])) + len(range(k))")
    (tmp_path / "study.toml").write_text(
        '[inputs]\nx = {distribution = "normal", mean = 0, std = 1}\nn = 3\n'
        '[solver]\npython = "m.py:g"\nparameters = {k = 2}'
    )
    assert read_study(tmp_path / "study.toml").problem.evaluate([[0]]) == 5


@pytest.mark.parametrize(
    "forty",
    [
        lambda n: TABLE[n],
        lambda n: TABLE[2 * n // 2 + 1 - 1],
        lambda n: TABLE[np.clip(n, 0, 4)],
        lambda n: TABLE[np.where(n > 0, n, 0)],
        lambda n: np.take(TABLE, n),
        lambda n: 10 * len(range(n[0] + 1)),
        lambda n: 10 * len(range(-1, n.max())),
        lambda n: [10 * len([0] * (k + 1)) for k in n],
        lambda n: np.linspace(0, 80, n[0].item())[1],
        lambda n: np.linspace(0, 80, n[0])[1],
        lambda n: np.ones((n[0], 2)).sum(axis=n[0] - 3)[0] + 37,
        lambda n: 5 << n,
        lambda n: pow(n[0], 4, 41),
    ],
)
def test_a_batch_counts_and_indexes(forty):
    assert_array_equal(values(lambda x, n: x + forty(n), n=3), U[:, 0] + 40)


def only_an_int(count):
    if type(count) is not int:
        raise TypeError("a count is needed")
    return count


AS_AN_INT = {
    "safe YAML": lambda n: yaml.safe_dump({"n": n, "nodes": [n + 1]}),
    "YAML": lambda n: yaml.dump({"n": n}),
    "JSON": lambda n: json.dumps({n: [n]}),
    "XML-RPC": lambda n: xmlrpc.client.dumps((n, {"m": 2 * n})),
    "pickle": lambda n: pickle.loads(pickle.dumps(n)),
    "range": lambda n: list(range(n)),
    "index": lambda n: ("abcdef"[n], TABLE[n], {4: "four"}[n], [0] * n),
    "text": lambda n: f"{n} {n!r} {n:03d} {n:.1f}",
    "exact type": only_an_int,
}


@pytest.mark.parametrize("use", AS_AN_INT.values(), ids=AS_AN_INT)
def test_a_whole_number_works_where_an_int_does_and_a_length_beside_it_still_computes(use):
    def g(x, n, L):
        assert repr(use(n)) == repr(use(4))
        return x + np.power(L, 9)

    assert_array_equal(values(g, False, n=4, L=3000), 3000.0**9)


def test_a_function_that_asks_for_the_type_of_its_argument_finds_int():
    def g(x, n, k=0):
        return x + (type(n) is int)

    for function in (g, partial(g, k=1)):
        assert_array_equal(values(function, False, n=4), U[:, 0] + 1)


def test_only_the_first_call_is_repeated_for_an_exact_type_and_none_for_a_solve_that_fails():
    calls = []

    def g(x, n):
        calls.append(x)
        if x > 1:
            raise ValueError(f"no convergence in {n} steps")
        return only_an_int(n) + x

    problem = md.Problem(md.Level(g, vectorized=False), {"x": stats.norm(), "n": 4})
    assert list(problem.solve(U[[2, 0, 1, 2]])[1]) == [0, 3]
    assert calls == [2, -1, -1, 0.5, 2]


def test_an_error_that_no_choice_of_integers_mends_is_searched_once():
    calls = []

    def g(x, n, L):
        calls.append(x)
        n *= 1
        return x + len(range(x[0]))

    for _ in range(2):
        calls.clear()
        with pytest.raises(md.SolveError, match="cannot be interpreted as an integer"):
            md.Problem(g, {"x": stats.norm(), "n": 4, "L": 2}).evaluate(U[:1])
    assert len(calls) == 1


def scaled_in_place(E, L):
    for each in (E, L):
        each *= 1.1
    return E * L


def written_into(E, L):
    copy, zeros = L.copy(), np.zeros_like(E)
    copy[:] = zeros[:] = 0.5
    return copy + zeros


def read_as_doubles(E, L):
    return L.ctypes.data_as(ctypes.POINTER(ctypes.c_double))[0]


ANY_FORM = [
    lambda E, L: E * L**3,
    lambda E, L: L**-1 + 2**-L + E / L + (-L) ** 7,
    lambda E, L: np.sqrt(E * L**5) + np.log(E**3),
    lambda E, L: (np.array([E]) ** 2)[0],
    lambda E, L: np.asarray(L) ** -2,
    lambda E, L: np.full_like(L, 0.5) + np.full_like(E, 0.25),
    lambda E, L: np.prod([L * L, 1.0 * E], axis=0) + np.power(L, 9),
    lambda E, L: ((np.arange(3) * L) ** 7).sum(),
    scaled_in_place,
]
BATCH_ONLY = [
    lambda E, L: E[0] * L[0] ** 6,
    lambda E, L: np.stack([L] * 7).prod(axis=0) + np.where(L > 0, L, E) ** 7,
    lambda E, L: (L * L).dot(L * L) ** 2 + L.mean() + L.std() + L.astype(float) / 7,
    lambda E, L: np.multiply(L, 0.3333, out=L),
    written_into,
    read_as_doubles,
]


@pytest.mark.parametrize("E", [210_000, 210_000_000_000])
@pytest.mark.parametrize(
    ("formula", "vectorized"),
    [(f, True) for f in ANY_FORM + BATCH_ONLY] + [(f, False) for f in ANY_FORM],
)
def test_a_model_written_for_floats_keeps_its_values(formula, vectorized, E):
    def g(x, E, L):
        x += 3
        return x * formula(E, L)

    expected = values(g, vectorized, E=float(E), L=3000.0)
    assert_array_equal(values(g, vectorized, E=E, L=3000), expected)


@given(
    st.integers(-(2**40), 2**40),
    st.integers(-9, 9).filter(bool),
    st.sampled_from(["add", "sub", "mul", "truediv", "floordiv", "mod", "pow"]),
    st.booleans(),
)
def test_arithmetic_is_that_of_floats(a, b, name, vectorized):
    def g(x, a, b):
        return x + getattr(operator, name)(a * a + 1, b)

    expected = values(g, vectorized, a=float(a), b=float(b))
    assert_array_equal(values(g, vectorized, a=a, b=b), expected)


def test_only_the_input_that_is_written_into_becomes_a_float_and_one_call_is_repeated():
    calls = []

    def g(x, n, L):
        calls.append(x)
        L *= 0.5
        return TABLE[n] + L

    for _ in range(2):
        assert_array_equal(values(g, n=3, L=3), 41.5)
    assert len(calls) == 3


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [True, False])
def test_numba_keeps_its_values_and_gets_integers_where_it_needs_them(vectorized):
    numba = pytest.importorskip("numba")
    kind = "f8[:]" if vectorized else "f8"

    def beam(x, E, L):
        return x + E * L**5 * L**-1

    def counts(x, n, L):
        return x + TABLE[n] + L**-1

    compiled, declared = numba.njit(beam), numba.njit(f"({kind}, {kind}, {kind})")(beam)
    # numba now knows plain integers, and must not take ours for them.
    compiled(*([U[:, 0].copy(), np.ones(3, int), np.ones(3, int)] if vectorized else [1.0, 1, 1]))
    for function in (compiled, declared, lambda x, E, L: compiled(x, E, L + 0)):
        assert_allclose(values(function, vectorized, E=210_000, L=3000), 210e3 * 3e3**4)
    assert_allclose(values(numba.njit(counts), vectorized, n=3, L=2), U[:, 0] + 40.5)


def test_a_whole_constant_shares_its_fingerprint_with_the_float_unless_that_rounds_it():
    def mark(n):
        return fingerprint(md.Problem(lambda x, n: x, {"x": stats.norm(), "n": n}).identity(0))

    assert mark(3) == mark(3.0) != mark(4)
    assert mark(2**53) != mark(2**53 + 1)
