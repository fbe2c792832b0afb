"""A field's points and weights from a mesh file, which meshio reads."""

import io
import re
import warnings
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import at
from ..errors import InputError
from ..text import decode, read_bytes
from .abaqus import mesh_of_deck
from .elements import measure

_PLAIN_TABLE = re.compile(r'(?:[-+.,;"\s\dxyz]|weight|(?<=[\d.])e|#\s[^\n]*)*+', re.IGNORECASE)
_LEAST_WEIGHT = 1e-9
"""Of the mean, for a point without volume: it needs a value, but must not shape the modes."""
_READS_PAST_THE_END = {
    "ansys": "bytes",
    "mdpa": "bytes",
    "ply": "bytes",
    "off": "text",
    "tecplot": "text",
}
"""The formats whose readers loop for ever on a file that was cut short, and what they read."""


@dataclass(frozen=True)
class MeshPoints:
    points: Array
    """(P, 3), in the file's order."""
    weights: Array | None
    """None if the file has nodes only."""


def is_mesh(path: Path) -> bool:
    """Whether a file has the extension of a mesh, and is not just a table under such a name."""
    if path.suffix.lower() in ("", ".csv", ".tsv", ".txt"):
        return False
    import meshio

    if not path.name.lower().endswith(tuple(meshio.extension_to_filetypes)):
        return False
    text = decode(read_bytes(path), "replace")
    if path.suffix.lower() == ".dat":
        return bool(re.search(r"(?im)^\s*ZONE\b.*=", text))
    if path.suffix.lower() in (".node", ".ele"):
        # TetGen's two files hold numbers only, and meshio never returns from one without any.
        pair = [path.with_suffix(suffix) for suffix in (".node", ".ele")]
        return all(p.exists() and re.search(rb"(?m)^\s*\d", read_bytes(p)) for p in pair)
    return path.suffix.lower() == ".ugrid" or not _PLAIN_TABLE.fullmatch(text)


def read_mesh(path: Path, on_nodes: bool) -> MeshPoints:
    """The nodes or the element centres. Elements of a lower dimension are taken as boundaries."""
    mesh = _parsed(path)
    with at(path):
        return _points_of(mesh, on_nodes)


def _points_of(mesh: Any, on_nodes: bool) -> MeshPoints:
    nodes = np.asarray(mesh.points, dtype=float)
    if nodes.ndim != 2 or not nodes.size or nodes.shape[1] > 3 or not np.isfinite(nodes).all():
        raise InputError("it holds no nodes, or some whose coordinates are not finite")
    nodes = np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1])))
    dimension = max((block.dim for block in mesh.cells if len(block)), default=0)
    if not dimension:
        if on_nodes:
            return MeshPoints(nodes, None)
        raise InputError('it has no elements, so the field can only be on = "nodes"')
    blocks = [block for block in mesh.cells if len(block) and block.dim == dimension]
    for block in blocks:
        if block.type.startswith("polyhedron"):
            raise InputError("polyhedra cannot be measured: give points and weights as tables")
        if block.data.ndim != 2 or not 0 <= block.data.min() <= block.data.max() < len(nodes):
            raise InputError("an element refers to a node that the file does not have")
    measured = [measure(block.type, nodes, block.data) for block in blocks]
    centres, volumes = map(np.concatenate, zip(*measured, strict=True))
    if not volumes.sum() > 0:
        raise InputError("its elements have no volume")
    # Gmsh's format 2 repeats an element for each physical group that it belongs to.
    _, which, copies = np.unique(centres, axis=0, return_inverse=True, return_counts=True)
    points, weights = centres, volumes / copies[which]
    if on_nodes:
        sizes = np.concatenate([np.full(len(block), block.data.shape[1]) for block in blocks])
        members = np.concatenate([block.data.ravel() for block in blocks]).astype(np.intp)
        points, weights = nodes, np.bincount(members, np.repeat(weights / sizes, sizes), len(nodes))
    return MeshPoints(points, np.maximum(weights, _LEAST_WEIGHT * weights.mean()))


class _FiniteFile(io.BufferedReader):
    """Raises once a reader keeps asking for more at the end of the file."""

    _empty_reads = 0

    def read(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().read(size))

    def read1(self, size: int = -1, /) -> bytes:
        return self._counted(super().read1(size))

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))

    def _counted(self, data: bytes) -> bytes:
        self._empty_reads = 0 if data else self._empty_reads + 1
        if self._empty_reads > 100:  # A sound reader meets the end once or twice.
            raise EOFError("the file ends too soon")
        return data


def _parsed(path: Path) -> Any:
    """meshio's mesh. It prints its complaints and may exit, so both are caught here."""
    import meshio
    from meshio._mesh import topological_dimension

    # meshio 5.3 reads these two kinds, but then fails to find their dimension.
    topological_dimension.update(wedge15=3, pyramid13=3)
    suffix = path.suffix.lower()
    form = meshio.extension_to_filetypes.get(suffix, [None])[0]
    if suffix == ".msh" and not read_bytes(path).lstrip().startswith(b"("):
        form = "gmsh"
    source: Any = io.StringIO(mesh_of_deck(path)) if form == "abaqus" else path
    printed = io.StringIO()
    try:
        with redirect_stdout(printed), redirect_stderr(printed), ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            if form in _READS_PAST_THE_END:
                source = stack.enter_context(_FiniteFile(io.FileIO(path)))
                if _READS_PAST_THE_END[form] == "text":
                    source = io.TextIOWrapper(source, errors="replace")
            mesh = meshio.read(source, form)
        if not re.search(r"cannot\s+handle|not\s+closed", printed.getvalue()):
            return mesh
        cause = printed.getvalue()
    except ImportError as error:
        raise InputError(f"to read {path}, install the package {error.name}") from None
    except SystemExit:
        cause = printed.getvalue().partition("Error:")[0]
    except Exception as error:  # Its readers raise whatever a damaged file leads them to.
        cause = f"{type(error).__name__}: {error}"
    raise InputError(
        f"cannot read {path} as a mesh ({' '.join(cause.split())[:200] or 'unknown format'}). "
        "Export it again, or give its points as a table in a .csv file."
    )
