"""The commands, their flags, streams and exit codes."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from dataclasses import fields

import pytest

import mlsis_dask as md
from tests.cli.support import SMALL_RUN, mlsis, start_mlsis

HERE = ("--workers", "0")
MODEL = """
import numpy as np
import mlsis_dask as md

coarse = md.Level(lambda u: 2.9 - u[:, 0], cost=1)
fine = md.Level(lambda u: 3.0 - u[:, 0], cost=4)
problem = md.Problem([coarse, fine], 2, name="[bold]x[/] \\x1b[2J")
safe = md.Problem(lambda u: 1 + u[:, 0] ** 2, 1)
patchy = md.Problem(lambda u: np.where(u[:, 1] > 1, np.nan, 2 - u[:, 0]), 2)
shapeless = md.Problem(lambda u: u, 2)
"""


@pytest.fixture(autouse=True)
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mlsis_dask", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--weight-cov" in done.stdout
    imported = set(re.findall(r"(?m)\| +(\w+)$", done.stderr))
    heavy = {"numpy", "scipy", "dask", "distributed", "xarray", "zarr", "bokeh", "numba", "skfem"}
    assert "cyclopts" in imported and not imported & heavy


def test_every_setting_of_every_method_has_a_flag():
    methods = [md.Auto, md.MLSIS, md.SIS, md.MLSuS, md.SuS, md.MonteCarlo]
    settings = {field.name for method in methods for field in fields(method)}
    flags = set(re.findall(r"--[\w-]+", mlsis("run", "--help").out))
    assert {f"--{name.replace('_', '-')}" for name in settings} <= flags


@pytest.mark.parametrize(
    ("flags", "method", "options"),
    [
        ("--cov 0.2", lambda: md.Auto(cov=0.2), {}),
        ("--samples 2e2", lambda: md.MLSIS(samples=200), {}),
        ("--method MonteCarlo --samples 50000", lambda: md.MonteCarlo(50000), {}),
        ("--method MLSuS --p0 0.25 --repeats 2", lambda: md.MLSuS(p0=0.25), {"repeats": 2}),
        (
            "--method sis --kernel ACS --weight-cov 1 --seed-fraction 0.2 --burn-in 1",
            lambda: md.SIS(kernel="acs", weight_cov=1, seed_fraction=0.2, burn_in=1),
            {},
        ),
    ],
)
def test_flags_give_what_the_python_call_gives(flags, method, options):
    outcome = mlsis("run", "model.py:problem", *HERE, "--seed", 7, "--json", *flags.split())
    namespace = {}
    exec(MODEL, namespace)
    result = md.estimate(namespace["problem"], method(), seed=7, **options)
    assert outcome.code == 0
    for key in ("probability", "cov", "beta", "converged", "cost"):
        assert outcome.json[key] == getattr(result, key)
    assert outcome.json["interval"] == list(result.interval())
    assert outcome.json["evaluations"] == list(result.evaluations)
    assert ("runs mlsis" in outcome.err) == flags.startswith("--samples")


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("run", "TARGET"),
        ("rnu x", "rnu"),
        ("run flow-cell", "Did you mean 'flow-cell-2d'"),
        ("run none.py:problem", "cannot read none.py"),
        ("run none.toml", "cannot read none.toml"),
        ("run model.py:problme", "Did you mean 'problem'"),
        ("run model.py:fine", "must be a Problem"),
        ("run model.py:shapeless --workers 0", "shape"),
        ("run model.py --sample 5", "Did you mean --samples"),
        ("run model.py --samples -5", "samples must be at least"),
        ("run model.py --samples 100.5", "whole number"),
        ("run model.py --samples 1e15", "above the limit"),
        ("run model.py --samples 10.000", "thousands separator"),
        ("run model.py --samples 105", "whole"),
        ("run model.py --cov 0,1", "with a point"),
        ("run model.py --cov nan", "finite"),
        ("run model.py --cov 0.1 --samples 100", "--samples is not a setting of the method auto"),
        ("run model.py --method mlsis --cov 0.1", "It belongs to auto"),
        ("run model.py --method sis --kernel vmf", "Did you mean 'vmfn'"),
        ("run model.py --method mlsiss", "Did you mean 'mlsis'"),
        ("run model.py --seed -1", "seed"),
        ("run model.py --max-cost 0", "max_cost"),
        ("run model.py --on-failure drop", "raise, fail, safe"),
        ("run model.py --repeats 0", "repeats"),
        ("run model.py --workers -1", "workers"),
        ("run model.py --workers 1e6", "above the limit"),
        ("run model.py --workers 1 --cluster c.yaml", "give only one"),
        ("run model.py --dry-run", "needs --cluster"),
        ("run model.py --store model.py", "not a store"),
        ("run model.py --store=", "--store"),
        ("show none.zarr", "none.zarr"),
        ("report .", "store"),
        ("check model.py --points 1", "--points"),
    ],
)
def test_bad_input_is_refused_before_a_cluster_starts(arguments, said, tmp_path):
    outcome = mlsis(*arguments.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert said in outcome.err and "Dashboard" not in outcome.err
    assert (tmp_path / "model.py").read_text() == MODEL


@pytest.mark.parametrize("method", ["mlsis", "sis", "mlsus", "sus"])
def test_scouts_are_set_by_key_or_flag_and_leave_the_estimate_alone(method, tmp_path):
    (tmp_path / "g.py").write_text("def g(u):\n    return 2 - u[:, 0]\n")
    (tmp_path / "s.toml").write_text(
        f'inputs = 2\nsolver.python = "g.py:g"\n[method]\nname = "{method}"\nsamples = 200\n'
        "scouts = 0\n"
    )
    run = ("run", "s.toml", *HERE, "--seed", 1, "--json")
    without, scouted = mlsis(*run).json, mlsis(*run, "--scouts", 32).json
    assert scouted["probability"] == without["probability"]
    assert scouted["cost"] >= without["cost"] + 32


@pytest.mark.parametrize("line", ["1 / 0", "def f(:", "raise SystemExit(0)", "import nowhere"])
def test_an_error_in_the_model_file_names_its_line(line, tmp_path):
    (tmp_path / "broken.py").write_text(f"\n\n{line}\n")
    outcome = mlsis("run", "broken.py:problem")
    assert outcome.code == 2 and "broken.py, line 3" in outcome.err


def test_a_run_that_does_not_converge_exits_with_3_and_strict_json():
    for target, limit in [("model.py:safe", 1e5), ("model.py:problem", 10)]:
        outcome = mlsis("run", target, *HERE, *SMALL_RUN, "--max-cost", limit, "--store", "s")
        assert outcome.code == 3 and outcome.json["converged"] is False and outcome.json["reason"]
        assert outcome.json["cost"] <= limit and outcome.json["cov"] is None
        assert mlsis("show", "s").code == 3


def test_failed_solves_follow_the_policy():
    run = ("run", "model.py:patchy", *HERE, "--method", "monte-carlo", "--seed", 1, "--json")
    stopped = mlsis(*run)
    assert (stopped.code, stopped.out) == (1, "") and "NaN" in stopped.err
    failing, safe = (mlsis(*run, "--on-failure", way).json for way in ("fail", "safe"))
    assert failing["probability"] - safe["probability"] == pytest.approx(failing["failed"][0] / 1e5)


def test_show_and_report_need_only_the_store(tmp_path):
    run = ("run", "model.py", *HERE, *SMALL_RUN, "--store", "s.zarr", "--seed")
    first, second = mlsis(*run, 1), mlsis(*run, 2)
    (tmp_path / "model.py").unlink()
    assert mlsis("show", "s.zarr", "--json").json == second.json != first.json
    assert mlsis("show", "s.zarr", "--json", "--number", 1).json == first.json
    listed = mlsis("show", "s.zarr", "--list", "--json").json["results"]
    assert [(x["number"], x["probability"], x["latest"]) for x in listed] == [
        (1, first.json["probability"], False),
        (2, second.json["probability"], True),
    ]
    (tmp_path / "s.zarr/result/1/runs/zarr.json").write_bytes(b"")
    _, damaged, latest = mlsis("show", "s.zarr", "--list").out.splitlines()
    assert "damaged" in damaged and latest.startswith("2 *") and "[bold]x[/]" in latest
    assert mlsis("show", "s.zarr", "--list", "--number", 2).code == 2
    summary = mlsis("show", "s.zarr").out
    assert "[bold]x[/]" in summary and "\x1b" not in summary
    assert mlsis("report", "s.zarr/").out == "s.html\n"
    assert "<html" in (tmp_path / "s.html").read_text()
    (tmp_path / "mine.html").write_text("mine")
    assert mlsis("report", "s.zarr", "-o", "mine.html").code == 2
    assert (tmp_path / "mine.html").read_text() == "mine"


def test_stdout_holds_only_the_json_whatever_the_model_prints(tmp_path):
    (tmp_path / "loud.py").write_text(
        "import atexit, ctypes, os, mlsis_dask as md\n"
        "print('on import'); atexit.register(print, 'at exit')\n"
        "def margin(u):\n"
        "    print('by print'); os.write(1, b'by write'); ctypes.CDLL(None).puts(b'by C')\n"
        "    return 2 - u[:, 0]\n"
        "problem = md.Problem(margin, 1)\n"
    )
    with start_mlsis(tmp_path, "run", "loud.py", *HERE, "--seed", 1, *SMALL_RUN) as driver:
        outcome = driver.finish()
    assert outcome.json["converged"]
    for words in ("on import", "at exit", "by print", "by write", "by C"):
        assert words in outcome.err


def test_a_log_gets_a_plain_line_for_each_step():
    run = ("run", "model.py", *HERE, "--samples", 200, "--seed", 1)
    log = mlsis(*run).err
    assert re.search(r"step \d  temper  level 0  σ [\d.]+ .* cost [\d.]+", log)
    assert re.search(r"bridge  level 1  σ [\d.]+  β 1 ", log) and "\x1b" not in log
    assert "step" not in mlsis(*run, "--quiet").err


def test_a_terminal_gets_a_live_table():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "mlsis_dask", "run", "model.py", *HERE, "--samples", "200"]
    env = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen([*command, "--seed", "1"], stdout=theirs, stderr=theirs, env=env):
        os.close(theirs)
        screen = b""
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                screen += chunk
    os.close(ours)
    text = re.sub(r"\x1b\[\d*m", "", screen.decode())
    assert re.search(r"step +kind +level +σ +β .* cost", text)
    assert "[bold]x[/]" in text and "\x1b[2J" not in text
    assert text.rfind("\x1b[?25h") > text.rfind("\x1b[?25l") >= 0, "the cursor is shown again"


def test_control_codes_in_an_error_stay_text():
    outcome = mlsis("run", "\x1b]0;title\x07[/red].toml")
    assert "\\x1b]0;title\\x07[/red].toml" in outcome.err and "\x1b" not in outcome.err
