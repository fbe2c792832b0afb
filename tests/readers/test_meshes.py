from pathlib import Path

import meshio
import numpy as np
import pytest

import mlsis_dask as md
from mlsis_dask.readers.elements import measure
from mlsis_dask.readers.meshes import read_mesh
from tests.readers.support import field_in

CASES = Path(__file__).parent / "points"
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
TRIANGLE = [(0, 0, 0), (1, 0, 0), (0, 1, 0)]
CUBE = SQUARE + [(x, y, 1) for x, y, _ in SQUARE]
WEDGE = TRIANGLE + [(x, y, 1) for x, y, _ in TRIANGLE]
PYRAMID = [*SQUARE, (0, 0, 1)]
CUBE_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
WEDGE_EDGES = "01 12 20 34 45 53 03 14 25"
PYRAMID_EDGES = "01 12 23 30 04 14 24 34"
# Corners, the corners between which each further node lies, the volume, and the centroid's x.
ELEMENTS = {
    "line": (SQUARE[:2], "", 1, None),
    "line3": (SQUARE[:2], "01", 1, 1 / 2),
    "line4": (SQUARE[:2], "001 011", 1, None),
    "triangle": (TRIANGLE, "", 1 / 2, None),
    "triangle6": (TRIANGLE, "01 12 20", 1 / 2, 1 / 3),
    "triangle10": (TRIANGLE, "001 011 112 122 220 200 012", 1 / 2, None),
    "quad": (SQUARE, "", 1, None),
    "quad8": (SQUARE, "01 12 23 30", 1, 1 / 2),
    "quad9": (SQUARE, "01 12 23 30 0123", 1, 1 / 2),
    "polygon": ([*SQUARE[:3], (0.5, 0.5, 0), SQUARE[3]], "", 3 / 4, None),
    "tetra": ([*TRIANGLE, (0, 0, 1)], "", 1 / 6, None),
    "tetra10": ([*TRIANGLE, (0, 0, 1)], "01 12 20 03 13 23", 1 / 6, 1 / 4),
    "hexahedron": (CUBE, "", 1, None),
    "hexahedron20": (CUBE, CUBE_EDGES, 1, 1 / 2),
    "hexahedron27": (CUBE, CUBE_EDGES + " 07 16 05 27 02 46 06", 1, 1 / 2),
    "wedge": (WEDGE, "", 1 / 2, None),
    "wedge15": (WEDGE, WEDGE_EDGES, 1 / 2, 1 / 3),
    "wedge18": (WEDGE, WEDGE_EDGES + " 04 15 23", 1 / 2, 1 / 3),
    "pyramid": (PYRAMID, "", 1 / 3, None),
    "pyramid13": (PYRAMID, PYRAMID_EDGES, 1 / 3, 3 / 8),
    "pyramid14": (PYRAMID, PYRAMID_EDGES + " 02", 1 / 3, 3 / 8),
}


def nodes_of(kind):
    corners, between = np.array(ELEMENTS[kind][0], float), ELEMENTS[kind][1].split()
    return np.array([*corners, *(corners[list(map(int, ends))].mean(axis=0) for ends in between)])


@pytest.mark.parametrize("kind", ELEMENTS)
def test_volumes_are_exact_in_any_position(kind):
    corners, _, volume, centroid = ELEMENTS[kind]
    rng = np.random.default_rng(0)
    nodes, matrix = nodes_of(kind), rng.standard_normal((3, 3))
    used = matrix[nodes.any(axis=0)]
    element = np.r_[: len(corners), len(corners) + rng.permutation(len(nodes) - len(corners))][None]
    centres, volumes = measure(kind, nodes @ matrix + 1000, element)
    assert volumes == pytest.approx([volume * np.linalg.det(used @ used.T) ** 0.5], rel=1e-10)
    assert centres[0] == pytest.approx(np.mean(corners, axis=0) @ matrix + 1000)
    if centroid is not None:
        # The map x -> x + x²/5 has the Jacobian 1 + 2x/5, and bends the slanted edges.
        nodes[:, 0] += nodes[:, 0] ** 2 / 5
        assert measure(kind, nodes, element)[1] == pytest.approx([volume * (1 + 0.4 * centroid)])


def test_a_hexahedron_with_a_warped_face_has_its_exact_volume():
    nodes = np.array(CUBE, float)
    nodes[6, 2] += 1
    assert measure("hexahedron", nodes, np.arange(8)[None])[1] == pytest.approx([1.25])


@pytest.mark.parametrize("on", ["nodes", "centres"])
def test_gmsh_and_abaqus_give_the_same_flat_mesh_without_its_boundary(on):
    mesh = meshio.read(CASES / "mesh.msh", "gmsh")
    corners = mesh.points[mesh.cells_dict["triangle"], :2]
    areas = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    shares = np.bincount(mesh.cells_dict["triangle"].ravel(), np.repeat(areas / 3, 3))
    points, weights = (mesh.points[:, :2], shares) if on == "nodes" else (corners.mean(1), areas)
    twin = md.RandomField(points, weights=weights, length=[2, 1], modes=5)
    assert weights.sum() == pytest.approx(8)
    for name in ("mesh.msh", "mesh.inp"):
        assert read_mesh(CASES / name, on == "nodes").weights == pytest.approx(weights)
        assert field_in(CASES, name, on=on).points() == pytest.approx(points)
        field = field_in(CASES, name, on=on, length=[2, 1], modes=5)
        assert field.shares == pytest.approx(twin.shares, rel=1e-9)


@pytest.mark.parametrize(("name", "form"), [("m.vtu", None), ("m.vtk", None), ("m.msh", "gmsh22")])
def test_a_mixed_mesh_keeps_its_order_and_a_node_without_element_gets_a_value(tmp_path, name, form):
    nodes = [*CUBE, (0.5, 0.5, 2), (1, 1, 2)]
    cells = [("hexahedron", [range(8)]), ("quad", [range(4)]), ("pyramid", [range(4, 9)])]
    meshio.write(tmp_path / name, meshio.Mesh(nodes, cells), form)
    assert read_mesh(tmp_path / name, on_nodes=False).weights == pytest.approx([1, 1 / 3])
    field = field_in(tmp_path, name, share=0.99)
    assert field.points().tolist() == np.array(nodes).tolist()
    variance = (field.realise(np.eye(field.modes[0])) ** 2).sum(axis=0)
    assert variance[:9] == pytest.approx(1, abs=0.1) and 0 < variance[9] < 1


def test_each_level_has_its_own_mesh_or_table():
    field = field_in(CASES, ["plain.csv", "mesh.msh"], on="centres", modes=4)
    assert field.points(0).shape == (32, 2) and field.points(1).shape[1] == 2


DECK = """\
** Träger
*Node, nset=left
10, 0., 0.
** between
20, 2.D0, 0.
*INCLUDE, INPUT=more.inp
*Element, type=cpe4r
1, 10, 20,
30, 40
*Element, type=SPRINGA
2, 10, 30
*Node Print
U
*Boundary
{{load}}
"""


def test_a_deck_is_read_as_the_solver_reads_it(tmp_path):
    (tmp_path / "m.inp").write_bytes(DECK.encode("cp1252"))
    (tmp_path / "more.inp").write_text("*NODE\n30, 2, 3\n40, 0, 3\n")
    assert field_in(tmp_path, "m.inp").points().tolist() == [[0, 0], [2, 0], [2, 3], [0, 3]]
    assert read_mesh(tmp_path / "m.inp", on_nodes=False).weights == pytest.approx([6])
    (tmp_path / "m.inp").write_text("*NODE\n1,0\n2,1\n3,2\n*ELEMENT,TYPE=B32R\n1,1,2,3\n")
    assert read_mesh(tmp_path / "m.inp", on_nodes=False).weights == pytest.approx([2])
    nodes = "".join(f"{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate(nodes_of("wedge15")))
    element = ",".join(map(str, [1, *range(15)]))
    (tmp_path / "m.inp").write_text(f"*NODE\n{nodes}*ELEMENT,TYPE=C3D15\n{element}\n")
    assert read_mesh(tmp_path / "m.inp", on_nodes=False).weights == pytest.approx([0.5])


@pytest.mark.parametrize(
    ("elements", "volumes"),
    [
        ("*Element, type=B31\n1, 1, 2, 5\n2, 2, 3, 5\n3, 1, 3", [1, 1, 2**0.5]),
        ("*Element, type=B32OS\n1, 1, 9, 2, 5", [1]),
        ("*Element, elset=all,\n** shells\n  type=S4R\n1, 1, 2, 3, 4", [1]),
        ("*Element,\ntype=CPS3,\nelset=all\n1, 1, 2, 3", [0.5]),
        ("*Element, type=CPS3,\n1, 1, 2, 3", [0.5]),
        ("*Element, type=SC8R\n1, 1, 2, 3, 4, 5, 6, 7, 8", [1]),
        ("*Element, type=SC6R\n1, 1, 2, 3, 5, 6, 7", [0.5]),
        ("*Element, type=COH3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8", [1]),
        ("*Element, type=COH2D4\n1, 1, 2, 3, 4", [1]),
        ("*Element, type=CPE3\n1, 1, 2, 3\n*Element, type=CINPE4\n2, 1, 2, 3, 4", [0.5, 1]),
    ],
)
def test_the_elements_of_abaqus_are_measured(tmp_path, elements, volumes):
    nodes = "".join(f"{k},{x},{y},{z}\n" for k, (x, y, z) in enumerate([*CUBE, (0.5, 0, 0)], 1))
    (tmp_path / "m.inp").write_text(f"*Node,\n nset=all\n{nodes}{elements}\n")
    assert read_mesh(tmp_path / "m.inp", on_nodes=False).weights == pytest.approx(volumes)
    assert read_mesh(tmp_path / "m.inp", on_nodes=True).weights.sum() == pytest.approx(sum(volumes))


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("m.msh", "no mesh", "cannot read .*m.msh as a mesh"),
        ("m.msh", (CASES / "mesh.msh").read_text()[:-200], "cannot read .*m.msh as a mesh"),
        ("m.msh", '(0 "a comment that never', "ends too soon"),
        ("m.off", "OFF\n", "ends too soon"),
        ("m.vtu", "<VTKFile", "cannot read .*m.vtu as a mesh"),
        ("m.inp", "*HEADING\n", "holds no nodes"),
        ("m.inp", "*NODE\n1,0,0\n", "has no elements"),
        ("m.inp", "*NODE\n1,0,0\n*NODE\n1,1,0\n", "line 4: the deck moves, repeats"),
        ("m.inp", "*NODE\n1,0,0\n*Instance, part=a\n5,0,0\n", "line 4: the deck moves"),
        ("m.inp", "*NODE\n1,0,0\n*ELEMENT,TYPE=U1\n", "line 3: .*type 'U1'"),
        ("m.inp", "*INCLUDE,INPUT=m.inp\n", "include each other"),
    ],
    ids=range(11),
)
def test_an_unreadable_mesh_is_refused_without_noise(tmp_path, capfd, name, text, said):
    (tmp_path / name).write_text(text)
    with pytest.raises(md.InputError, match=said):
        field_in(tmp_path, name, on="centres")
    assert capfd.readouterr() == ("", "")
