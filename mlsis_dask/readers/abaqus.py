"""The mesh of an Abaqus or CalculiX deck, in the part of that format which meshio reads rightly.

meshio keeps only the last block of nodes, ends a block at a comment, and knows few element types.
"""

import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError
from ..text import read_text

# The first pattern that matches the start of a type gives one of the same shape that meshio knows.
_SOLID = r"(?:(?:A|DC?|E|EM|Q)?C3D|F3D|SC|CSS|COH3D|GK3D|CIN3D)"
_FACE = (
    r"(?:(?:DC?|EM)?C(?:PS|PEG?|G?AX|2D)|AC(?:2D|AX)|D?S|M3D|R3D|SFM3D|COH(?:2D|AX)|"
    r"GK(?:P[SE]|AX)|CIN(?:P[SE]|AX))"
)
_SAME_SHAPE = {
    **{rf"{_SOLID}{nodes}(?!\d)": f"C3D{nodes}" for nodes in (4, 6, 8, 10, 15, 20)},
    rf"{_FACE}3|STRI3": "CPS3",
    rf"{_FACE}4": "CPS4",
    rf"{_FACE}6|STRI65": "CPE6",
    rf"{_FACE}8": "S8R",
    rf"{_FACE}9": "S9R5",
    r"(?:T|RB?)[23]D2|(?:B|PIPE|ELBOW)[23][13]|FRAME|[AD]C1D2|[SM]AX1|RAX2": "T3D2",
    r"T[23]D3|(?:B|PIPE|ELBOW)[23]2|[AD]C1D3|[SM]AX2": "T3D3",
}
_LINE_NODES = {"T3D2": (1, 2), "T3D3": (1, 3, 2)}
"""Where a line's nodes stand in a row. A beam may have a further node for its orientation, and a
quadratic line has its middle node second, where meshio expects it last."""
_WITHOUT_VOLUME = re.compile(r"SPRING|DASHPOT|MASS|ROTARYI|CONN|GAP|DCOUP")
_MOVES_OR_GENERATES = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "INSTANCE")
_MAX_INCLUDE_DEPTH = 10
# After a keyword line that ends in a comma, a line of options goes on with it. A row does not.
_CONTINUED_KEYWORD = re.compile(
    r"(?m)^[ \t]*\*(?!\*)(?:.*,[ \t]*\n(?:[ \t]*(?:\*\*.*)?\n)*[ \t]*(?=[A-Za-z]))+.*"
)


def mesh_of_deck(path: Path) -> str:
    """A deck with all nodes in one block, followed by the elements."""
    nodes: dict[str, str] = {}
    elements: list[str] = []
    keyword, kind, instances = "", None, 0
    for where, line in _lines(path, path.parent, 0):
        if line.startswith("*"):
            keyword, options = line[1:].upper().partition(",")[::2]
            keyword, instances = keyword.strip(), instances + (keyword.strip() == "INSTANCE")
            if kind := _known_type(where, options) if keyword == "ELEMENT" else None:
                elements.append(f"*ELEMENT, TYPE={kind}")
            if instances > 1 or (keyword == "NODE" and re.search(r"SYSTEM\s*=\s*[CS]", options)):
                raise _not_flat(where)
            continue
        cells = line.rstrip(", ").split(",")
        if keyword in _MOVES_OR_GENERATES or (keyword == "NODE" and cells[0].strip() in nodes):
            raise _not_flat(where)
        if keyword == "NODE":
            # A coordinate that is left out is zero, and any further numbers give a normal.
            place = [cell.strip().lower().replace("d", "e") or "0" for cell in [*cells, "", "", ""]]
            nodes[cells[0].strip()] = ",".join(place[:4])
        elif kind:
            if kind in _LINE_NODES:
                if len(cells) <= len(_LINE_NODES[kind]):
                    raise InputError(f"{where}: the element has too few nodes")
                cells = [cells[k] for k in (0, *_LINE_NODES[kind])]
            elements.append(",".join(cells))
    return "\n".join(["*NODE", *nodes.values(), *elements, ""])


def _lines(path: Path, folder: Path, depth: int) -> Iterator[tuple[str, str]]:
    """The place and text of each line that is no comment, with included files in their place."""
    text = _CONTINUED_KEYWORD.sub(_on_one_line, read_text(path, any_code_page=True))
    for number, line in enumerate(text.split("\n"), start=1):
        where, line = f"{path}, line {number}", line.strip()
        if not line or line.startswith("**"):
            continue
        named = re.match(r"(?i)\*\s*(INCLUDE|NODE|ELEMENT)\s*,.*\bINPUT\s*=\s*([^,]+)", line)
        if not named or named[1].upper() != "INCLUDE":
            yield where, line
        if named:
            if depth == _MAX_INCLUDE_DEPTH:
                raise InputError(f"{where}: the files include each other")
            yield from _lines(folder / named[2].strip(' "'), folder, depth + 1)


def _on_one_line(keyword: re.Match[str]) -> str:
    """Empty lines follow it, so that later lines keep their numbers."""
    lines = keyword[0].split("\n")
    return "".join(x for x in lines if not x.strip().startswith("**")) + "\n" * (len(lines) - 1)


def _known_type(where: str, options: str) -> str | None:
    given = found[1] if (found := re.search(r"TYPE\s*=\s*(\w+)", options)) else ""
    for pattern, known in _SAME_SHAPE.items():
        if re.match(pattern, given):
            return known
    if _WITHOUT_VOLUME.match(given):
        return None
    raise InputError(
        f"{where}: the shape of the element type {given!r} is not known. Give the points as a "
        "table, or the mesh in another format."
    )


def _not_flat(where: str) -> InputError:
    return InputError(
        f"{where}: the deck moves, repeats or generates nodes or elements here. Write it without "
        "parts and assemblies, with each node listed once in global coordinates."
    )
