import json
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.usercode.fingerprint import fingerprint
from mlsis_dask.usercode.loading import load_file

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
HEAD = "import abc, dataclasses, enum, functools, threading, typing\nimport numpy as np\n"


def write(folder, name, number, prefix=""):
    folder.mkdir(exist_ok=True)
    source = MODELS[name].replace("$", str(number))
    (folder / "beside.py").write_text(f"{prefix}K = {number}\ndef h(x): return K - x\n")
    (folder / "model.py").write_text(f"{prefix}{HEAD}from scipy import stats\n{source}\n")
    return folder / "model.py"


@pytest.mark.parametrize("name", MODELS)
def test_a_changed_number_changes_the_fingerprint_and_a_comment_does_not(tmp_path, name):
    def mark(number, prefix=""):
        return fingerprint(load_file(write(tmp_path, name, number, prefix)).g)

    assert mark(3) == mark(3, "# A remark.\n\n") != mark(4)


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
