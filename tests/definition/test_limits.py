import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlsis_dask as md

U = np.random.default_rng(0).standard_normal((7, 3))
A, B, C = U.T
INPUTS = dict.fromkeys("abc", stats.norm())
AB = dict.fromkeys("ab", stats.norm())


def frame(a, b):
    return {"drift": a + b, "stress": np.stack([a, -2 * b, a * b], axis=-1)}


STRESS = frame(A, B)["stress"]
EXPECTED = [
    (md.above("drift", "c"), C - A - B),
    (md.below("stress", "c"), STRESS.min(axis=1) - C),
    (md.above("stress", "c", magnitude=True), C - abs(STRESS).max(axis=1)),
    (lambda stress, c: c[:, None] - stress, C - STRESS.max(axis=1)),
    (
        md.parallel(md.above("stress", [1, 2, 3]), lambda c: c),
        np.maximum(([1, 2, 3] - STRESS).min(axis=1), C),
    ),
    (md.series(lambda drift: drift, md.parallel(lambda a: a, lambda c: c)), None),
]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(("limit", "expected"), EXPECTED)
def test_g_is_the_least_margin(limit, expected, vectorized):
    expected = np.minimum(A + B, np.maximum(A, C)) if expected is None else expected
    limits = {"first": limit, "second": md.above("drift", 1)}
    problem = md.Problem(md.Level(frame, vectorized=vectorized), INPUTS, limits=limits)
    for count in (1, 3, 7):
        assert_allclose(problem.evaluate(U[:count]), np.minimum(expected, 1 - A - B)[:count])


def test_an_input_that_only_limits_read_does_not_reach_the_solver():
    def solver(**inputs):
        assert list(inputs) == ["a", "b"]
        return frame(**inputs)

    problem = md.Problem(solver, INPUTS, limits={"l": md.above("drift", "c")})
    assert_allclose(problem.evaluate(U), C - A - B)


def test_nan_in_one_entry_or_from_a_limit_is_a_failed_solve():
    def solver(a, b):
        return {"y": np.column_stack([a, np.where(b > 0.5, np.nan, b)])}

    problem = md.Problem(solver, AB, limits={"root": lambda y: np.sqrt(y[:, 0])})
    g, failures = problem.solve(U[:, :2])
    assert set(failures) == set(np.flatnonzero((B > 0.5) | (A < 0))) == set(*np.where(np.isnan(g)))
    assert set(failures.values()) == {
        "the model returned NaN in its output 'y'",
        "the limit 'root' gave NaN for the solver's outputs",
    }


def solve(function=frame, inputs=AB, count=7, **limits):
    problem = md.Problem(function, inputs, limits=limits or {"l": md.above("y", 1)})
    return problem.evaluate(U[:count, : problem.dim])


def pointwise(function):
    return md.Level(function, vectorized=False)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: solve(l=md.above("drfit", 1)), "not one of the solver's outputs.*'drift'"),
        (lambda: solve(l=md.above("drift", "fy")), "'fy', which is not one of the inputs"),
        (lambda: solve(l=lambda sway: sway), "'sway', which is neither an output"),
        (
            lambda: solve(l=md.above("stress", [1, 2])),
            "has 2 values, but the output 'stress' has 3",
        ),
        (lambda: solve(l=lambda drift: drift > 1), "True or False"),
        (lambda: solve(l=lambda stress: stress.max()), r"limit 'l' returned shape \(\)"),
        (lambda: solve(l=lambda stress, a: a - stress, count=3), "limit 'l' raised ValueError"),
        (lambda: solve(l=lambda stress, a: a - stress[:, :1]), "for one point alone"),
        (lambda: solve(l=3), "must be above"),
        (lambda: solve(inputs=INPUTS), "neither the solver nor a limit takes the input 'c'"),
        (lambda: solve(lambda a, b: a), "must return a dict of named outputs"),
        (lambda: solve(lambda a, b: {"y": np.array([a, b])}), r"'y', returned shape \(2, 7\)"),
        (lambda: solve(lambda a, b: {"y": "high"}), "must return numbers"),
        (lambda: solve(lambda a, b: {"a": a}, l=lambda a: a), "both an output and an input"),
        (lambda: solve(pointwise(lambda a, b: {"y": np.eye(2)})), "a number or a vector"),
        (lambda: solve(pointwise(lambda a, b: {"y": [a] * (2 + (a > 0))})), r"\(3 long\).*2 long"),
        (lambda: solve(pointwise(lambda a, b: {"yz"[a > 0]: a})), "changed between solves"),
        (lambda: solve(md.series(frame, frame)), "gives g by itself"),
        (lambda: solve([md.Level(abs, dim=1), frame], l=md.above("y", "b")), "List 'b' earlier"),
        (lambda: md.Problem(frame, AB).evaluate(U[:, :2]), "returned a dict.*limits="),
        (lambda: md.Problem(frame, AB, limits={}), "dict of names and limits"),
        (lambda: md.above("y", np.nan), "finite number"),
        (lambda: md.below("y", []), "finite number"),
        (lambda: md.above("y", -1, magnitude=True), "never negative"),
        (lambda: md.Level(frame, version=2), "version must be text"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(md.InputError, match=message):
        attempt()


def test_components_that_run_one_program_share_its_cost():
    def program(**limit):
        return md.Level(md.models.ExternalProgram(["echo", "{{a}}"], **limit), cost=5)

    system = md.series(
        program(fails_above=2), program(fails_below=-2), md.Level(lambda c: c, cost=1)
    )
    assert system.cost == 6


def test_a_system_can_be_called_as_a_function():
    system = md.series(lambda a: a, md.parallel(lambda b: b, lambda c: c)).function
    assert_allclose(system(a=A, b=B, c=C), np.minimum(A, np.maximum(B, C)))
