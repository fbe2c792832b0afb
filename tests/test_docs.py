"""The manual's examples run as written, its links lead somewhere, and its reference is whole."""

import inspect
import re

import pytest

import mlsis_dask as md
from tests.pages import BLOCK, PAGES, ROOT, blocks, lacks_its_solver, run, statements

QUICK = ("README.md",)
"""Each page needs a process of its own, so the quick tests run only the one that is read first."""
BY_CHANCE = ("FORM", "At", "Mesh", "Served", "Warning")
"""These begin lines of a summary that one run has and another lacks."""
PROBABILITY = r"\d\.\d+e-\d+"


def has_examples(page):
    return any(statements(block) for block in blocks(page) if not block[1])


def labels(output):
    """The first word of each line. Times and the last bits of a run differ between machines."""
    words = re.findall(r"^[\W\d]*([^\W\d]{2,})", output, re.MULTILINE)
    return [word for word in words if word not in BY_CHANCE]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name in QUICK else [pytest.mark.slow])
        for page in filter(has_examples, PAGES)
    ],
)
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    if lacks_its_solver(page):
        pytest.skip("CalculiX (ccx) is not installed")
    for block, printed in run(page, tmp_path):
        shown, advice = block[3], f"Run `make docs-output` if this is right:\n{printed}"
        assert labels(printed) == labels(shown), advice
        # The first probability is the answer. Two runs to a cov of 0.1 differ by less than this.
        new, old = (re.findall(PROBABILITY, text)[:1] for text in (printed, shown))
        assert [*map(float, new)] == pytest.approx([*map(float, old)], rel=0.5, abs=0), advice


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
    assert [page.name for page in PAGES[1:] if f"](docs/{page.name}) |" not in readme] == []


def in_the_reference():
    """The objects on the reference page by name, with the members that it lists."""
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = {}
    for path, option, names in re.findall(r"auto\w+:: ([\w.:]+).*(\n +:members:(.*))?", text):
        name = re.sub(r"^mlsis_dask[.:]+", "", path)
        if name.partition(".")[0] in md.__all__:
            listed[name] = md
            for part in name.split("."):
                listed[name] = getattr(listed[name], part)
            members = re.findall(r"\w+", names) or (vars(listed[name]) if option else ())
            listed |= {f"{name}.{m}": getattr(listed[name], m) for m in members if m[0] != "_"}
    return listed


def test_the_reference_has_every_public_name():
    public = set()
    for name in md.__all__:
        inner = getattr(getattr(md, name), "__all__", None)
        public |= {f"{name}.{each}" for each in inner} if inner else {name}
    assert public - in_the_reference().keys() == set()


def test_the_reference_describes_every_argument():
    lacking = []
    for name, thing in in_the_reference().items():
        text = inspect.cleandoc(thing.__doc__ or "")
        if not text:
            lacking.append(name)
        # Users call neither an error's class nor `Result`.
        elif callable(thing) and not name.endswith(("Error", "Result")):
            entries = re.findall(r"^    ([\w*, ]+):", text.partition("Args:")[2], re.MULTILINE)
            described = {"self", *re.findall(r"\w+", " ".join(entries))}
            lacking += [
                f"{name}({x})" for x in inspect.signature(thing).parameters.keys() - described
            ]
    assert lacking == []
