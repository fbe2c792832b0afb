"""Running the manual's examples. `make docs-output` rewrites the output that stands under them.

A page's blocks run in order in an empty folder that holds `examples/` and `cluster/`. Of shell
blocks, the `mlsis` commands are run. A comment on the line before a block changes that:

- `<!-- file: NAME -->` writes the block to a file.
- `<!-- not run: reason -->` leaves it out.
- `<!-- output -->` marks it as the standard output of the block before it.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^(?:<!-- ([^\n]*?) -->\n)?```(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_NEXT_BLOCK = "--- next block ---"


def blocks(page):
    return list(BLOCK.finditer(page.read_text(encoding="utf-8")))


def lacks_its_solver(page):
    return page.name == "calculix.md" and not shutil.which("ccx")


def statements(block):
    """The Python code that stands for a block; empty if nothing of it is run."""
    note, language, text = block.groups("")
    if note.startswith("file: "):
        return f"pathlib.Path({note[6:]!r}).write_text({text!r}, encoding='utf-8')"
    if note:
        return ""
    if language == "sh":
        lines = text.replace("\\\n", " ").splitlines()
        words = [shlex.split(line, comments=True) for line in lines if line.startswith("mlsis ")]
        calls = [[sys.executable, "-m", "mlsis_dask", *command[1:]] for command in words]
        return "\n".join(f"subprocess.run({call!r}, check=True)" for call in calls)
    return text if language == "python" else ""


def run(page, folder):
    """Run a page's blocks, and pair each output block with what was really printed."""
    for name in ("examples", "cluster"):
        shutil.copytree(ROOT / name, folder / name)
    found = blocks(page)
    program = f"\nprint({_NEXT_BLOCK!r})\n".join(map(statements, found))
    done = subprocess.run(
        [sys.executable, "-u", "-c", f"import pathlib, subprocess\n{program}"],
        cwd=folder,
        capture_output=True,
        encoding="utf-8",
        timeout=380,
    )
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-3000:]
    printed = re.sub(r" +$", "", done.stdout, flags=re.MULTILINE).replace(f"{folder}/", "")
    pairs = zip(found[1:], printed.split(f"{_NEXT_BLOCK}\n"), strict=False)
    return [(block, text) for block, text in pairs if block[1] == "output"]


def rewrite_output(page):
    with tempfile.TemporaryDirectory() as folder:
        outputs = run(page, Path(folder))
    text = page.read_text(encoding="utf-8")
    for block, printed in reversed(outputs):
        text = text[: block.start(3)] + printed + text[block.end(3) :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or PAGES):
        if lacks_its_solver(page):
            print(f"Leaving {page.name} as it is, since CalculiX (ccx) is not installed")
        elif any(block[1] == "output" for block in blocks(page)):
            print(f"Running {page.name}", flush=True)
            rewrite_output(page)
