import shutil
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.usercode.loading import load_file
from tests.runtime.support import Logged, own_cluster, wait_until

METHOD = md.MonteCarlo(300)
EXPECTED = md.estimate(md.Problem(lambda x: 1 - x[:, 0], 2), METHOD, seed=1).probability

FILES = {
    "model.py": """
import functools, threading
import mlsis_dask as md
import settings
from parts.beam import Beam

GUARD = threading.Lock()

@functools.cache
def half():
    return 0.5

def g(x):
    from parts import late
    with GUARD:
        return Beam(settings.SCALE * half() + late.HALF)(x)

problem = md.Problem(g, 2)
""",
    "settings.py": "SCALE = 99",
    "parts/late.py": "HALF = 0.5",
    "parts/beam.py": """
import dataclasses

@dataclasses.dataclass
class Beam:
    strength: float
    def __call__(self, x):
        return self.strength - x[:, 0]
""",
}


def test_a_file_and_its_neighbours_reach_workers_that_cannot_read_them(tmp_path, client):
    folder = tmp_path / "my model"
    (folder / "parts").mkdir(parents=True)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    module = load_file(folder / "model.py")
    module.settings.SCALE = 1
    assert md.estimate(module.problem, METHOD, seed=1).probability == EXPECTED
    shutil.rmtree(folder)
    assert md.estimate(module.problem, METHOD, seed=1, client=client).probability == EXPECTED


def test_a_notebook_function_reaches_the_workers(client):
    cell = {"__name__": "__main__"}
    exec("import functools\nk = functools.cache(lambda: 1)\ng = lambda x: k() - x[:, 0]", cell)
    problem = md.Problem(cell["g"], 2)
    assert md.estimate(problem, METHOD, seed=1, client=client).probability == EXPECTED


def test_a_captured_scipy_variable_keeps_its_parameters(client):
    law = stats.Normal(mu=1, sigma=2)
    problem = md.Problem(lambda x: law.median() - x[:, 0], 2)
    assert md.estimate(problem, METHOD, seed=1, client=client).probability == EXPECTED


def test_a_handle_that_cannot_travel_is_made_again_from_its_file(tmp_path, client):
    (tmp_path / "factored.py").write_text(
        "from scipy import sparse\n"
        "LU, K = sparse.linalg.splu(sparse.eye(2).tocsc()), 99\n"
        "def g(x): return K - LU.solve(x.T)[0]\n"
    )
    module = load_file(tmp_path / "factored.py")
    module.K = 1
    problem = md.Problem(module.g, 2)
    assert md.estimate(problem, METHOD, seed=1, client=client).probability == EXPECTED


def test_a_model_that_cannot_be_sent_or_loaded_gets_a_clear_error(client):
    stream = (k for k in range(3))
    with pytest.raises(md.InputError, match=r"cannot be sent to the workers.*generator"):
        md.estimate(md.Problem(lambda x: next(stream), 2), METHOD, client=client)

    class NeedsAbsentModule:
        def __call__(self, x):
            return x[:, 0]

        def __reduce__(self):
            return __import__, ("absent_solver",)

    with pytest.raises(md.ClusterError, match=r"cannot load the model.*absent_solver"):
        md.estimate(md.Problem(NeedsAbsentModule(), 2), METHOD, client=client)


def test_a_large_model_is_sent_and_built_once_also_for_a_late_worker(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("mlsis_dask.execution.monitor.FIRST_NOTICE_SECONDS", 0)
    builds = tmp_path / "builds"

    class Large:
        def __init__(self):
            self.table = np.ones(200_000)

        def __setstate__(self, state):
            with builds.open("a") as file:
                file.write("built\n")
            vars(self).update(state)

        def __call__(self, x):
            return self.table[0] - x[:, 0]

    def start_worker():
        wait_until(lambda: "Waiting for workers" in caplog.text)
        # An adaptive cluster grows only if tasks pile up while there is no worker.
        wait_until(lambda: len(client.cluster.scheduler.tasks) > 3)
        sizes.extend(client.run_on_scheduler(task_sizes))
        client.cluster.scale(1)

    def task_sizes(dask_scheduler):
        import cloudpickle

        return [len(cloudpickle.dumps(task.run_spec)) for task in dask_scheduler.tasks.values()]

    sizes = []
    caplog.set_level("INFO", "mlsis_dask")
    with own_cluster(0) as client:
        threading.Thread(target=start_worker, daemon=True).start()
        result = md.estimate(md.Problem(Large(), 2), METHOD, seed=1, client=client)
        assert not [name for name in client.cluster.scheduler.worker_plugins if "mlsis" in name]
    assert result.probability == EXPECTED
    assert builds.read_text() == "built\n"
    assert len(sizes) > 3
    assert max(sizes) < 2000


def test_resources_limit_how_many_solves_run_at_once(tmp_path):
    busy = tmp_path / "busy"

    def alone(x):
        busy.mkdir()
        value = Logged(tmp_path / "log", 1.0, nap=0.001)(x)
        busy.rmdir()
        return value

    problem = md.Problem(md.Level(alone, resources={"licence": 1}), 2)
    with own_cluster(1, threads_per_worker=4, resources={"licence": 1}, processes=False) as client:
        assert md.estimate(problem, METHOD, seed=1, client=client).probability == EXPECTED


def test_resources_that_nobody_offers_end_in_an_error_or_a_notice(client, caplog, monkeypatch):
    monkeypatch.setattr("mlsis_dask.execution.monitor.FIRST_NOTICE_SECONDS", 0)
    problem = md.Problem(md.Level(lambda x: x[:, 0], resources={"gpu": 1}), 2)
    with pytest.raises(md.ClusterError, match="level 0 needs the resources gpu=1"):
        md.estimate(problem, METHOD, client=client)

    # Behind an address, such a worker may yet come.
    with type(client)(client.scheduler.address, set_as_default=False) as remote:

        def give_up():
            wait_until(lambda: '--resources "gpu=1"' in caplog.text)
            remote.close()

        threading.Thread(target=give_up, daemon=True).start()
        with pytest.raises(md.ClusterError, match="connection to the Dask scheduler is lost"):
            md.estimate(problem, METHOD, client=remote)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = (", r"broken\.py, line 1: "),
        ("\nimport absent_solver", r"line 2: ModuleNotFoundError"),
        ("raise SystemExit(3)", "SystemExit"),
        (None, "cannot read"),
    ],
)
def test_a_file_that_does_not_load_is_named_with_its_line(tmp_path, source, message):
    if source:
        (tmp_path / "broken.py").write_text(source)
    with pytest.raises(md.InputError, match=message):
        load_file(tmp_path / "broken.py")


def test_odd_things_in_sys_modules_do_no_harm(tmp_path, monkeypatch):
    class NotAModule:
        __slots__ = ()
        __class__ = type(sys)

    (tmp_path / "plain.py").write_text("VALUE = 1")
    load_file(tmp_path / "plain.py")
    monkeypatch.setitem(sys.modules, "poser", NotAModule())
    monkeypatch.setitem(sys.modules, "blocked", None)
    assert load_file(tmp_path / "plain.py").VALUE == 1


def test_a_file_named_like_a_loaded_module_does_not_replace_it(tmp_path):
    (tmp_path / "numpy.py").write_text("import numpy\nVALUE = numpy.pi")
    assert np.pi == load_file(tmp_path / "numpy.py").VALUE
    assert sys.modules["numpy"] is np
    sys.path.remove(str(tmp_path))


SWEPT = """
K = None
CALLS = []

class Beam:
    def __call__(self, x):
        import swept_part
        CALLS.append(len(x))
        return (K + swept_part.K) / 2 - x[:, 0]
"""


def test_workers_follow_a_parameter_that_is_changed_and_changed_back(tmp_path, client):
    (tmp_path / "swept.py").write_text(SWEPT + "import swept_part")
    (tmp_path / "swept_part.py").write_text("K = None")
    module = load_file(tmp_path / "swept.py")
    problem = md.Problem(module.Beam(), 2)

    def sweep(client):
        for strength in (1, 9, 1):
            module.K = module.swept_part.K = strength
            yield md.estimate(problem, METHOD, seed=1, client=client).probability

    assert list(sweep(client)) == [EXPECTED, 0, EXPECTED]
    with own_cluster(1, processes=False) as threads:
        assert list(sweep(threads)) == [EXPECTED, 0, EXPECTED]
    assert sum(module.CALLS) == 3 * METHOD.samples


@pytest.mark.slow
def test_a_compiled_function_travels_with_its_helpers(tmp_path, client):
    (tmp_path / "jitted.py").write_text(
        "import numba\nK = 1\nh = numba.njit(lambda: K)\n"
        "@numba.njit(cache=True)\ndef g(x): return h() - x[:, 0]\n"
    )
    problem = md.Problem(load_file(tmp_path / "jitted.py").g, 2)
    (tmp_path / "jitted.py").unlink()
    assert md.estimate(problem, METHOD, seed=1, client=client).probability == EXPECTED
