"""Cluster files, and the job scripts that they give."""

import re
import shlex
import subprocess

import pytest
from distributed.cli.dask_worker import main as worker_command
from hypothesis import given
from hypothesis import strategies as st

from mlsis_dask import InputError
from mlsis_dask.clusters.batch_systems import SYSTEMS
from mlsis_dask.clusters.job_queue import job_script
from tests.cli.support import ROOT, mlsis

SMALLEST = "jobqueue:\n  slurm:\n    cores: 8\n    memory: 16GB\n"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def script(tmp_path):
    def script(text, encoding="utf-8", **options):
        (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
        return job_script(tmp_path / "c.yaml", **options)

    return script


def worker_options(script):
    """The last line of the script, as the worker's own parser reads it."""
    words = shlex.split(script.strip().splitlines()[-1])
    assert words[1:3] == ["-m", "distributed.cli.dask_worker"]
    for name in ("cert.pem", "key.pem"):
        words = [__file__ if word == f"TEMPORARY/{name}" else word for word in words]
    return worker_command.make_context("worker", words[3:]).params


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=15G", "#SBATCH -t 02:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=8:mem=15GB", "#PBS -l walltime=02:00:00"]),
        ("lsf", ["#BSUB -n 8", '#BSUB -R "span[hosts=1]"', "#BSUB -W 02:00"]),
        ("sge", ["#$ -pe smp 8", "#$ -l h_vmem=2G", "#$ -l h_rt=02:00:00", "#$ -S /bin/bash"]),
    ],
)
def test_the_shipped_files_give_sound_scripts(name, header, tmp_path):
    outcome = mlsis("run", "diffusion-1d", "--cluster", ROOT / f"cluster/{name}.yaml", "--dry-run")
    assert outcome.code == 0 and "1 to 8 jobs of 8 workers" in outcome.err
    assert {*header, "export OPENBLAS_NUM_THREADS=1"} <= set(outcome.out.splitlines())
    subprocess.run(["bash", "-n"], input=outcome.out, text=True, check=True)
    options = worker_options(outcome.out)
    assert options["scheduler"].startswith("tls://") and options["tls_key"]
    assert (options["n_workers"], options["nthreads"]) == ("8", 1)
    assert options["dashboard_address"] == "127.0.0.1:0"
    lifetime, stagger = (float(options[key][:-1]) for key in ("lifetime", "lifetime_stagger"))
    assert 6600 < lifetime - stagger < lifetime + stagger < 7200 - 60
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_commented_keys_of_the_shipped_files_are_valid(name, script):
    text = (ROOT / f"cluster/{name}.yaml").read_text()
    filled = script(re.sub(r"(?m)^    # (?=[a-z-]+:|  - )", "    ", text))
    assert "module load calculix" in filled and "my-project" in filled
    assert worker_options(filled)["interface"] == "ib0"


@pytest.mark.parametrize(
    ("name", "walltime", "seconds"),
    [
        ("slurm", "90", 5400),
        ("slurm", "10:30", 630),
        ("slurm", "1-12", 129600),
        ("slurm", "2-00:30", 174600),
        ("pbs", "10:30", 630),
        ("pbs", "600", 600),
        ("lsf", "10:30", 37800),
        ("sge", "10:00:00", 36000),
        ("sge", "1::1", 3601),
        ("sge", ":20:0", 1200),
    ],
)
def test_each_system_has_its_own_clock(name, walltime, seconds, script):
    # Unquoted, YAML would read 10:30 as a number in base 60.
    text = script(SMALLEST.replace("slurm", name) + f"    walltime: {walltime}\n")
    assert re.search(rf"[ =]{walltime}$", text, re.MULTILINE)
    assert seconds - 301 < float(worker_options(text)["lifetime"][:-1]) < seconds


def test_an_sge_wall_time_may_end_in_a_colon(script):
    text = SMALLEST.replace("slurm", "sge")
    assert worker_options(script(text + '    walltime: "2::"'))["lifetime"] == "6900s"
    with pytest.raises(InputError, match=r"line 5: .* in quotes"):
        script(text + "    walltime: 2::\n")


@pytest.mark.parametrize(
    ("line", "shell"),
    [
        ("shebang: '#!/usr/bin/zsh -l'", "/usr/bin/zsh"),
        ("job-extra-directives: [-S /a/sh]", "/a/sh"),
    ],
)
def test_sge_is_told_the_users_own_shell(line, shell, script):
    text = script(SMALLEST.replace("slurm", "sge") + "    " + line)
    assert re.findall(r"#\$ -S (.*)", text) == [shell]


def test_encodings_and_spellings_give_the_same_script(script):
    text = SMALLEST + "    job-extra-directives: [--comment=é]\n    account: 0123\n"
    expected = script(text)
    assert "#SBATCH -A 0123" in expected
    assert script(text, "utf-16") == script(text.replace("\n", "\r\n"), "utf-8-sig") == expected
    assert script(text.replace("slurm", "SLURM").replace("job-extra-", "job_extra_")) == expected


def test_workers_are_shaped_for_the_levels_resources(script):
    mixed = worker_options(script(SMALLEST, needs=[None, {"cores": 4, "$(gpu);": 1}]))
    assert (mixed["n_workers"], mixed["nthreads"]) == ("2", 1)
    assert mixed["resources"] == "cores=4,$(gpu);=1"
    stated = worker_options(script(SMALLEST, needs=[{"cores": 1}, {"cores": 4}]))
    assert (stated["n_workers"], stated["nthreads"]) == ("2", 4)
    with pytest.raises(InputError, match="needs cores = 16 for one solve"):
        script(SMALLEST, needs=[{"cores": 16}])


def test_dask_settings_reach_the_workers(script):
    text = script(SMALLEST + "distributed:\n  comm:\n    timeouts: {connect: 2m}\n")
    assert "export DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=2m" in text
    plain = script(SMALLEST + "distributed:\n  comm:\n    require-encryption: false\n")
    assert worker_options(plain)["scheduler"].startswith("tcp://")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "one batch system"),
        ("cores: 8", "unknown key cores"),
        ("jobqueue:\n  slrum:\n    cores: 8", "Did you mean 'slurm'"),
        ("jobqueue:\n  slurm:\n    cores: 8", "needs cores and memory"),
        (SMALLEST + "  pbs:\n    cores: 1", "pbs and slurm"),
        (SMALLEST + "    waltime: 10", "jobqueue.slurm.waltime. Did you mean 'walltime'"),
        (SMALLEST + "    cores: 4", "line 5: cores is given twice"),
        (SMALLEST + "\tqueue: a", "line 5: .* not tabs"),
        (SMALLEST + '    python: "C:\\Users\\python"', "line 5: .* single quotes"),
        (SMALLEST + "    walltime: 2h", 'walltime is .2h.. Write it like "02:00:00"'),
        (SMALLEST + "    job-script-prologue: module load x", "must be a list"),
        (SMALLEST + "    log-directory: my logs", "cannot hold spaces"),
        (SMALLEST + "    processes: 9", "processes is 9"),
        (SMALLEST + "    scheduler-options: {hots: a}", "Did you mean 'host'"),
        (SMALLEST.replace("slurm", "lsf") + "    walltime: 02:00:00", 'like "02:00"'),
        (SMALLEST.replace("16GB", "1,5GB"), "decimals with a point"),
        (SMALLEST.replace("16GB", "16"), "with a unit"),
        (SMALLEST + "distributed:\n  adaptive: {maximum: 4}", "counts workers"),
        (SMALLEST + "distributed:\n  worker:\n    lifetime: {duration: 1h}", "within the walltime"),
        pytest.param("a: &a\n" + "- " * 5000, "not YAML that can be read", id="deep"),
        pytest.param("#" * 2**21, "above the limit", id="huge"),
    ],
)
def test_a_bad_file_is_refused_with_its_key_or_line(text, said, script, full_stack):
    with pytest.raises(InputError, match=f"c.yaml.*{said}"):
        script(text)


@given(
    st.sampled_from(["cores", "memory", "walltime", "processes", "death-timeout", "queue"]),
    st.text("0123456789:-.,GBs[]{}&*!'\" e", max_size=8) | st.sampled_from([".inf", ".nan", "no"]),
)
def test_any_value_gives_a_script_or_a_message(tmp_path_factory, key, value):
    lines = {"cores": "2", "memory": "4GB", key: value}
    path = tmp_path_factory.getbasetemp() / "any.yaml"
    path.write_text("jobqueue:\n  slurm:\n" + "".join(f"    {k}: {v}\n" for k, v in lines.items()))
    try:
        assert job_script(path).startswith("#!")
    except InputError as error:
        assert "any.yaml" in str(error)


def test_a_missing_batch_system_is_named(monkeypatch):
    monkeypatch.setenv("PATH", "")
    outcome = mlsis("run", "diffusion-1d", "--cluster", ROOT / "cluster/pbs.yaml")
    assert outcome.code == 1 and "qsub is not on PATH" in outcome.err


@pytest.mark.parametrize(
    "word",
    "2024_123 2024.10 0123 0x1F 1.0e+3 +7 0 no true 12:00:00 1:30.5 2024-03-01 .inf 1,2".split(),  # noqa: SIM905
)
def test_text_stays_as_it_was_written(word, script):
    keys = f"    account: {word}\n    queue: {word}\n    job-extra-directives:\n      - {word}\n"
    text = script(f"{SMALLEST}{keys}distributed:\n  nanny:\n    environ:\n      ON: {word}\n")
    lines = text.splitlines()
    assert {f"#SBATCH -A {word}", f"#SBATCH -p {word}", f"#SBATCH {word}"} <= set(lines)
    assert f"export DASK_DISTRIBUTED__NANNY__ENVIRON={shlex.quote(str({'ON': word}))}" in lines


def test_numbers_and_truth_values_are_still_read(script):
    memory = "distributed:\n  worker:\n    memory: {target: 0.60, spill: no}\n"
    text = script(
        SMALLEST.replace("16GB", "16_000_000_000") + memory + "    resources: {gpu: 1.50}"
    )
    assert "MEMORY__TARGET=0.6\n" in text and "MEMORY__SPILL=False\n" in text
    assert "--mem=15G" in text and worker_options(text)["resources"] == "gpu=1.5"
