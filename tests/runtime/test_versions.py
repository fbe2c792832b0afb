"""A version stands for edits of the code, and never for a value that the solver is given."""

import inspect
import sys
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import mlsis_dask as md
from mlsis_dask.cli.study_file.reading import read_study
from mlsis_dask.models import umbridge
from mlsis_dask.usercode.loading import load_file
from tests.compatibility.release_a835b09 import models as released
from tests.compatibility.test_release_a835b09 import to_run_on, unpacked

INPUTS = {"a": stats.norm(), "b": stats.norm()}
FEW = md.MonteCarlo(30)
SETTINGS = {}


def margin(a, b, cap):
    """The stored check point has `a` near 2, so a solve of it does not show `cap`."""
    return np.minimum(2 - a, cap - b)


@dataclass
class Member:
    cap: float
    calls: int = 0

    def __call__(self, a, b):
        self.calls += 1
        return margin(a, b, self.cap)


def through_a_global(cap):
    SETTINGS["cap"] = cap
    return lambda a, b: margin(a, b, SETTINGS["cap"])


def on_a_mesh(cap):
    import skfem

    def solve(basis, a, b, cap):
        return margin(a, b, cap)

    problem = md.models.fem_problem(partial(solve, cap=cap), skfem.MeshLine(), INPUTS)
    return md.Level(problem.levels[0].function, vectorized=False, version="1")


def labelled(make):
    return lambda cap: md.Level(make(cap), version="1")


def program(limit, **parameters):
    formula = f"BEGIN {{ x = 2 - ({{{{a}}}}); y = {limit} - ({{{{b}}}}); print (x < y ? x : y) }}"
    return md.models.ExternalProgram(["awk", formula], parameters=parameters)


@pytest.fixture(autouse=True)
def _servers(monkeypatch):
    """Answers in place of servers whose `cap` is in the config, or else a tenth of their port."""

    def answer(url, action, request, timeout):
        if action != "Evaluate":
            return {"models": ["forward"], "inputSizes": [2]}
        cap = request["config"].get("cap") or int(url.rpartition(":")[2].strip("/")) / 10
        return {"output": [[float(margin(*request["input"][0], cap))]]}

    monkeypatch.setattr(umbridge, "_ask", answer)


GIVEN = {
    "keyword": labelled(lambda cap: partial(margin, cap=cap)),
    "position": labelled(lambda cap: partial(lambda cap, a, b: margin(a, b, cap), cap)),
    "object as a parameter": labelled(lambda cap: partial(Member.__call__, Member(cap))),
    "closure": labelled(lambda cap: lambda a, b: margin(a, b, cap)),
    "default": labelled(lambda cap: lambda a, b, *, k=cap: margin(a, b, k)),
    "object": labelled(Member),
    "method": labelled(lambda cap: Member(cap).__call__),
    "mesh": on_a_mesh,
    "program": labelled(lambda cap: program("{{cap}}", cap=cap)),
    "config": labelled(lambda cap: md.models.UMBridge("http://127.0.0.1:1", config={"cap": cap})),
    "component": lambda cap: md.series(lambda a: 9 - a, GIVEN["keyword"](cap)),
    "closure as a component": lambda cap: md.series(lambda a: 9 - a, GIVEN["closure"](cap)),
}
VARIED = {
    "global": labelled(through_a_global),
    "array": labelled(lambda cap: (lambda k: lambda a, b: margin(a, b, k[0]))(np.array([cap]))),
    "command": labelled(program),
    "address": lambda cap: md.models.UMBridge(f"http://127.0.0.1:{int(10 * cap)}", version="1"),
    "global in a component": lambda cap: md.series(lambda a: 9 - a, VARIED["global"](cap)),
}


def run(level, store, method=FEW):
    return md.estimate(md.Problem(level, INPUTS), method, seed=1, store=store)


def assert_solved_with(cap, store):
    table = md.solves(store)
    [g] = [table[name] for name in ("g", "g2", "value") if name in table]
    np.testing.assert_allclose(g, margin(table["a"], table["b"], cap), atol=1e-4)


@pytest.mark.parametrize("way", GIVEN)
def test_each_value_that_a_labelled_solver_is_given_has_its_own_table(way, tmp_path):
    results = []
    for cap in (4.0, 1.5, 4.0):
        results.append(run(GIVEN[way](cap), tmp_path))
        assert_solved_with(cap, tmp_path)
    assert [result.cache_hits for result in results] == [(0,), (0,), (30,)]
    [line] = [warning for warning in results[1].warnings if "Stored" in warning]
    assert ("a parameter has changed" in line or "the number" in line) and "version=" not in line


@pytest.mark.parametrize("way", ["keyword", "closure", *VARIED])
def test_each_value_of_a_sweep_has_its_own_table(way, tmp_path):
    def sweep(*values):
        make = (GIVEN | VARIED)[way]
        study = md.sweep(lambda cap: md.Problem(make(cap), INPUTS), values, FEW, store=tmp_path)
        assert_solved_with(values[-1], tmp_path)
        assert not any("looks the same" in warning for warning in study.attrs["warnings"])
        return study["cost"].values.tolist()

    assert sweep(4.0) == [30]
    assert sweep(1.5) == [30]
    assert sweep(4.0, 1.5) == [0, 0]


@pytest.mark.parametrize("method", [md.MonteCarlo(20_000), md.Auto()], ids=["crude", "auto"])
def test_a_sweep_gives_each_values_probability(method):
    study = md.sweep(
        lambda cap: md.Problem(VARIED["global"](cap), INPUTS), [4, 1.5], method, seed=1
    )
    exact = 1 - stats.norm.cdf(2) * stats.norm.cdf([4, 1.5])
    assert (abs(study["probability"] / exact - 1) < 4 * study["cov"]).all()


def test_a_design_finds_the_value_behind_a_label():
    def make(cap):
        return md.Problem(VARIED["global"](cap), INPUTS)

    found = md.design(make, (0.5, 4), probability=0.088, method=md.MonteCarlo(20_000), seed=1)
    assert found.value == pytest.approx(1.5, abs=0.06)


def test_a_sweep_of_a_limit_shares_the_solves_of_a_labelled_solver(tmp_path):
    def make(limit):
        level = md.Level(partial(lambda a, b, k: {"y": a + k * b}, k=2), version="1")
        return md.Problem(level, INPUTS, limits={"y": md.above("y", limit)})

    md.estimate(make(3), FEW, seed=1, store=tmp_path)
    for values in ([1], [1.5, 2]):
        assert md.sweep(make, values, FEW, store=tmp_path)["cost"].sum() == 0


def test_a_solver_that_counts_its_calls_keeps_its_table(tmp_path):
    member = Member(4.0)
    run(md.Level(member, version="1"), tmp_path)
    member.calls += 100
    assert run(md.Level(member, version="1"), tmp_path).cache_hits == (30,)


def study(folder, cap, version="", *, code="2 - a", docstring=""):
    (folder / "model.py").write_text(
        f"import numpy as np\ndef g(a, b, cap):\n  {docstring}\n"
        f"  return np.minimum({code}, cap - b)"
    )
    law = '{distribution = "normal", mean = 0, std = 1}'
    (folder / "study.toml").write_text(
        f'[inputs]\na = {law}\nb = {law}\n[solver]\npython = "model.py:g"\n'
        f"parameters = {{cap = {cap}}}\n" + (f'version = "{version}"' if version else "")
    )
    problem = read_study(folder / "study.toml").problem
    result = md.estimate(problem, FEW, seed=1, store=folder / "s.zarr")
    assert_solved_with(cap, folder / "s.zarr")
    return result


def stored_warning(result):
    [line] = [warning for warning in result.warnings if warning.startswith("Stored")]
    return line


def test_a_study_file_keeps_its_solves_across_an_edit_but_not_across_a_parameter(tmp_path):
    study(tmp_path, 4.0)
    assert study(tmp_path, 4.0, "1").cache_hits == (30,)
    assert study(tmp_path, 4.0, "1", code="-a + 2").cache_hits == (30,)
    assert study(tmp_path, 1.5, "1", code="-a + 2").cache_hits == (0,)
    assert study(tmp_path, 1.5, "1").cache_hits == (30,)
    assert study(tmp_path, 4.0, "2").cache_hits == (0,)


def test_the_advised_version_leads_back_only_with_the_same_parameters(tmp_path):
    study(tmp_path, 4.0)
    label = stored_warning(study(tmp_path, 4.0, code="-a + 2")).split("'")[1]
    assert study(tmp_path, 1.5, label, code="-a + 2").cache_hits == (0,)
    assert study(tmp_path, 4.0, label, code="-(a - 2)").cache_hits == (30,)
    study(tmp_path, 4.0)
    assert "version=" not in stored_warning(study(tmp_path, 3.0))


def test_a_docstring_may_be_added_edited_and_removed(tmp_path):
    hits = [study(tmp_path, 4.0, docstring=text).cache_hits for text in ("'A.'", "'B.'", "")]
    assert hits == [(0,), (30,), (30,)]


def test_a_released_table_of_a_function_outlives_its_docstring(tmp_path):
    store = to_run_on("plain", tmp_path)
    name = released.plain().levels[0].function.__name__
    docstring = getattr(released, name).__doc__
    edited = tmp_path / "edited.py"
    edited.write_text(inspect.getsource(released).replace(docstring, "Another text."))
    for module in (released, load_file(edited)):
        result = module.run("plain", released.CRUDE, store)
        assert result.cache_hits[0] > 90
    assert getattr(module, name).__doc__ == "Another text."


@pytest.mark.parametrize("factor", [1, 2])
def test_a_released_table_with_a_label_and_parameters_is_readable_but_not_served(tmp_path, factor):
    store = unpacked("mixed", tmp_path)
    problem = released.labelled_with_parameters(factor)
    first, again = (md.estimate(problem, released.FEW, seed=1, store=store) for _ in range(2))
    assert (first.cache_hits, again.cache_hits) == ((0,), (20,))
    line = stored_warning(first)
    assert "may mix several values of the solver's parameters" in line
    group = line.rpartition(" ")[2].rstrip(".")
    with xr.open_zarr(store, group=group, consolidated=False) as table:
        assert len(table["rows"]) == 20


def test_a_change_of_python_is_named(tmp_path, monkeypatch):
    with monkeypatch.context() as older:
        older.setattr("mlsis_dask.runtime.filing.sys", SimpleNamespace(version_info=(3, 9)))
        study(tmp_path, 4.0)
    line = stored_warning(study(tmp_path, 4.0, code="-a + 2"))
    assert "the version of Python, from 3.9 to {}.{}".format(*sys.version_info) in line


def test_a_change_of_python_since_a_release_is_named(tmp_path, monkeypatch):
    store = unpacked("plain", tmp_path)
    monkeypatch.setattr("mlsis_dask.runtime.filing.sys", SimpleNamespace(version_info=(3, 99)))
    problem = md.Problem(lambda R, S: R - S, {"R": md.normal(8, std=1), "S": md.normal(3, std=1)})
    line = stored_warning(md.estimate(problem, FEW, store=store))
    assert "the version of Python, from 3.11 to 3.99" in line
