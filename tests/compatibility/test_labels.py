"""A change that alters a model's values must raise a revision in `usercode/labels.py`.

Otherwise a store would serve the old values. When this fails on purpose, raise the revision and
add the new values to `values.json` under the key that the failure names. Never edit old ones.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.inputs import distributions
from mlsis_dask.models import umbridge
from mlsis_dask.usercode import labels
from mlsis_dask.usercode.fingerprint import fingerprint
from tests.compatibility.release_7723b1c import models


def each_input(laws, **options):
    def weighted(x):
        return x @ np.arange(1, x.shape[1] + 1)

    return lambda: md.Problem(weighted, laws, **options)


def of_field(**options):
    def build():
        field = md.RandomField(mean=2, std=0.5, length=0.4, **options)
        return md.Problem(lambda a: a @ np.cos(np.arange(a.shape[1])), {"a": field})

    return build


def by_moments(name):
    law = getattr(md, name)

    def g(x):
        return law(3, cov=0.2).cdf(3 + x[:, 0]) + law(4 + x[:, 1], std=0.5).ppf(0.1)

    return lambda: md.Problem(g, 2)


def own_basis():
    import skfem

    def g(basis, a):
        return a * basis.N + basis.dx.sum()

    return md.models.fem_problem(g, skfem.MeshLine().refined(2), {"a": stats.norm()})


def on_server():
    model = md.models.UMBridge("http://127.0.0.1:1", config={"level": 2}, output=2, fails_below="c")
    return md.Problem(model, {"b": stats.norm(), "c": stats.norm(), "n": 3, "a": stats.norm()})


def with_limits():
    limits = [
        {"fails_above": 2},
        {"fails_below": 2},
        {"fails_above": "b"},
        {"fails_below": "b"},
        {},
    ]
    levels = [
        md.models.ExternalProgram(["printf", "%s%.0s", "{{a}}", "{{b}}"], **x) for x in limits
    ]
    return md.Problem(levels, {"a": stats.norm(), "b": stats.norm(1, 2)})


@pytest.fixture(autouse=True)
def _server(monkeypatch):
    """Answers in place of a UM-Bridge server, with a value that depends on the inputs' order."""

    def answer(url, action, request, timeout):
        if action != "Evaluate":
            return {"models": ["forward"], "inputSizes": [1, 2]}
        (first,), (second, third) = request["input"]
        return {
            "output": [[0], [0, first + 10 * second + 100 * third * request["config"]["level"]]]
        }

    monkeypatch.setattr(umbridge, "_ask", answer)


CLOSED_FORMS = [stats.norm(1, 2), stats.lognorm(0.3), stats.expon(), stats.uniform(1, 2)]
CLOSED_FORMS += [stats.gumbel_l(), stats.gumbel_r(), stats.invweibull(5)]
CLOSED_FORMS += [stats.weibull_min(2), stats.weibull_max(2)]
GIVEN_X1 = [lambda x1: stats.gamma(x1), lambda x1: stats.poisson(9 * x1)]
GIVEN_X1 += [lambda x1: md.weibull(x1, std=0.2), lambda x1: md.lognormal(x1, cov=0.2)]
GROUPS = {
    tuple(f"x{3 * k + j}" for j in (1, 2, 3)): getattr(md.copulas, name)(spearman=0.5)
    for k, name in enumerate(["clayton", "frank", "gaussian", "gumbel", "student"])
}
UNEVEN = np.column_stack([np.linspace(0, 1, 30) ** 2, np.cos(np.arange(30))])

# Each model stands under the label whose revision a change of its values must raise.
MODELS = {
    **{name: {"numbers and arrays": by_moments(name)} for name in distributions.__all__},
    "_own_basis": {"line": own_basis},
    "ClosedForm": {"families": each_input(CLOSED_FORMS), "correlated": models.correlated},
    "General": {"families": each_input([stats.gamma(3), stats.beta(2, 5), stats.t(4)])},
    "Steps": {"tabled": each_input([stats.poisson(2), stats.binom(12, 0.3, loc=0.5)])},
    "Counts": {"searched": each_input([stats.geom(1e-7)])},
    "Intermittent": {"both signs": each_input([md.sometimes(stats.norm(), 0.6)] * 2)},
    "Conditional": {"families": each_input([stats.lognorm(0.3), *map(md.conditional, GIVEN_X1)])},
    "Copula": {"families": each_input([stats.norm()] * 15, copula=GROUPS)},
    "RandomField": {
        "levels": models.field,
        "points": of_field(points=UNEVEN, covariance="matern", smoothness=1.5),
        "line": of_field(box=(0, 1), cells=9, distribution="lognormal"),
        "box": of_field(box=[(0, 1), (0, 2)], cells=(4, 3), covariance="squared-exponential"),
        "separable": of_field(
            box=[(0, 1), (0, 2)], cells=(4, 3), covariance="separable-exponential", modes=9
        ),
    },
    "_System": {"nested": models.system},
    "ExternalProgram": {"template": models.program},
    "UMBridge": {"two vectors": on_server},
    "_StoredBound": {"each kind": with_limits},
    "_MeshSolver": {"line": models.finite_elements},
    "_Diffusion": {"all levels": md.problems.diffusion_1d},
    "_FlowCell": {"four levels": lambda: md.problems.flow_cell_2d(levels=4)},
}


def values_of(problem):
    u = 1.5 * np.cos(np.outer([1, 2, 3], np.arange(1, problem.dim + 1)))
    return [problem.evaluate(u, level).tolist() for level in range(len(problem.levels))]


@pytest.mark.parametrize(
    ("label", "model"), [(label, model) for label in MODELS for model in MODELS[label]]
)
def test_values_change_only_with_their_revision(label, model):
    recorded = json.loads(Path(__file__).with_name("values.json").read_text())
    key = f"{label}, revision {labels.LABELS[label].revision}: {model}"
    values = values_of(MODELS[label][model]())
    assert key in recorded, f"record {key!r}: {values}"
    np.testing.assert_allclose(values, recorded[key], rtol=1e-7, err_msg=__doc__)


@pytest.mark.parametrize("label", MODELS)
def test_a_new_revision_changes_the_fingerprint(label, monkeypatch):
    problem = next(iter(MODELS[label].values()))()
    before = fingerprint(problem.identity(-1))
    monkeypatch.setitem(labels.LABELS, label, labels.LABELS[label]._replace(revision=99))
    assert fingerprint(problem.identity(-1)) != before


def test_a_moved_class_keeps_its_fingerprint(monkeypatch):
    problem = models.field()
    before = fingerprint(problem.identity(0))
    monkeypatch.setattr(md.RandomField, "__module__", "mlsis_dask.errors")
    assert fingerprint(problem.identity(0)) == before
