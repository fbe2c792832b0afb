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
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_it_runs_when_installed_elsewhere(tmp_path, origin):
    source, python = tmp_path / "source", tmp_path / "env/bin/python"
    shutil.copytree(ROOT / "mlsis_dask", source / "mlsis_dask")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    pip = (sys.executable, "-m", "pip")
    if origin == "wheel":
        call(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source, cwd=tmp_path)
        (package,) = tmp_path.glob("*.whl")
    else:
        git = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost")
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Copy"]):
            call(*git, *step, cwd=source)
        package = f"git+{source.as_uri()}"
    call(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    pinned = ("--no-compile", "--constraint", ROOT / "pins.txt")
    call(*pip, "--python", python, "install", *pinned, package, cwd=tmp_path)
    shutil.rmtree(source)

    mlsis = python.with_name("mlsis")
    answer = json.loads(call(mlsis, "run", "diffusion-1d", "--seed", 1, "--json", cwd=tmp_path))
    assert answer["probability"] == pytest.approx(1.581e-4, rel=4 * answer["cov"])
