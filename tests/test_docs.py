"""The examples in the README and the manual run as written, and their links lead somewhere.

A page's blocks run in order in an empty folder that holds `examples/` and `cluster/`. A comment on
the line before a block changes that: `<!-- file: NAME -->` writes the block to a file, and
`<!-- not run: reason -->` leaves it out. Of shell blocks, the `mlsis` commands are run.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^(?:<!-- ([^\n]*?) -->\n)?```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script(page, commands):
    """The page as one Python program; empty if it has nothing of the kind asked for."""
    lines, kinds = ["import pathlib, subprocess, sys"], set()
    for note, language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if note.startswith("file: "):
            lines.append(f"pathlib.Path({note[6:]!r}).write_text({text!r}, encoding='utf-8')")
        elif note.startswith("not run: "):
            continue
        elif language == "python":
            lines.append(text)
            kinds.add("python")
        elif language == "sh" and commands:
            for line in text.replace("\\\n", " ").splitlines():
                if line.startswith("mlsis "):
                    call = [sys.executable, "-m", "mlsis_dask", *shlex.split(line, True)[1:]]
                    lines.append(f"subprocess.run({call!r}, check=True)")
                    kinds.add("sh")
    return "\n".join(lines) if ("sh" if commands else "python") in kinds else ""


@pytest.mark.parametrize(
    "program",
    [
        pytest.param(program, id=page.name + suffix, marks=[pytest.mark.slow] * commands)
        for page in PAGES
        for commands, suffix in ((False, ""), (True, "-commands"))
        if (program := script(page, commands))
    ],
)
def test_the_examples_run(program, tmp_path):
    for folder in ("examples", "cluster"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-3000:]


def anchors(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)$", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
