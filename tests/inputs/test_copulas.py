"""Copulas: their rank correlations and tails, and their agreement with another library."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr, ndtri

import mlsis_dask as md
from mlsis_dask import copulas
from tests.inputs.support import problem_of, sample
from tests.internals import fingerprint

FAMILIES = [getattr(copulas, name) for name in copulas.__all__]
NORMAL = stats.norm()


def normals(copula, names="ab"):
    return problem_of(dict.fromkeys(names, NORMAL), copula={tuple(names): copula})


def scores(copula, u):
    return np.column_stack([*normals(copula, "abcde"[: np.shape(u)[1]]).physical(u).values()])


@pytest.mark.parametrize("name", copulas.__all__)
@pytest.mark.parametrize("tau", [0.1, 0.7])
def test_a_pair_agrees_with_pyvinecopulib(name, tau):
    vine = pytest.importorskip("pyvinecopulib")
    family = getattr(vine.families, name)
    parameters = [[np.sin(np.pi / 2 * tau)], [4]]
    if name != "student":
        parameters = vine.Bicop(family=family).tau_to_parameters(tau)
    other = vine.Bicop(family=family, parameters=np.array(parameters))
    u = np.random.default_rng(0).uniform(-3.5, 3.5, (200, 2))
    z = scores(getattr(copulas, name)(tau=tau), u)
    assert_allclose(ndtri(other.hfunc1(ndtr(z))), u[:, 1], atol=2e-5)


def generators(mp):
    """ψ and its inverse at τ = 0.5, from Nelsen (2006), table 4.1."""
    frank = mp.findroot(
        lambda t: 4 * (1 - mp.quad(lambda s: s / mp.expm1(s), [0, t]) / t) / t - 0.5, 5
    )
    return {
        "clayton": (lambda t: (1 + t) ** -0.5, lambda p: p**-2 - 1),
        "gumbel": (lambda t: mp.exp(-mp.sqrt(t)), lambda p: mp.log(p) ** 2),
        "frank": (
            lambda t: -mp.log1p(mp.exp(-t) * mp.expm1(-frank)) / frank,
            lambda p: -mp.log(mp.expm1(-frank * p) / mp.expm1(-frank)),
        ),
    }


CORNERS = 8.0 * np.array([[1, 1, 1, 1], [-1, -1, -1, -1], [1, -1, 1, -1], [-1, 1, 0.1, 1]])


@pytest.mark.parametrize("name", ["clayton", "gumbel", "frank"])
def test_a_group_of_four_is_exact_at_eight_sigma(name):
    mp = pytest.importorskip("mpmath").mp
    with mp.workdps(30):
        psi, inverse = generators(mp)[name]
    with mp.workdps(120):
        for u, z in zip(CORNERS, scores(getattr(copulas, name)(tau=0.5), CORNERS), strict=True):
            sums = np.cumsum([inverse(mp.ncdf(score)) for score in z])
            for k in range(1, 4):
                after, before = (
                    mp.diff(psi, s, k, h=s * mp.mpf(10) ** -40) for s in sums[[k, k - 1]]
                )
                tail = after / before if u[k] < 0 else 1 - after / before
                assert float(tail) == pytest.approx(ndtr(-abs(u[k])), rel=1e-6, abs=0)


def test_a_student_group_is_exact_at_eight_sigma():
    z = scores(copulas.student(3, tau=1 / 3), CORNERS)
    t, shape = np.sign(z) * stats.t.isf(ndtr(-abs(z)), 3), (np.eye(4) + 1) / 2
    for k in range(1, 4):
        slope = np.linalg.solve(shape[:k, :k], shape[:k, k])
        distance = np.sum(t[:, :k] * np.linalg.solve(shape[:k, :k], t[:, :k].T).T, axis=1)
        scale = np.sqrt((3 + distance) / (3 + k) * (1 - slope @ shape[:k, k]))
        tail = stats.t.sf(abs(t[:, k] - t[:, :k] @ slope) / scale, 3 + k)
        assert_allclose(tail, ndtr(-abs(CORNERS[:, k])), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_samples_keep_their_laws_and_have_the_rank_correlation(family):
    inputs = {"a": md.gumbel(5, std=1), "b": stats.beta(2, 3), "c": md.lognormal(1, cov=1)}
    for measure, statistic in [("tau", stats.kendalltau), ("spearman", stats.spearmanr)]:
        x = sample(problem_of(inputs, copula={("c", "a", "b"): family(**{measure: 0.6})}), 20_000)
        for first, second in ("ab", "ac", "bc"):
            # Either statistic has a standard error of at most 0.006 here.
            assert statistic(x[first], x[second])[0] == pytest.approx(0.6, abs=0.02)
        assert min(stats.kstest(x[name], inputs[name].cdf).pvalue for name in x) > 1e-3


@pytest.mark.parametrize("family", [copulas.gaussian, copulas.student, copulas.frank])
def test_negative_dependence(family):
    x = sample(normals(family(spearman=-0.6)), 20_000)
    assert stats.spearmanr(x["a"], x["b"])[0] == pytest.approx(-0.6, abs=0.02)


@pytest.mark.parametrize(
    ("copula", "lower", "upper"),
    [
        (copulas.clayton(tau=0.5), 2**-0.5, 0),
        (copulas.gumbel(tau=0.5), 0, 2 - 2**0.5),
        (copulas.student(tau=0.5), *[2 * stats.t.sf(5**0.5 * np.tan(np.pi / 8), 5)] * 2),
        (copulas.frank(tau=0.5), 0, 0),
        (copulas.gaussian(tau=0.5), 0, 0),
    ],
    ids=str,
)
def test_tail_dependence_has_its_known_limit(copula, lower, upper):
    p = stats.qmc.Sobol(2, rng=0).random(2**12)
    u = np.column_stack([ndtri(p[:, 0] * ndtr(-8)), ndtri(p[:, 1])])
    assert np.mean(scores(copula, u)[:, 1] < -8) == pytest.approx(lower, abs=0.01)
    assert np.mean(scores(copula, -u)[:, 1] > 8) == pytest.approx(upper, abs=0.01)


@pytest.mark.parametrize("family", [copulas.gaussian, copulas.student])
def test_a_matrix_follows_the_order_of_the_key(family):
    tau = [[1, 0.5, -0.2], [0.5, 1, 0], [-0.2, 0, 1]]
    problem = problem_of(dict.fromkeys("abc", NORMAL), copula={("c", "a", "b"): family(tau=tau)})
    x = sample(problem, 20_000)
    found = [stats.kendalltau(x[i], x[j])[0] for i, j in ("ca", "cb", "ab")]
    assert found == pytest.approx([0.5, -0.2, 0], abs=0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_no_dependence_at_all_is_allowed_and_far_points_stay_finite(family):
    assert np.isfinite(scores(family(tau=0.9), 100 * CORNERS)).all()
    if family is not copulas.student:
        assert_array_equal(scores(family(tau=0), CORNERS), CORNERS)


def test_a_coarse_level_sees_the_same_leading_members():
    def problem(tau, last=NORMAL):
        levels = [md.Level(lambda x: x[:, 1], dim=2), md.Level(lambda x: x[:, 1])]
        copula = {("x3", "x2", "x1"): copulas.gumbel(tau=tau)}
        return md.Problem(levels, [NORMAL, NORMAL, last], copula=copula)

    u = CORNERS[:, :3]
    assert_array_equal(problem(0.5).evaluate(u[:, :2], 0), problem(0.5).evaluate(u, 1))
    coarse = [
        fingerprint(p.identity(0))
        for p in (problem(0.5), problem(0.5, stats.expon()), problem(0.4))
    ]
    assert coarse[0] == coarse[1] != coarse[2]


WEAK = copulas.frank(tau=0.2)


@pytest.mark.parametrize(
    ("copula", "message"),
    [
        (WEAK, "must be a dict from groups"),
        ({"ab": WEAK}, "must name two inputs or more"),
        ({("a",): WEAK}, "must name two inputs or more"),
        ({("a", "B"): WEAK}, "names no input 'B'. Did you mean 'b'"),
        ({("a", "a"): WEAK}, "names 'a' twice"),
        ({("a", "k"): WEAK}, "'k', which is a constant"),
        ({("a", "soil"): WEAK}, "'soil', which is a random field"),
        ({("a", "d"): WEAK}, "'d', which is named in correlation too"),
        ({("a", "b"): WEAK, ("b", "c"): WEAK}, "'b', which is already in the copula of 'a', 'b'"),
        ({("a", "b"): copulas.frank}, "must be one such as"),
        ({("a", "b", "c"): copulas.frank(tau=-0.1)}, "'c': a negative tau is possible for two"),
        ({("a", "b", "c"): copulas.gaussian(tau=-0.4)}, "'c': .* not positive definite"),
        ({("a", "b"): copulas.student(tau=np.eye(3))}, "3 rows, but the group has 2"),
    ],
)
def test_impossible_groups_are_refused(copula, message):
    inputs = dict.fromkeys("abcde", NORMAL) | {"k": 1, "soil": md.RandomField([0, 1], length=1)}
    with pytest.raises(md.InputError, match=message):
        problem_of(inputs, copula=copula, correlation={("d", "e"): 0.3})


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("gumbel", {}, "exactly one of tau and spearman"),
        ("gumbel", {"tau": 0.1, "spearman": 0.1}, "exactly one of tau and spearman"),
        ("gaussian", {"tau": 1}, "tau must be less than 1"),
        ("gaussian", {"tau": "0.5"}, "tau must be a finite number"),
        ("clayton", {"spearman": -0.2}, "no negative dependence"),
        ("frank", {"tau": 0.995}, "limit of 0.99"),
        ("frank", {"tau": np.eye(2)}, "must be one number"),
        ("student", {"tau": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ("student", {"tau": [0.2, 0.3]}, "square matrix"),
        ("student", {"tau": 0.2, "df": 0.5}, "df must be at least 1"),
    ],
)
def test_impossible_settings_are_refused(name, settings, message):
    with pytest.raises(md.InputError, match=f"(?i)the {name} copula.*{message}"):
        getattr(copulas, name)(**settings)
