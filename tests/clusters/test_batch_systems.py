"""PBS, LSF, SGE and Slurm's other clusters, from submission to cancellation, against stand-ins."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlsis_dask.clusters import submissions as submissions_module
from mlsis_dask.clusters.batch_systems import SYSTEMS
from mlsis_dask.clusters.cluster_file import read_cluster_file
from mlsis_dask.clusters.job_queue import queue_cluster
from mlsis_dask.clusters.submissions import Submissions
from mlsis_dask.errors import ClusterError
from tests.cli.support import wait_for

COMMANDS = ("qsub", "qstat", "qdel", "bsub", "bjobs", "bkill", "sbatch", "squeue", "scancel")
OTHERS = ["pbs", "lsf", "sge"]
BANNERS = "4711 hours left\n4711\n{reply}\n4711.head01\n2026"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Sets up a system whose queue holds one unrelated job, 4711, that nothing may cancel."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def site(system, **behaviour):
        stand_in = Path(__file__).with_name("stand_in.py")
        for command in COMMANDS:
            call = f'"{sys.executable}" -IS "{stand_in}" {system} {command}'
            Path(command).write_text(f'#!/bin/sh\nexec {call} "$@"\n')
            Path(command).chmod(0o700)
        Path("queue").mkdir()
        Path("cancelled").touch()
        Path("site.json").write_text("{}")
        subprocess.run(["qsub"], input=b"#$ -N dask-worker", capture_output=True, check=True)
        Path("site.json").write_text(json.dumps(behaviour))
        job = {"cores": 1, "memory": "1GB", "scheduler-options": {"host": "127.0.0.1"}}
        adaptive = {"maximum": 1, "interval": "20ms"}
        content = {"jobqueue": {system: job}, "distributed": {"adaptive": adaptive}}
        Path("cluster.yaml").write_text(json.dumps(content))
        # This also makes the defaults of dask-jobqueue known to Dask.
        read_cluster_file(Path("cluster.yaml"))

    return site


def in_queue():
    return sorted(p.name for p in Path("queue").iterdir() if json.loads(p.read_text())["state"])


def cancelled():
    return set(Path("cancelled").read_text().split())


def submit_and_cancel(system, header=""):
    submissions = Submissions(SYSTEMS[system])
    job = submissions.submit(lambda tag: f"#$ -N {tag}-dask-worker\n{header}\n")
    submissions.close()
    return job


@pytest.mark.slow
@pytest.mark.parametrize("system", OTHERS)
def test_a_worker_job_computes_and_is_cancelled(system, site):
    site(system, run=True, reply=BANNERS)
    with queue_cluster(Path("cluster.yaml")) as client:
        assert client.submit(abs, -3).result(timeout=120) == 3
        assert in_queue() == ["4711", "4712"]
    assert in_queue() == ["4711"]
    assert cancelled() == {"4712.head01.example.org" if system == "pbs" else "4712"}


@pytest.mark.parametrize("system", OTHERS)
@pytest.mark.parametrize(
    "behaviour",
    [{"reply": BANNERS}, {"reply": "4711"}, {"reply": "4711 < {number} < 5000", "name": "renamed"}],
    ids=["banners", "no number", "reworded and renamed"],
)
def test_the_submitted_job_is_cancelled_and_no_other(system, behaviour, site, caplog):
    site(system, **behaviour)
    assert submit_and_cancel(system).number == "4712"
    assert in_queue() == ["4711"] and len(cancelled()) == 1 and not caplog.records


@pytest.mark.parametrize(
    ("system", "header", "reply"),
    [
        ("slurm", "", "{reply}"),
        ("slurm", "", "{number};far"),
        ("slurm", "#SBATCH --clusters=near,far", "done"),
        ("pbs", "#PBS -q workq@far", "{reply}"),
    ],
)
def test_a_job_on_another_cluster_is_listed_and_cancelled_there(system, header, reply, site):
    site(system, cluster="far", reply=reply)
    assert submit_and_cancel(system, header).cluster == "far"
    assert in_queue() == ["4711"]


def test_a_job_that_torque_lists_as_completed_has_left(site, caplog):
    site("pbs", **{"state once cancelled": "C"})
    assert submit_and_cancel("pbs").listed.ended and not caplog.records


@pytest.mark.parametrize(("reply", "numbers"), [("{reply}", {"4712"}), ("4711", set())])
def test_without_a_listing_only_the_systems_own_words_count(
    reply, numbers, site, caplog, monkeypatch
):
    monkeypatch.setattr(submissions_module, "_SECONDS_TO_LEAVE", 0.1)
    site("lsf", down=True, reply=reply)
    job = submit_and_cancel("lsf")
    assert cancelled() == numbers and (job.id or job.tag) in caplog.text


@pytest.mark.parametrize(
    ("system", "behaviour", "said", "submitted"),
    [
        ("lsf", {"refusal": "gpu: No such queue. Job not submitted."}, "gpu: No such queue", 0),
        ("sge", {"state": "Eqw"}, "job 4714 into an error state: .*can't chdir to /data", 3),
        ("pbs", {"state": None, "reply": "4711"}, "neither its reply nor its list", 1),
    ],
    ids=["refused", "error state", "number unknown"],
)
def test_a_job_that_cannot_start_ends_the_run_with_the_reason(
    system, behaviour, said, submitted, site
):
    site(system, **behaviour)
    with pytest.raises(ClusterError, match=said), queue_cluster(Path("cluster.yaml")) as client:
        future = client.submit(abs, -3)
        wait_for(lambda: client.status == "closed", "the run was ended")
        raise RuntimeError(future.status)
    assert in_queue() == ["4711"] and len(list(Path("queue").iterdir())) == 1 + submitted


@given(st.sampled_from(list(SYSTEMS.values())), st.text("0123456789:- ", max_size=9))
def test_any_wall_time_is_read_or_refused(system, text):
    try:
        assert system.seconds(text) >= 0
    except ValueError:
        assert not text.isdecimal()
