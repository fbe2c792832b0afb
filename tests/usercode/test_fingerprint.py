import importlib.util
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.usercode import labels
from mlsis_dask.usercode.fingerprint import Detail, fingerprint
from mlsis_dask.usercode.loading import load_file
from mlsis_dask.usercode.shipping import Unpacker, pack

# Each model has $ where a number goes that changes its values.
MODELS = {
    "body": "def g(x): return $ - x",
    "lambda": "g = lambda x: $ - x",
    "inner function": "def g(x): return (lambda: [$ for _ in x])()",
    "closure": "g = (lambda k: lambda x: k - x)($)",
    "default": "def g(x, k=$): return k - x",
    "keyword default": "def g(x, *, k=$): return k - x",
    "global": "K = $\ndef g(x): return K - x",
    "global in a comprehension": "K = $\ndef g(x): return [K for _ in x]",
    "nested settings": "K = {'a': [1, {'b': $}]}\ndef g(x): return K['a']",
    "set": "K = {'a', 'b', 'c', $}\ndef g(x): return x in K or x in {'d', 'e', 'f'}",
    "helper": "def h(): return $\ndef g(x): return h() - x",
    "recursion": "def h(n): return g(n - 1) if n else $\ndef g(x): return h(x)",
    "function attribute": "def g(x): return g.k\ng.k = $",
    "partial": "g = functools.partial(lambda x, k: k - x, k=$)",
    "cached helper": "@functools.cache\ndef h(): return $\ndef g(x): return h()",
    "decorated": "def d(f): return functools.wraps(f)(lambda x: f(x))\n@d\ndef g(x): return $",
    "array": "A = np.zeros(5000); A[2500] = $\ndef g(x): return A.dot(x)",
    "object array": "A = np.array([None, $])\ndef g(x): return A[1]",
    "scalar": "A = np.float32($)\ndef g(x): return A",
    "sparse": "from scipy import sparse\nA = sparse.eye(3).tocsr() * $\ndef g(x): return A.dot(x)",
    "table": "import pandas\nA = pandas.DataFrame({'a': [$]})\ndef g(x): return A.a[0]",
    "vectorize": "g = np.vectorize(lambda x: $ - x)",
    "state": "class G:\n  def __call__(s, x): return s.k\ng = G(); g.k = $",
    "slots": "class G:\n  __slots__ = 'k',\n  def __call__(s, x): return s.k\ng = G(); g.k = $",
    "method": "class G:\n  def f(s, x): return $\ng = G().f",
    "base class": "class B(abc.ABC):\n  k = $\nclass G(B):\n  def f(s, x): return s.k\ng = G().f",
    "property": "class G:\n  k = property(lambda s: $)\n  def f(s, x): return s.k\ng = G().f",
    "dataclass": "@dataclasses.dataclass\nclass G:\n  k: int\n  def f(s, x): s.k\ng = G($).f",
    "annotated class": "class G:\n  k: int = $\n  def f(s, x: float): return s.k\ng = G().f",
    "typed dict": "class D(typing.TypedDict):\n  k: int\ndef g(x): return D(k=$)",
    "wrapped method": "class G:\n  @np.vectorize\n  def f(x: float): return $\ng = G.f",
    "inner class": "def g(x):\n  class G:\n    j: int = 6\n    k = $\n  return G.k",
    "inner dataclass": "def g(x):\n  @dataclasses.dataclass\n  class G:\n    k: float = $.5",
    "another problem": "import mlsis_dask as md\ng = md.Problem(lambda x: $ - x, 1).evaluate",
    "named tuple": "class P(typing.NamedTuple):\n  k: int\np = P($)\ndef g(x): return p.k",
    "enum": "class E(enum.Enum):\n  A = $\ndef g(x): return E.A.value",
    "with a lock": "class G:\n  def f(s, x): pass\no = G(); o.k = $, threading.Lock(); g = o.f",
    "distribution": "D = stats.gamma($); D.rvs()\ndef g(x): return D.cdf(x)",
    "new distribution": "D = stats.Normal(mu=$, sigma=1)\ndef g(x): return D.cdf(x)",
    "C library": "import ctypes\nL = ctypes.CDLL(None)\ndef g(x): return L.abs($)",
    "numba": "import numba\nK = $\n@numba.njit\ndef g(x): return K - x",
    "numba ufunc": "import numba\n@numba.vectorize\ndef g(x): return $ - x",
    "neighbour": "import beside\ndef g(x): return beside.h(x)",
    "neighbour's function": "from beside import h\ndef g(x): return h(x)",
    "neighbour, imported late": "def g(x):\n  from beside import h\n  return h(x)",
}
LAZY = {
    "lazy import": "lazy import beside\ndef g(x): return beside.h(x)",
    "lazy from": "lazy from beside import h\ndef g(x): return h(x)",
    "lazy by list": "__lazy_modules__ = ['beside']\nimport beside\ndef g(x): return beside.h(x)",
    "lazy submodule": "lazy import kit.inner.part\ndef g(x): return kit.inner.part.h(x)",
    "lazy in a neighbour": "import relay\ndef g(x): return relay.h(x)",
    "lazy and installed": "lazy import xml.dom\ndef g(x): return $ * xml.dom.INDEX_SIZE_ERR - x",
    "lazy and absent": "lazy import absent\ndef g(x): return absent.h() if x is None else $ - x",
}
needs_lazy_imports = pytest.mark.skipif(sys.version_info < (3, 15), reason="needs Python 3.15")
if sys.version_info >= (3, 15):
    MODELS |= LAZY
if not importlib.util.find_spec("numba"):
    del MODELS["numba"], MODELS["numba ufunc"]
HEAD = "import abc, dataclasses, enum, functools, threading, typing\nimport numpy as np\n"


def write(folder, name, number, prefix=""):
    folder.mkdir(exist_ok=True)
    source = MODELS[name].replace("$", str(number))
    (folder / "kit" / "inner").mkdir(parents=True, exist_ok=True)
    for helper in ("beside.py", "kit/inner/part.py"):
        (folder / helper).write_text(f"{prefix}K = {number}\ndef h(x): return K - x\n")
    (folder / "relay.py").write_text("lazy from beside import h\n")
    (folder / "model.py").write_text(f"{prefix}{HEAD}from scipy import stats\n{source}\n")
    return folder / "model.py"


@pytest.mark.parametrize("name", MODELS)
def test_a_changed_number_changes_the_fingerprint_and_a_comment_does_not(tmp_path, name):
    def mark(number, prefix=""):
        return fingerprint(load_file(write(tmp_path, name, number, prefix)).g)

    # Python compiles a line number beyond 255 in another way.
    assert mark(3) == mark(3, "# A remark.\n\n") == mark(3, "\n" * 300) != mark(4)


@needs_lazy_imports
@pytest.mark.parametrize("name", LAZY)
def test_the_first_use_of_a_lazy_import_does_not_change_the_fingerprint(tmp_path, name):
    unused = fingerprint(load_file(write(tmp_path, name, 3)).g)
    used = load_file(write(tmp_path, name, 3)).g
    assert used(1) == 2
    assert fingerprint(used) == unused


@needs_lazy_imports
@pytest.mark.parametrize("name", LAZY)
def test_a_lazy_import_reaches_workers_that_cannot_read_the_file(tmp_path, client, name):
    function = load_file(write(tmp_path / "model", name, 3)).g
    problem = md.Problem(md.Level(function, vectorized=False), 1)
    packed = pack(problem)
    shutil.rmtree(tmp_path / "model")
    values = client.submit(lambda: Unpacker(packed).problem().evaluate([[1.0]])).result()
    assert values.tolist() == [2]


def holding(thing):
    return lambda: thing


OURS = {
    "problem": lambda: md.Problem(abs, [stats.norm()]).evaluate,
    "factory": lambda: md.problems.diffusion_1d,
    "system": lambda: md.series,
    "class": lambda: md.Problem,
    "package": lambda: md,
}


@pytest.mark.parametrize("name", OURS)
def test_our_objects_in_a_model_count_by_their_revisions_alone(name, monkeypatch):
    thing = OURS[name]()
    before = fingerprint(holding(thing))
    monkeypatch.setattr(md, "__version__", "9.9.9")
    for function in (md.Problem.evaluate, md.problems.diffusion_1d, md.series):
        monkeypatch.setattr(function, "__code__", function.__code__.replace(co_consts=(1,) * 99))
    if name == "problem":
        thing.__self__._added_later = 1
    assert fingerprint(holding(thing)) == before
    revised = labels.LABELS["ClosedForm"]._replace(revision=99)
    monkeypatch.setitem(labels.LABELS, "ClosedForm", revised)
    assert fingerprint(holding(thing)) != before


def test_our_objects_that_differ_are_told_apart():
    one, two = md.Problem(abs, 2), md.Problem([np.sin, abs], 2)
    things = [one.evaluate, one.physical, two.evaluate, md.Problem(abs, 3).evaluate]
    things += [md.Level(abs), md.Level(abs, dim=1), md.series, md.parallel, md.normal, md.gumbel]
    assert len({fingerprint(thing) for thing in things}) == len(things)


def test_a_field_that_levels_gain_later_changes_no_fingerprint():
    level = md.Level(abs)
    object.__setattr__(level, "added_later", None)
    assert fingerprint(level) == fingerprint(md.Level(abs))


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="holds the code of Python 3.11")
def test_public_names_that_a_model_mentions_keep_the_first_releases_fingerprints():
    laws = [md.gamma, md.gumbel, md.lognormal, md.normal, md.uniform, md.weibull]
    others = [md, md.problems, md.SolveError, md.Level(abs, cost=2), md.Result]
    assert (fingerprint(laws), fingerprint(others)) == (
        "38ba78c0483bb356999c12af",
        "5fe7d55a6247d2b5fb5d44ca",
    )


def test_the_functions_that_releases_knew_by_their_code_may_be_edited(monkeypatch):
    from mlsis_dask.models.fem import _own_basis

    functions = [md.gamma, md.gumbel, md.lognormal, md.normal, md.uniform, md.weibull, _own_basis]
    before = [fingerprint(function, Detail.DOCSTRINGS) for function in functions]
    for function in functions:
        monkeypatch.setattr(function, "__code__", function.__code__.replace(co_consts=(1,) * 99))
    assert [fingerprint(function, Detail.DOCSTRINGS) for function in functions] == before
    # On a Python that no release has run on, they are still told apart.
    monkeypatch.setattr(labels, "DIGESTS", {})
    assert len({*map(fingerprint, functions), *before}) == 2 * len(functions)


# Each model has @@ where a docstring may go, and $ where a number goes that changes its values.
DOCUMENTED = {
    "function": "def g(x):\n  @@\n  return $ if x is None else 'A.'",
    "no None": "def g(x):\n  @@\n  return $.5 - x",
    "empty helper": "def h():\n  @@\n  pass\ndef g(x): return h() or $",
    "inner function": "def g(x):\n  def h():\n    @@\n    return $\n  return h",
    "inner class": "def g(x):\n  class G:\n    @@\n    k = $\n    @@\n  return G.k",
    "class": "class G:\n  @@\n  def __call__(s, x):\n    @@\n    return $\ng = G()",
    "dataclass": "@dataclasses.dataclass\nclass G:\n  @@\n  k: int\ng = G($)",
    "property": "class G:\n  @property\n  def k(s):\n    @@\n    return $\ng = G()",
    "module": "import beside\ndef g(x): return beside.h(x)",
    "keywords": "def g(x):\n  @@\n  return dict(k$=x)",
    "loop and handler": "def g(x):\n  @@\n  for k in x:\n    try: k()\n    except OSError: x = $",
    "256 constants": "def g(x):\n  @@\n  if x:\n"
    + "".join(f"    x += {k}.5\n" for k in range(256))
    + "  return x + $",
    "cached": "@functools.cache\ndef g(x):\n  @@\n  return $",
    "vectorize": "@np.vectorize\ndef g(x):\n  @@\n  return $",
    "wrapped": "def h(k):\n  @@\n  return k\ng = functools.wraps(h)(functools.partial(h, k=$))",
}
if "numba" in MODELS:
    DOCUMENTED["numba"] = "import numba\n@numba.njit\ndef g(x):\n  @@\n  return $ - x"


def documented(folder, source, docstring, number=3):
    files = {"beside.py": "@@\ndef h(x):\n  @@\n  return $", "model.py": f"@@\n{HEAD}{source}"}
    for name, text in files.items():
        (folder / name).write_text(text.replace("@@", docstring).replace("$", str(number)))
    return fingerprint(load_file(folder / "model.py").g)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_may_be_added_edited_or_removed(tmp_path, name):
    marks = {documented(tmp_path, DOCUMENTED[name], text) for text in ("", "'A.'", "'Longer.'")}
    assert len(marks) == 1
    assert documented(tmp_path, DOCUMENTED[name], "'A.'", 4) not in marks


@pytest.mark.parametrize("read", ["h.__doc__", "inspect.getdoc(h)", "__doc__"])
def test_a_docstring_that_the_model_reads_counts(tmp_path, read):
    source = f"import inspect\ndef h():\n  @@\ndef g(x): return float({read}) - x"
    assert documented(tmp_path, source, "'1.5'") != documented(tmp_path, source, "'2.5'")


def test_code_that_differs_only_in_where_it_goes_on_is_told_apart(tmp_path):
    sources = [
        "def g(x):\n  if x:\n    x += 1\n    x *= 2\n  return x",
        "def g(x):\n  if x:\n    x += 1\n  x *= 2\n  return x",
        "def g(x):\n  try:\n    x.a()\n    x.b()\n  except OSError: raise",
        "def g(x):\n  x.a()\n  try:\n    x.b()\n  except OSError: raise",
    ]
    assert len({documented(tmp_path, source, "") for source in sources}) == len(sources)


@pytest.mark.slow
def test_fingerprints_are_the_same_in_another_process_and_folder(tmp_path):
    def files(place):
        (tmp_path / place).mkdir()
        return [str(write(tmp_path / place / str(k), name, 3)) for k, name in enumerate(MODELS)]

    script = (
        "import json, sys; from mlsis_dask.usercode import fingerprint as f, loading as l;"
        "print(json.dumps([f.fingerprint(l.load_file(p).g) for p in sys.argv[1:]]))"
    )
    command = [sys.executable, "-c", script, *files("there")]
    there = json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": "7"}))
    here = [fingerprint(load_file(file).g) for file in files("here")]
    assert dict(zip(MODELS, here, strict=True)) == dict(zip(MODELS, there, strict=True))


def test_inputs_and_correlation_count_but_costs_and_names_do_not():
    def mark(r=None, *, cost=None, **options):
        inputs = {"r": r or stats.norm(8, 1), "s": stats.gumbel_r(2, 1)}
        problem = md.Problem(md.Level(lambda r, s: r - s, cost=cost), inputs, **options)
        np.random.default_rng().random(), stats.norm.rvs()
        return fingerprint(problem.identity(0))

    assert mark() == mark(cost=3, name="other")
    changed = [stats.norm(8, 1.0001), stats.logistic(8, 1), 8.0]
    marks = [mark(), *map(mark, changed), *(mark(correlation={("r", "s"): c}) for c in (0.2, 0.3))]
    assert len(set(marks)) == len(marks)


def test_things_that_look_alike_are_told_apart():
    alike = [1, 1.0, True, "1", b"1", (1,), [1], {1}, ((1,),), (1, ()), ((), 1), 0.0, -0.0]
    alike += [np.ones(1), np.ones((1, 1)), np.ones(1, int), np.ones(1).view(int), np.sin, np.cos]
    alike += [np.ones(2).dot, np.zeros(2).dot, np.ones(2).sum, min, max, np.mean, np.median]
    assert len({fingerprint(thing) for thing in alike}) == len(alike)


def test_an_object_too_deep_to_walk_is_refused_with_advice(full_stack):
    chain = []
    for _ in range(5000):
        chain = [chain]
    with pytest.raises(md.InputError, match="__mlsis_identity__"):
        fingerprint(chain)
