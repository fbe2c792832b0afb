"""Study files: what they mean, the forms they come in, and what is refused."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mlsis_dask as md
from tests.cli.support import mlsis
from tests.internals import read_study

FORMAT_1 = Path(__file__).parent / "format_1"
MODEL = "def margin(R, S, bias=0):\n    return R - S + bias\n"
STUDY = """\
name = "Träger"
[inputs]
R = { distribution = "lognormal", mean = 8, cov = 0.1 }
S = { distribution = "gumbel", mean = 3, std = 0.5 }
[solver]
python = "model.py:margin"
[method]
name = "sis"
samples = 200
[run]
seed = 1
[cluster]
workers = 0
"""
SOLVER = 'python = "model.py:margin"'


def write(folder, text=STUDY, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return folder / "study.toml"


def test_format_1_keeps_its_meaning():
    study = read_study(FORMAT_1 / "study.toml")
    inputs = {
        "R": md.lognormal(12, cov=0.1),
        "S": md.gumbel(2, std=0.5),
        "a": stats.norm(0, 0.1),
        "b": md.weibull(1, cov=0.1),
        "c": md.gamma(1, cov=0.1),
        "d": stats.uniform(0.5, 1),
        "e": md.uniform(1, std=0.1),
        "f": stats.beta(2, 5, 1, 0.5),
        "limit": 8.0,
        "soil": md.RandomField(
            distribution="lognormal",
            mean=2,
            std=0.2,
            covariance="separable-exponential",
            length=(0.5, 1),
            box=[(0, 1), (0, 2)],
            cells=[(2, 2), (4, 2)],
            modes=[2, 3],
        ),
        "wind": md.RandomField(
            [np.array([[0, 0], [1, 1]]), np.array([[0, 0], [0.5, 0.25], [1, 1]])],
            weights=[1, 2, 1],
            std=0.1,
            covariance="matern",
            smoothness=1.5,
            length=1,
            share=0.9,
        ),
    }

    def level(bias):
        def margin(R, S, a, b, c, d, e, f, limit, soil, wind):
            strength = R - 1.5 * S * b * c * d * e / f + a - soil.mean(1) + wind.sum(1) + bias
            return np.minimum(strength, np.maximum(R - 10, limit - S))

        return margin

    twin = md.Problem([level(0.2), level(0)], inputs, correlation={("R", "S"): 0.3})
    u = 2 * np.random.default_rng(0).standard_normal((10, twin.dim))
    assert (study.problem.name, study.problem.dims) == ("Träger", twin.dims)
    for k in (0, 1):
        assert study.problem.evaluate(u, k) == pytest.approx(twin.evaluate(u, k), rel=1e-12)
    assert study.problem.levels[0].resources == {"cores": 1}
    assert study.settings.method == md.MLSIS(
        200,
        1.0,
        "acs",
        seed_fraction=0.2,
        probe_fraction=0.25,
        level_tolerance=0.01,
        resampling="systematic",
        burn_in=1,
    )
    store = FORMAT_1 / "out/study.zarr"
    assert study.options == {
        "seed": 4,
        "store": store,
        "max_cost": 1e5,
        "on_failure": "fail",
        "repeats": 2,
    }
    assert study.cluster.workers == 3


def test_levels_pass_their_config_to_a_umbridge_server(tmp_path):
    solver = """
        umbridge = "http://127.0.0.1:4242"
        name = "beam"
        config = { order = 2 }
        output = 1
        fails_below = 0.5
        timeout = 60
        retries = 2
        version = "7"
        [[levels]]
        config.level = 0
        [[levels]]
        config.level = 1
    """
    levels = read_study(write(tmp_path, STUDY.replace(SOLVER, solver))).problem.levels
    options = {"output": 1, "fails_below": 0.5, "timeout": 60, "retries": 2, "version": "7"}
    for k, level in enumerate(levels):
        config = {"order": 2, "level": k}
        twin = md.models.UMBridge("http://127.0.0.1:4242", "beam", config=config, **options)
        assert vars(level.function) == vars(twin)


def other_case(text):
    for word in ("lognormal", "gumbel", '"sis"', "mean", "[solver]", "samples"):
        text = text.replace(word, word.upper())
    return text


@pytest.mark.parametrize(
    ("folder", "text", "encoding"),
    [
        ("a", STUDY, "utf-8-sig"),
        ("a", STUDY, "utf-16"),
        ("a", STUDY, "utf-16-be"),
        ("a", STUDY.replace("\n", "\r\n"), "utf-8"),
        ("a", other_case(STUDY), "utf-8"),
        ("mes études; $HOME {x} 'é'", STUDY, "utf-8"),
    ],
    ids=["BOM", "UTF-16", "UTF-16 without BOM", "CRLF", "letter case", "folder"],
)
def test_the_form_of_the_file_changes_nothing(tmp_path, folder, text, encoding):
    answer = mlsis("run", write(tmp_path / folder, text, encoding), "--json").json
    inputs = {"R": md.lognormal(8, cov=0.1), "S": md.gumbel(3, std=0.5)}
    result = md.estimate(md.Problem(lambda R, S: R - S, inputs), md.SIS(200), seed=1)
    assert (answer["probability"], answer["name"]) == (result.probability, "Träger")


def test_flags_override_the_file(tmp_path):
    path = write(tmp_path)
    merged = mlsis("run", path, "--json", "--kernel", "acs", "--seed", 2).json
    stated = write(tmp_path, STUDY.replace("200", '200\nkernel = "acs"').replace("= 1\n", "= 2\n"))
    assert merged["probability"] == mlsis("run", stated, "--json").json["probability"]
    replaced = mlsis("run", path, "--json", "--method", "monte-carlo")
    assert replaced.json["evaluations"] == [100_000] and "replaces the study's sis" in replaced.err


def test_the_cluster_file_is_relative_to_the_study(tmp_path):
    path = write(tmp_path, STUDY.replace("workers = 0", 'file = "q/c.yaml"'))
    assert "c.yaml" in mlsis("check", path).err
    (tmp_path / "q").mkdir()
    (tmp_path / "q/c.yaml").write_text("jobqueue: {pbs: {cores: 2, memory: 2GB}}")
    assert "#PBS" in mlsis("run", path, "--dry-run").out


@pytest.mark.slow
def test_levels_from_several_files_reach_the_workers(tmp_path, client):
    levels = '[[levels]]\npython = "rough.py:margin"\ncost = 1\n[[levels]]\ncost = 2\n' + SOLVER
    path = write(tmp_path, STUDY.replace(SOLVER, levels))
    (tmp_path / "offsets.py").write_text("BIAS = 0.1")
    (tmp_path / "rough.py").write_text(
        "import offsets\ndef margin(R, S):\n    return R - S + offsets.BIAS\n"
    )
    run = ("run", path, "--json", "--samples", 200, "--method", "mlsis")
    remote = mlsis(*run, "--scheduler", client.scheduler.address).json
    assert remote["probability"] == pytest.approx(mlsis(*run).json["probability"], rel=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("cov = 0.1", "cov = 0,1", r"line 3: .*decimals with a point"),
        ("cov = 0.1", 'cov = "0,1"', r"inputs.R.cov must be a number.*decimal point"),
        ("cov = 0.1", "cov = 10%", r"line 3: .*as a fraction"),
        ("cov = 0.1", "cov = .1", r"line 3: .*digit on both sides"),
        ("mean = 8", "mean = 8 kN", r"line 3: .*without its unit"),
        ("mean = 8", "mean = −8", r"line 3: .*plain hyphen"),
        ("mean = 8", "maen = 8", r"unknown key inputs.R.maen. Did you mean 'mean'"),
        ("mean = 8", "mean = 8, MEAN = 9", r"inputs.R.MEAN is given twice"),
        ("mean = 8", "mean = -8", r"inputs.R: .*greater than 0"),
        ("cov = 0.1", "cov = 0.1, std = 1", r"inputs.R: .*exactly one of std and cov"),
        ('"gumbel"', "gumbel", r"line 4: .*text in quotes"),
        ('"gumbel"', "“gumbel”", r"line 4: .*straight quotes"),
        ('"gumbel"', '"gumble"', r"inputs.S.distribution.*Did you mean 'gumbel'"),
        ('"gumbel"', '"beta"', r'write "scipy.beta"'),
        ('"gumbel"', '"scipy.poison"', r"no distribution 'poison'. Did you mean 'poisson'"),
        ('"gumbel", mean = 3, std = 0.5', '"scipy.beta", a = 1', r"inputs.S: scipy.beta needs b"),
        ("samples = 200", "samples = 10,000", r"line 9: .*thousands separator"),
        ("samples = 200", "samples = 200.000", r"line 9: .*thousands separator"),
        ("samples = 200", "samples = 1e12", r"method: samples .*above the limit"),
        ("samples = 200", "cov = 0.1", r"method: cov is not a setting of the method sis"),
        ("seed = 1", "seed = 1\nseed = 2", r"line 12: .*given twice"),
        ("seed = 1", "seed = true", r"run.seed must be a number"),
        ("seed = 1", 'on_failure = "drop"', r"run: unknown on_failure"),
        ("seed = 1", r'store = "C:\Users\me"', r"line 11: .*forward slashes"),
        ("seed = 1", r'store = "runs\new"', r"line 11: .*forward slashes"),
        ("seed = 1", r'store = "my runs\new"', r"run.store .*forward slashes"),
        ("seed = 1", r"store = 'runs\new'", r"run.store .*forward slashes"),
        ("[method]", "[methods]", r"unknown key methods. Did you mean 'method'"),
        ("[method]", "[levels]\n[method]", r"\[\[levels\]\], in double brackets"),
        ("[method]", "[[levels]]\n[[levels]]\n[method]", r"levels\[1\] solves the same"),
        ("[method]", "[correlation]\nR.T = 0.3\n[method]", r"no input 'T'"),
        ("[method]", "[correlation]\nRS = 0.3\n[method]", r"correlation.RS must name two"),
        ("workers = 0", 'workers = 0\nfile = "c.yaml"', r"cluster needs exactly one"),
        ('name = "Träger"', "format = 2\nnovelty = 1", r"reads format 1"),
        (SOLVER, "", r"solver needs exactly one of the keys python, command, umbridge"),
        (SOLVER, 'python = "model.py:margn"', r"Did you mean 'margin'"),
        (SOLVER, 'command = "solve -i x"', r"solver.command must be a list.*each word"),
        (SOLVER, SOLVER + "\ntimeout = 5", r"timeout does not go with python"),
        (SOLVER, SOLVER + "\nparameters.bais = 1", r"Did you mean 'bias'"),
        (SOLVER, SOLVER + "\nparameters.R = 1", r"R is both an input and a parameter"),
        (SOLVER, SOLVER + "\nvectorized = False", r"line 7: .*lower case"),
        (SOLVER, SOLVER + "\nparameters.bias = [0,5, 1,5]", r"line 7: .*decimal commas"),
        (SOLVER, "[[solver.series]]\n" + SOLVER, r"at least two components"),
    ],
)
def test_what_is_wrong_or_ambiguous_gets_its_place_and_advice(tmp_path, old, new, said):
    assert old in STUDY
    outcome = mlsis("check", write(tmp_path, STUDY.replace(old, new)))
    assert outcome.code == 2 and re.search("study.toml.*" + said, outcome.err), outcome.err


def test_limits_and_legacy_encodings_are_refused_at_once(tmp_path, full_stack):
    def refused(path, said):
        with pytest.raises(md.InputError, match=said):
            read_study(path)

    refused(write(tmp_path, encoding="cp1252"), "line 1: .*save it as UTF-8")
    refused(write(tmp_path, "inputs = 1e9\n[solver]\n" + SOLVER), "above the limit")
    refused(write(tmp_path, "a = " + "[" * 10_000), "beyond all limits")
    with (tmp_path / "study.toml").open("wb") as file:
        file.truncate(2**27)
    refused(tmp_path / "study.toml", "above the limit")


@pytest.fixture(scope="module")
def copy_of_format_1(tmp_path_factory):
    return shutil.copytree(FORMAT_1, tmp_path_factory.mktemp("study") / "copy")


ODD_VALUES = [
    *("0", "-1", "1.5", "nan", "inf", "1e300", "9" * 400, "true", "2020-01-01", "''", "'x'"),
    *('"\\u0000"', "[]", "[[]]", "[1, 'x']", "[[1], 2]", "[{}]", "{}", "{a = 1}", "{a = {b = []}}"),
]
VALUES = list(
    re.finditer(
        r'(?<== )("[^"]*"|[\w.]+|\[.*\]$|\{.*\}$)', (FORMAT_1 / "study.toml").read_text(), re.M
    )
)


@given(st.sampled_from(VALUES), st.sampled_from(ODD_VALUES))
def test_any_value_in_any_place_is_read_or_refused(copy_of_format_1, place, value):
    path = copy_of_format_1 / "study.toml"
    path.write_text(place.string[: place.start()] + value + place.string[place.end() :])
    try:
        assert read_study(path).problem.levels
    except md.InputError as error:
        assert "study.toml" in str(error)
