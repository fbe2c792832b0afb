"""`--cluster` against a real Slurm."""

import os
import re
import shutil
import signal
import socket
import sys
from pathlib import Path

import psutil
import pytest
import yaml
from distributed import Client, Security

from mlsis_dask.clusters.batch_systems import SYSTEMS
from mlsis_dask.clusters.job_queue import queue_cluster
from mlsis_dask.clusters.submissions import Submissions
from tests.cli.support import (
    ROOT,
    SMALL_RUN,
    listening,
    local_answer,
    start_mlsis,
    wait_for,
    write_held_model,
)

RUN = ("run", "model.py:problem", "--cluster", "slurm.yaml", "--seed", "5", *SMALL_RUN)


def write_cluster(folder, job=(), distributed=()):
    content = {
        "jobqueue": {
            "slurm": {
                "cores": 1,
                "memory": "1GB",
                "walltime": "00:10:00",
                "scheduler-options": {"host": "127.0.0.1"},
                **dict(job),
            }
        },
        "distributed": {"adaptive": {"maximum": 1, "interval": "200ms"}, **dict(distributed)},
    }
    (folder / "slurm.yaml").write_text(yaml.safe_dump(content))


def jobs_that_solved(folder):
    return {line.split()[1] for line in (folder / "calls").read_text().splitlines()}


FILTERS = {
    "SQUEUE_STATES": "SUSPENDED",
    "SQUEUE_PARTITION": "nowhere",
    "SQUEUE_NAMES": "another",
    "SCANCEL_STATE": "SUSPENDED",
    "SCANCEL_NAME": "another",
    "SCANCEL_INTERACTIVE": "true",
}


def wrapped_sbatch(folder, body):
    """The environment of a site whose sbatch is a shell script, which calls the real $sbatch."""
    path = folder / "bin/sbatch"
    path.parent.mkdir()
    path.write_text(f"#!/bin/sh\nsbatch={shutil.which('sbatch')}\n{body}\n")
    path.chmod(0o700)
    return FILTERS | {"PATH": f"{path.parent}{os.pathsep}{os.environ['PATH']}"}


@pytest.fixture
def other_job(slurm):
    """A job of the same user and with the workers' name, which nothing may cancel."""
    options = ["--parsable", "--partition=closed", "--job-name=dask-worker", "--wrap=true"]
    return slurm.call("sbatch", *options)[0]


@pytest.mark.parametrize(
    "body",
    [
        'echo "$other hours left: $($sbatch "$@") (2026)"; echo $other >&2',
        'echo $other; $sbatch --parsable "$@"; echo 2026',
        'echo "$($sbatch --parsable "$@");mlsis"',
        'echo Submitted batch job $other; $sbatch "$@" >&2',
        'echo Submitted batch job $other; $sbatch "$@" >/dev/null',
        '$sbatch "$@" >/dev/null',
        '$sbatch "$@" >/dev/null; echo Socket timed out after $other s >&2; exit 1',
        'echo "after $other comes $($sbatch --parsable <"$1") of 2026"',
    ],
    ids=["inline", "lines", "cluster", "stderr", "false", "silent", "time-out", "script on stdin"],
)
def test_the_submitted_job_is_cancelled_and_no_other(
    slurm, other_job, body, tmp_path, monkeypatch, caplog
):
    with monkeypatch.context() as patch:
        for name, value in (slurm.env | wrapped_sbatch(tmp_path, body)).items():
            patch.setenv(name, value)
        patch.setenv("other", other_job)
        submissions = Submissions(SYSTEMS["slurm"])
        job = submissions.submit(lambda tag: "#!/bin/sh\n#SBATCH -p closed -J dask-worker\n")
        assert (job.number, job.refused, job.missed) == (str(int(other_job) + 1), False, 0)
        submissions.close()
    assert slurm.jobs() == [other_job] and not caplog.records


@pytest.mark.slow
def test_a_run_behind_banners_and_filters_replaces_a_cancelled_job(slurm, other_job, tmp_path):
    site = wrapped_sbatch(tmp_path, f'echo {other_job} h left; $sbatch "$@"; echo 2026')
    folder = tmp_path / "études d'été $HOME; x"
    folder.mkdir()
    write_held_model(folder)
    write_cluster(folder)
    with start_mlsis(folder, *RUN, env=slurm.env | site) as driver:
        driver.wait_until_held()
        (first,) = slurm.jobs("--partition=open")
        (job,) = [p for p in psutil.process_iter(["cmdline"]) if is_worker_in(p, folder)]
        sockets = listening([*driver.family(), job, *job.children(recursive=True)])
        assert len(sockets) >= 4 and {address.ip for address in sockets} == {"127.0.0.1"}

        (credentials,) = folder.glob(".mlsis-tls-*")
        assert credentials.stat().st_mode & 0o077 == 0
        address = re.search(r"Scheduler: (tls://127.0.0.1:\d+)", driver.err)[1]
        with pytest.raises(OSError):
            Client(address, security=Security.temporary(), timeout=1, set_as_default=False)

        slurm.call("scancel", first)
        driver.wait_for(lambda: first not in slurm.jobs(), "the job was gone")
        (folder / "hold").unlink()
        outcome = driver.finish()

    assert outcome.code == 0, outcome.err
    local = local_answer(tmp_path, "--seed", 5, *SMALL_RUN)
    assert outcome.json["probability"] == pytest.approx(local["probability"], rel=1e-9)
    assert outcome.json["evaluations"] == local["evaluations"]
    assert first in jobs_that_solved(folder) and len(jobs_that_solved(folder) - {"-"}) == 2
    assert "waiting in the queue" in outcome.err and "Traceback" not in outcome.err
    assert slurm.jobs() == [other_job] and not credentials.exists()


def is_worker_in(process, folder):
    words = process.info["cmdline"] or []
    return "distributed.cli.dask_worker" in words and any(str(folder) in word for word in words)


@pytest.mark.slow
def test_waiting_jobs_are_reported_and_cancelled_on_ctrl_c(slurm, tmp_path):
    write_held_model(tmp_path)
    adaptive = {"adaptive": {"minimum": 2, "maximum": 2, "interval": "200ms"}}
    write_cluster(tmp_path, {"queue": "closed"}, adaptive)
    site = wrapped_sbatch(tmp_path, 'echo "12 h left: $($sbatch --parsable "$@") in 2026"')
    with start_mlsis(tmp_path, *RUN, env=slurm.env | site) as driver:
        told = re.compile(r"2 starting or waiting in the queue.*PartitionDown")
        driver.wait_for(lambda: told.search(driver.err), "it said why the jobs wait")
        assert len(slurm.jobs("--states=PENDING")) == 2
        os.killpg(driver.process.pid, signal.SIGINT)
        outcome = driver.finish()
    assert (outcome.code, outcome.out) == (1, "")
    assert "Interrupted" in outcome.err and "Traceback" not in outcome.err
    assert slurm.jobs() == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "model", "said"),
    [
        ({"queue": "nowhere"}, None, "invalid partition"),
        ({"job-script-prologue": ["echo no such module >&2", "exit 1"]}, None, "no such module"),
        ({}, "import mlsis_dask as md\nproblem = md.Problem(lambda u: 1 / 0, 2)", "by zero"),
    ],
    ids=["refused", "dies at the start", "model raises"],
)
def test_an_error_is_explained_and_leaves_no_job(slurm, tmp_path, job, model, said):
    write_held_model(tmp_path)
    if model:
        (tmp_path / "model.py").write_text(model)
    write_cluster(tmp_path, job)
    with start_mlsis(tmp_path, *RUN, env=slurm.env) as driver:
        outcome = driver.finish()
    assert outcome.code == 1 and said in outcome.err.partition("Error: ")[2], outcome.err
    assert slurm.jobs() == [] and not list(tmp_path.glob(".mlsis-tls-*"))


@pytest.mark.slow
def test_a_solve_that_outlasts_every_job_ends_the_run(slurm, tmp_path):
    (tmp_path / "model.py").write_text(
        "import time, mlsis_dask as md\nproblem = md.Problem(lambda u: time.sleep(1e4), 2)"
    )
    adaptive = {"minimum": 3, "maximum": 3, "interval": "200ms"}
    brief = {"worker": {"lifetime": {"duration": "8s"}}, "deploy": {"lost-worker-timeout": "1s"}}
    write_cluster(tmp_path, {}, {"adaptive": adaptive, **brief})
    with start_mlsis(tmp_path, *RUN, env=slurm.env) as driver:
        outcome = driver.finish()
    assert outcome.code == 1 and "raise walltime" in outcome.err, outcome.err
    assert slurm.jobs() == []


@pytest.mark.slow
def test_the_workers_of_a_killed_driver_end_by_themselves(slurm, tmp_path):
    write_held_model(tmp_path)
    write_cluster(tmp_path)
    with start_mlsis(tmp_path, *RUN, env=slurm.env) as driver:
        driver.wait_until_held()
        assert slurm.jobs()
        driver.process.kill()
        wait_for(lambda: not slurm.jobs(), "an empty queue")


@pytest.mark.slow
def test_jobs_follow_the_work_offer_resources_and_retire(slurm, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_CONF", slurm.env["SLURM_CONF"])
    adaptive = {"maximum": 4, "interval": "200ms", "wait-count": 5, "target-duration": "100ms"}
    lifetime = {"lifetime": {"duration": "20s"}}
    write_cluster(tmp_path, {"cores": 2}, {"adaptive": adaptive, "worker": lifetime})

    def where(_, gate=tmp_path / "go"):
        import time

        while not gate.exists():
            time.sleep(0.05)
        return os.environ["SLURM_JOB_ID"], os.environ["OPENBLAS_NUM_THREADS"]

    with queue_cluster(Path("slurm.yaml"), needs=[{"licence": 1}]) as client:
        futures = client.map(where, range(16), resources={"licence": 1})
        wait_for(lambda: len(client.nthreads()) == 4, "two jobs of two workers")
        (tmp_path / "go").touch()
        assert {threads for _, threads in client.gather(futures)} == {"1"}
        del futures
        wait_for(lambda: len(slurm.jobs()) == 1, "the idle job was given back")
        (last,) = slurm.jobs()
        wait_for(lambda: slurm.jobs() not in ([], [last]), "the retired job was replaced")
        wait_for(lambda: last not in slurm.jobs(), "the retired job was gone")
        log = next(Path("mlsis-logs").glob(f"*-{last}.err")).read_text()
        assert "worker-lifetime-reached" in log
    assert slurm.jobs() == []


@pytest.mark.slow
def test_the_driver_script_runs_as_a_job_and_cleans_up_when_cancelled(slurm, tmp_path):
    write_held_model(tmp_path)
    write_cluster(tmp_path)
    path = f"--export=ALL,PATH={Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = ROOT / "cluster/driver.sbatch"
    (number,) = slurm.call("sbatch", "--parsable", path, f"--chdir={tmp_path}", script, *RUN[1:])
    wait_for((tmp_path / "held").exists, "the model was held")
    assert len(slurm.jobs()) == 2
    # What Slurm sends two minutes before the wall time.
    slurm.call("scancel", "--batch", "--signal=TERM", number)
    wait_for(lambda: number not in slurm.jobs(), "the driver ended")
    log = (tmp_path / f"mlsis-driver-{number}.out").read_text()
    assert "Interrupted" in log and ":127.0.0.1:" in log and socket.gethostname() in log
    assert slurm.jobs() == []
