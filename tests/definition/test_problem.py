import math
import pickle
import sys
from functools import partial, wraps

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import mlsis_dask as md
from mlsis_dask.definition import split
from tests.internals import fingerprint

NAMED = {"R": stats.norm(8, 1), "S": stats.norm(2, 3)}


def points(count, dim):
    return np.random.default_rng(count).standard_normal((count, dim))


def total(x):
    return x.sum(axis=1)


def anything(**inputs):
    return sum(x.reshape(len(x), -1).sum(axis=1) for x in inputs.values())


@pytest.mark.parametrize(
    ("level", "inputs"),
    [
        (lambda x: 6 + x[:, 0] - 3 * x[:, 1], 2),
        (lambda x: x[:, 0] - x[:, 1], list(NAMED.values())),
        (lambda x: x[:, 0] - x[:, 1] * x[:, 2], [NAMED["R"], 1, NAMED["S"]]),
        (lambda S, R: R - S, NAMED),
        (lambda R, S, c: list(R - S * c), {"c": 1.0, **NAMED}),
        (np.vectorize(lambda R, S: R - S), NAMED),
        (wraps(lambda R, S, mesh: 0)(lambda R, S: R - S), NAMED),
        (partial(lambda R, S, c=2: R - S * c, c=1), NAMED),
        (md.Level(lambda x: x[0] - x[1], vectorized=False), list(NAMED.values())),
        (md.Level(lambda R, S: math.fsum([R, -S]), vectorized=False), NAMED),
    ],
)
@pytest.mark.parametrize("count", [0, 1, 2, 3, 7])
def test_each_way_to_state_a_problem_gives_the_same_values(level, inputs, count):
    u = points(count, 2)
    assert_allclose(md.Problem(level, inputs).evaluate(u), 6 + u[:, 0] - 3 * u[:, 1])


def test_levels_index_like_a_list_and_read_their_leading_inputs():
    problem = md.Problem([md.Level(total, dim=1), md.Level(total, dim=2), total], 4)
    u = points(5, 4)
    assert problem.dims == (1, 2, 4)
    assert_array_equal(problem.evaluate(u, -3), u[:, 0])
    assert_array_equal(problem.evaluate(u[:, :2], 1), total(u[:, :2]))
    assert_array_equal(problem.evaluate(u), total(u))
    for wrong in (partial(problem.evaluate, u, 3), partial(problem.evaluate, u[:, :3])):
        with pytest.raises(md.InputError):
            wrong()


def test_coarse_and_fine_levels_see_the_same_correlated_inputs():
    inputs = {"a": md.gumbel(1, std=1), "k": 2, "b": md.gamma(1, std=1), "c": stats.norm()}
    levels = [md.Level(lambda a, k, b: a + k * b, dim=3), lambda a, k, b, c: a + k * b]
    problem = md.Problem(levels, inputs, correlation={("a", "b"): 0.5, ("a", "c"): -0.4})
    u = points(9, 3)
    assert problem.dims == (2, 3)
    assert_allclose(problem.evaluate(u[:, :2], 0), problem.evaluate(u, 1))


def test_scalars_and_fields_interleave_so_that_each_level_reads_a_leading_part():
    field = partial(md.RandomField, box=[(0, 1)], cells=[8, 16], length=0.3)
    a, b = field(modes=[2, 5]), field(modes=[3, 4])
    problem = md.Problem([anything, anything], {"a": a, "s": NAMED["S"], "b": b, "c": 3})
    assert problem.dims == (6, 10)
    assert problem.fields == ("a", "b")
    coordinates = {name: own.tolist() for name, own in problem.coordinates.items()}
    assert coordinates == {"s": [0], "a": [1, 2, 6, 7, 8], "b": [3, 4, 5, 9], "c": []}
    u = points(4, 10)
    assert_allclose(problem.physical(u, 0)["b"], b.realise(u[:, 3:6], 0))
    assert_allclose(problem.physical(u)["a"], a.realise(u[:, [1, 2, 6, 7, 8]], 1))
    assert_allclose(problem.evaluate(u[:, :6], 0), anything(**problem.physical(u, 0)))
    assert list(problem.physical(u, only=["s"])) == ["s"]
    with pytest.raises(md.InputError, match="field 'a'"):
        md.Problem([anything] * 3, {"a": a})


def test_a_large_batch_of_fields_reaches_the_function_in_parts(monkeypatch):
    monkeypatch.setattr(split, "_BATCH_NUMBERS", 100)
    field = md.RandomField(box=[(0, 1)], cells=20, length=0.3, modes=3)
    problem = md.Problem(lambda a: np.full(len(a), len(a)), {"a": field})
    assert problem.evaluate(points(12, 3)).tolist() == [5] * 10 + [2] * 2


@pytest.mark.parametrize("inputs", [3, [stats.norm()] * 3])
@pytest.mark.parametrize("vectorized", [True, False])
def test_a_model_that_writes_into_its_argument_harms_nothing(inputs, vectorized):
    def g(x):
        x += 10
        if (x[..., 0] > 11).any():
            raise RuntimeError
        return x[..., 0]

    u = points(20, 3)
    before = u.copy()
    values, failures = md.Problem(md.Level(g, vectorized=vectorized), inputs).solve(u)
    assert_array_equal(u, before)
    assert failures
    assert_array_equal(values, np.where(u[:, 0] > 1, np.nan, u[:, 0] + 10))


def test_a_model_may_reuse_its_output_buffer():
    buffer = np.empty(3)
    problem = md.Problem(lambda x: np.add(x[:, 0], 1, out=buffer), 1)
    first = problem.evaluate(np.zeros((3, 1)))
    problem.evaluate(np.ones((3, 1)))
    assert first.tolist() == [1, 1, 1]


@given(st.lists(st.sampled_from([0.0, 1.0, 2.0, 3.0, 4.0]), max_size=20), st.booleans())
def test_one_bad_point_costs_no_other_point_its_value(kinds, vectorized):
    def g(kind):
        if np.any(kind == 1):
            raise ValueError("diverged")
        if np.any(kind == 2):
            sys.exit(3)
        return np.select([kind == 3, kind == 4], [np.nan, np.inf], 5.0)

    problem = md.Problem(md.Level(g, vectorized=vectorized), {"kind": stats.norm()})
    values, failures = problem.solve(np.reshape(kinds, (-1, 1)))
    assert_array_equal(values, [{0: 5, 4: np.inf}.get(kind, np.nan) for kind in kinds])
    words = {1: "ValueError: diverged", 2: "SystemExit: 3", 3: "returned NaN"}
    assert set(failures) == {row for row, kind in enumerate(kinds) if kind in words}
    assert all(words[kinds[row]] in message for row, message in failures.items())


def test_evaluate_names_the_level_the_input_and_the_cause():
    def g(R, S):
        raise RuntimeError("no equilibrium")

    with pytest.raises(md.SolveError, match=r"level 1.*R = 9, S = 2.*no equilibrium"):
        md.Problem([g, g], NAMED).evaluate([[1, 0]])


@pytest.mark.parametrize(
    "level",
    [
        md.Level(lambda R, S: (R - 8) ** 0.5, vectorized=False),
        lambda R, S: np.ma.masked_less(R - 8, 0),
    ],
)
def test_complex_and_masked_values_are_failed_solves(level):
    values, failures = md.Problem(level, NAMED).solve([[1, 0], [-1, 0]])
    assert (values[0], list(failures)) == (1, [1])


def unpacks(x):
    a, b = x
    return a - b


@pytest.mark.parametrize(
    ("function", "inputs"),
    [
        (lambda x: 3 - x[0], 2),
        (lambda x: 3 - x[0] - x[1], 2),
        (lambda x: 3 - np.sum(x), 2),
        (lambda x: 3 - np.ones(2) @ x, 2),
        (unpacks, 2),
        (lambda R, S: math.sqrt(R) - S, NAMED),
        (lambda R, S: R if R > S else S, NAMED),
        (lambda R, S: max(R, S), NAMED),
    ],
)
@pytest.mark.parametrize("count", [3, 50])
def test_a_function_of_one_point_is_told_to_say_so(function, inputs, count):
    with pytest.raises(md.InputError, match="vectorized=False"):
        md.Problem(function, inputs).solve(points(count, 2))


def test_a_row_is_not_taken_for_a_column_in_a_square_batch():
    with pytest.raises(md.InputError, match="vectorized=False"):
        md.Problem(lambda x: 3 - x[0], 4).evaluate(points(4, 4))


@pytest.mark.parametrize(
    ("level", "message"),
    [
        (lambda x: x, r"shape \(5, 2\).*\(5,\)"),
        (lambda x: x[:, :1], r"shape \(5, 1\)"),
        (lambda x: x[1:, 0], r"shape \(4,\)"),
        (lambda x: x[:, 0] > 3, "True or False"),
        (lambda x: None, "returned None"),
        (lambda x: ["1"] * len(x), "must return numbers"),
        (lambda x: (x[:, 0], {}), "must return numbers"),
        (md.Level(lambda x: x, vectorized=False), "one number"),
    ],
)
def test_wrong_output_is_bad_input_and_not_a_failed_solve(level, message):
    with pytest.raises(md.InputError, match=message):
        md.Problem(level, 2).solve(points(5, 2))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: md.Problem(lambda R, s: R, NAMED), "needs 's'.*Did you mean 'S'"),
        (lambda: md.Problem(lambda R, s=2: R, NAMED), "does not take the input 'S'"),
        (lambda: md.Problem(lambda R, S, /: R, NAMED), "does not take the input 'R' by name"),
        (lambda: md.Problem(lambda R, S: R, [stats.norm()] * 2), "as a dict"),
        (lambda: md.Problem(np.errstate()(lambda R, s: R), NAMED), "needs 's'"),
        (lambda: md.Problem([], 2), "empty"),
        (lambda: md.Problem("g.py", 2), "must be a function"),
        (lambda: md.Problem(total, 0), "at least 1"),
        (lambda: md.Problem(total, True), "whole number"),
        (lambda: md.Problem(total, 2.5), "whole number"),
        (lambda: md.Problem(total, 10**12), "limit of 100,000"),
        (lambda: md.Problem(total, range(10**12)), "limit of 100,000"),
        (lambda: md.Problem(total, 50_000, correlation={}), "limit of 5,000"),
        (lambda: md.Problem(total, stats.norm()), "a list of distributions"),
        (lambda: md.Problem(total, [1, 2]), "constants"),
        (lambda: md.Problem(total, [stats.norm(), math.nan]), "'x2' must be a finite"),
        (lambda: md.Problem(anything, {1: stats.norm()}), "name must be text"),
        (lambda: md.Problem(md.Level(total, dim=3), 2), "only 2 inputs"),
        (lambda: md.Problem([total, md.Level(total, dim=1)], 2), "coarse to fine"),
        (lambda: md.Problem(total, 2).evaluate([1, 2]), r"\(N, 2\)"),
        (lambda: md.Problem(total, 2).evaluate([[1, math.nan]]), "finite"),
        (lambda: md.Level(total, cost=0), "cost"),
        (lambda: md.Level(total, vectorized="no"), "True or False"),
        (lambda: md.Level(total, resources={"cores": -1}), "cores"),
    ],
)
def test_bad_input_is_refused_with_its_cause(build, message):
    with pytest.raises(md.InputError, match=message):
        build()


def test_identity_changes_with_all_that_changes_values_and_with_nothing_else():
    def mark(inputs=NAMED, correlation=None, name=None, **level):
        problem = md.Problem(
            md.Level(anything, **level), inputs, correlation=correlation, name=name
        )
        return fingerprint(problem.identity(0))

    assert mark() == mark(name="other", cost=3) == mark(NAMED | {"R": md.normal(8, std=1)})
    assert mark({"R": stats.t(5)}) == mark({"R": stats.t(df=5)})
    laws = [
        8,
        8.5,
        stats.norm(8, 1.000001),
        stats.t(5),
        stats.t(5.000001),
        stats.exp(stats.Normal(mu=1, sigma=1)),
        stats.exp(stats.Normal(mu=1, sigma=2)),
        stats.rv_histogram(([1, 2], [0, 1, 2]), density=False),
        stats.rv_histogram(([2, 1], [0, 1, 2]), density=False),
    ]
    marks = [mark(NAMED | {"R": law}) for law in laws]
    marks += [mark(), mark(dim=1), mark(dict(reversed(NAMED.items())))]
    marks += [mark(correlation={("R", "S"): value}) for value in (0.1, 0.2)]
    assert len(set(marks)) == len(marks)


def test_problems_pickle_small():
    assert len(pickle.dumps(md.Problem(total, 100_000))) < 1000
    inputs = [md.lognormal(k + 1, cov=0.1) for k in range(50)]
    assert len(pickle.dumps(md.Problem(total, inputs))) < 10_000
