import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mlsis_dask as md
from mlsis_dask.models import ExternalProgram
from tests.internals import fingerprint
from tests.models.programs import PYTHON, faulty_program, is_gone, wait_until

A = {"a": stats.norm()}
ECHO = ["echo", "{{a}}"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_levels_with_parameters_thresholds_and_resources():
    def level(n, **options):
        command = [*PYTHON, "-c", "print({{a}} / {{n}})"]
        return ExternalProgram(command, parameters={"n": n}, scratch="scratch", **options)

    levels = [
        level(1, fails_above=3),
        level(2, fails_below=-1, resources={"cores": 4}),
        md.Level(level(4, fails_above="limit"), cost=2),
    ]
    levels[:2] = [md.Level(each, dim=1) for each in levels[:2]]
    problem = md.Problem(levels, A | {"limit": stats.norm(10, 1)})
    assert [problem.evaluate([[2, 1]], k)[0] for k in range(3)] == [1, 2, 10.5]
    assert [level.resources for level in problem.levels] == [None, {"cores": 4}, None]
    assert not list(Path("scratch").iterdir())


def test_unnamed_inputs_and_fields():
    assert md.Problem(ExternalProgram(["echo", "{{x[1]}}"]), 2).evaluate([[1, 2]]) == 2
    Path("field.in").write_text("{{E}}\n")
    add = "print(sum(map(float, open('field.in'))))"
    field = md.RandomField(box=[(0, 1)], cells=5, length=0.5, modes=2)
    problem = md.Problem(ExternalProgram([*PYTHON, "-c", add], templates="field.in"), {"E": field})
    assert_allclose(problem.evaluate([[1, 2]]), field.realise(np.array([[1.0, 2]]), 0).sum())


def test_all_that_a_solve_needs_travels_with_the_object():
    study = Path("Brücke 1")
    (study / "lib").mkdir(parents=True)
    (study / "deck.tpl").write_text("{{a}}\r\n", encoding="utf-16")
    (study / "lib" / "offset").write_text("100")
    (study / "scale").write_text("10")
    (study / "main.py").write_text(
        "import os, sys\n"
        "read = lambda name: float(open(name).read())\n"
        "scale = read(sys.argv[1].partition('=')[2])\n"
        "print(read('in/deck') * scale + read('lib/offset') + float(os.environ['SHIFT']))"
    )
    program = ExternalProgram(
        [*PYTHON, "main.py", "--scale=scale"],
        templates={"in/deck": "deck.tpl"},
        files=["lib"],
        env={"SHIFT": 0.5},
        folder=study,
    )
    sent = pickle.dumps(program)
    shutil.rmtree(study)
    assert pickle.loads(sent)(a=2.0) == 120.5


def test_a_program_beside_the_study_is_found_or_copied():
    Path("solve").write_text(f"#!{sys.executable} -S\nimport sys\nprint(sys.argv[1])")
    Path("solve").chmod(0o755)
    in_place = [ExternalProgram([name, "{{a}}"]) for name in ("./solve", "solve")]
    assert [program(a=2.0) for program in in_place] == [2, 2]
    copied = ExternalProgram(["./solve", "{{a}}"], files=["solve"])
    Path("solve").unlink()
    assert copied(a=3.0) == 3


def test_files_from_a_run_by_hand_are_neither_read_nor_overwritten():
    for name in ("log", "result"):
        Path(name).write_text("1.0")
    command = [*PYTHON, "-c", "open('log', 'w').write('{{a}}')", "log", "result"]
    with pytest.raises(md.SolveError, match="did not write 'result'"):
        ExternalProgram(command, output="result", scratch=".")(a=2.0)
    assert Path("log").read_text() == "1.0"


def test_names_and_values_reach_no_shell(tmp_path):
    text = f"""$(touch {tmp_path}/x); `touch {tmp_path}/x` "q" 'q' $HOME {{{{a}}}} {{b}} * > y"""
    name = "it's $a; b"
    record = "import json, sys; json.dump(sys.argv[2:], open(sys.argv[1], 'w')); print(1)"
    program = ExternalProgram(
        [*PYTHON, "-c", record, tmp_path / "seen", "{{text}}", "{{" + name + "}}"],
        parameters={"text": text},
    )
    md.Problem(program, {name: stats.norm()}).evaluate([[0.5]])
    assert json.loads(Path("seen").read_text()) == [text, "0.5"]
    assert [path.name for path in tmp_path.iterdir()] == ["seen"]


@pytest.mark.parametrize(
    ("fault", "words"),
    [("exit", "exit code 7"), ("signal", "signal 9"), ("missing", "did not write"), ("nan", "NaN")],
)
def test_a_failed_solve_keeps_its_folder_and_shows_the_solvers_words(tmp_path, fault, words):
    values, failures = md.Problem(faulty_program(tmp_path, fault), A).solve([[0], [-2], [3]])
    assert_allclose(values, [1, np.nan, -2])
    (kept,) = Path(tmp_path, "scratch").iterdir()
    assert (kept / "case.in").read_text() == "-2.0"
    for part in (words, "stiffness matrix is singular", str(kept)):
        assert part in failures[1]


@pytest.mark.parametrize(
    ("place", "source"), [("", "standard output"), (">&2", "standard error"), (">> out", "'out'")]
)
def test_a_line_that_matches_errors_fails_the_solve(place, source):
    script = (
        f"echo g = {{{{a}}}} > out; case {{{{a}}}} in -*) echo ' *ERROR: no pivot' {place};; esac"
    )
    options = {"output": "out", "pattern": "g", "scratch": "."}
    plain = ExternalProgram(["sh", "-c", script], **options)
    strict = ExternalProgram(["sh", "-c", script], errors=r"^ \*(ERROR|WARNING)", **options)
    assert plain(a=-2.0) == -2
    for level in (strict, md.series(plain, strict)):
        values, failures = md.Problem(level, A).solve([[1], [-2]])
        assert_allclose(values, [1, np.nan])
        assert "'*ERROR: no pivot' in " in failures[1] and f"{source}, which" in failures[1]


def test_errors_are_found_in_a_log_that_is_too_long_to_hold(monkeypatch):
    monkeypatch.setattr("mlsis_dask.checks.MAX_FILE_BYTES", 10)
    command = ["sh", "-c", "echo {{a}} > out; seq 20; echo ERROR"]
    with pytest.raises(md.SolveError, match="wrote 'ERROR'"):
        ExternalProgram(command, output="out", errors="^ERROR$", scratch=".")(a=1.0)


@pytest.mark.parametrize(("files", "inner"), [(["case"], "case/"), ({".": "case"}, "")])
def test_empty_folders_are_copied_and_change_no_fingerprint(files, inner):
    def program():
        result = f"{inner}results/0/g"
        return ExternalProgram(["sh", "-c", "echo {{a}} > " + result], files=files, output=result)

    Path("case").mkdir()
    Path("case/mesh").write_text("1")
    before = fingerprint(program())
    Path("case/results/0").mkdir(parents=True)
    assert program()(a=2.0) == 2
    assert fingerprint(program()) == before


# A child in a session of its own, and a grandchild whose parent has gone.
FAMILY = """
import os, signal, sys, time
def stay():
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    open(os.path.join(sys.argv[1], f"pid-{os.getpid()}"), "w").close()
    time.sleep(600)
if sys.argv[2] == "detach" and not os.fork():
    os.setsid()
    stay()
if not os.fork():
    os._exit(0) if os.fork() else stay()
stay()
"""


def family(folder):
    return [int(path.name[4:]) for path in folder.glob("pid-*")]


def test_the_time_limit_ends_the_whole_process_tree(tmp_path):
    command = [*PYTHON, "-c", FAMILY, tmp_path, "detach", "{{a}}"]
    with pytest.raises(md.SolveError, match="timed out after 2 s"):
        ExternalProgram(command, timeout=2, scratch=".")(a=1.0)
    assert len(family(tmp_path)) == 3
    wait_until(lambda: all(map(is_gone, family(tmp_path))))


def test_a_solver_does_not_outlive_a_killed_worker(tmp_path):
    command = [*PYTHON, "-c", FAMILY, str(tmp_path), "stay", "{{a}}"]
    code = f"import mlsis_dask as md; md.models.ExternalProgram({command!r}, scratch='.')(a=1.0)"
    with subprocess.Popen([sys.executable, "-c", code]) as worker:
        try:
            wait_until(lambda: len(family(tmp_path)) == 2)
        finally:
            worker.kill()
    wait_until(lambda: all(map(is_gone, family(tmp_path))))


def test_identity_follows_contents_and_not_places(tmp_path):
    def mark(folder="one", command=("solver.py",), **options):
        command = ["cat", *command, tmp_path / "library", f"--table={tmp_path / 'table'}"]
        options = {"templates": "deck", "parameters": {"n": 1}, "files": "mesh"} | options
        return fingerprint(ExternalProgram(command, folder=folder, **options))

    Path("one").mkdir()
    files = ["one/deck", "one/solver.py", "one/mesh", "library", "table"]
    for name in files:
        Path(name).write_text("{{a}} {{n}}")
    shutil.copytree("one", "two")
    assert mark() == mark("two") == mark(timeout=5, scratch="elsewhere")
    marks = [mark(), mark(command=["solver.py", "-x"]), mark(parameters={"n": 2})]
    marks += [mark(fails_above=1), mark(fails_below=1), mark(pattern="g"), mark(output="o")]
    marks += [mark(env={"A": "1"}), mark(errors="ERROR"), mark(errors="WARNING")]
    for name in files:
        Path(name).write_text("{{a}} {{n}} changed")
        marks.append(mark())
    assert len(set(marks)) == len(marks)


@pytest.mark.parametrize(
    ("command", "options", "message"),
    [
        ("echo {{a}}", {}, "must be a list"),
        (["echo", None], {}, "must be text"),
        (["echo", "{a}"], {}, "two braces"),
        (["echo", "{{A}}"], {}, "uses 'A'.*Did you mean 'a'"),
        (["echo", "{{n}}"], {"parameters": {"n": 1}, "fails_above": "b"}, "uses 'b'"),
        (["no-such-solver", "{{a}}"], {}, "cannot start the program 'no-such-solver'"),
        (ECHO, {"parameters": {"n": 1}}, "'n' is unused"),
        (ECHO, {"templates": ["absent"]}, "absent: No such file"),
        (ECHO, {"templates": {"deck": "E\n{{a}}"}}, "paths of files, not their text"),
        (ECHO, {"files": {"../up": __file__}}, "inside the solve's scratch folder"),
        (ECHO, {"files": [__file__, __file__]}, "two files"),
        (ECHO, {"files": {"out": __file__}, "output": "out"}, "also among"),
        (ECHO, {"output": "/result"}, "inside the solve's scratch folder"),
        (ECHO, {"pattern": "("}, "not a regular expression"),
        (ECHO, {"pattern": "(a)(b)"}, "2 groups"),
        (ECHO, {"fails_above": 1, "fails_below": 0}, "not both"),
        (ECHO, {"errors": "*ERROR"}, "errors .* not a regular expression"),
        (ECHO, {"errors": ["ERROR"]}, "errors must be a regular expression"),
        (ECHO, {"errors": "ERROR|"}, "matches every line"),
        (ECHO, {"timeout": 0}, "timeout"),
        (ECHO, {"env": {"A=B": "1"}}, "env cannot hold"),
    ],
)
def test_a_wrong_set_up_is_bad_input_and_never_a_failed_solve(command, options, message):
    with pytest.raises(md.InputError, match=message):
        md.Problem(ExternalProgram(command, scratch="scratch", **options), A).solve([[0]])
    assert not list(Path().glob("scratch/*"))


def test_an_input_that_no_placeholder_takes_is_refused():
    with pytest.raises(md.InputError, match="'b' would not reach"):
        md.Problem(ExternalProgram(ECHO), A | {"b": stats.norm()})


@pytest.fixture
def windows_names(monkeypatch):
    """Looks for programs as on Windows. Returns a function that writes one with a given value."""
    monkeypatch.setattr("mlsis_dask.models.process._WINDOWS", True)
    monkeypatch.setenv("PATHEXT", ".EXE;.BAT")

    def write(name, value):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(f"#!/bin/sh\necho {value}")
        Path(name).chmod(0o755)

    return write


@pytest.mark.parametrize(
    ("word", "file", "options"),
    [
        ("solve", "solve.bat", {}),
        ("./solve", "solve.exe", {}),
        ("solve.bat", "solve.bat", {}),
        ("bin/solve", "bin/solve.bat", {}),
        ("solve", "bin/solve.bat", {"files": ["bin/solve.bat"]}),
        ("solve", "bin/solve.bat", {"env": {"Path": "bin"}}),
        ("solve", "bin/solve.cmd", {"env": {"PATH": "bin", "PATHEXT": ".CMD"}}),
    ],
)
def test_windows_programs_are_found_and_fingerprinted(windows_names, word, file, options):
    marks = set()
    for value in (1, 2):
        windows_names(file, value)
        program = ExternalProgram([word, "{{a}}"], **options)
        assert program(a=0.0) == value
        marks.add(fingerprint(program))
    assert len(marks) == 2


def test_text_that_a_batch_file_would_run_is_refused(windows_names):
    windows_names("solve.bat", 1)
    with pytest.raises(md.InputError, match="batch file"):
        ExternalProgram(["solve", "{{a}}", "this & that"])(a=0.0)
