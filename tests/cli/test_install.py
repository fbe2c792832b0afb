"""The package as users get it: installed away from the checkout."""

import json
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.cli.support import ROOT
from tests.pages import blocks


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_pins_meet_every_requirement_and_hold_no_url():
    text = (ROOT / "pins.txt").read_text()
    pins = [Requirement(line) for line in text.splitlines() if not line.startswith("#")]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "://" not in text
    for group in [project["dependencies"], *project["optional-dependencies"].values()]:
        for wanted in map(Requirement, group):
            same = [pin for pin in pins if pin.name == canonicalize_name(wanted.name)]
            versions = [clause.version for pin in same for clause in pin.specifier]
            assert versions and all(v in wanted.specifier for v in versions), "run `make pins`"


@pytest.mark.slow
def test_it_runs_when_installed_from_a_wheel_and_from_git(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTHONPATH", raising=False)  # It could lead back to the checkout.
    # Or each process below would compile SciPy and the other libraries anew.
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    source, python = tmp_path / "source", tmp_path / "env/bin/python"
    shutil.copytree(ROOT / "mlsis_dask", source / "mlsis_dask")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost")
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Copy"]):
        call(*git, *step, cwd=source)
    pip = (sys.executable, "-m", "pip")
    call(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source, cwd=tmp_path)
    (wheel,) = tmp_path.glob("*.whl")
    call(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    pip += ("--python", python)

    mlsis = python.with_name("mlsis")
    example = next(block[3] for block in blocks(ROOT / "README.md") if block[2] == "python")
    # The first installation brings the libraries too, which takes pip a minute and uv seconds.
    by_uv = (sys.executable, "-m", "uv", "pip", "install", "--python", python, wheel)
    by_pip = (*pip, "install", "--no-compile", f"git+{source.as_uri()}")
    for k, install in enumerate([by_uv, by_pip]):
        assert not mlsis.exists()
        call(*install, "-c", ROOT / "pins.txt", cwd=tmp_path)
        run = call(mlsis, "run", "diffusion-1d", "--seed", 1, "--json", cwd=tmp_path)
        answer = json.loads(run)
        assert answer["probability"] == pytest.approx(1.581e-4, rel=4 * answer["cov"])
        summary = call(python, "-I", "-c", example, cwd=tmp_path)
        assert "95% interval" in summary and "Warning" not in summary
        assert "study.toml" in call(mlsis, "init", f"study-{k}", cwd=tmp_path)
        call(*pip, "uninstall", "--yes", "mlsis-dask", cwd=tmp_path)
