"""Points and weights files as people have them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlsis_dask as md
from tests.readers.support import field_in

CASES = Path(__file__).parent / "points"
PLAIN = np.loadtxt(CASES / "plain.csv", delimiter=",")
POINTS = [[0.25, 0.5], [1.75, -0.5], [0.125, 2.0], [3.5, 4.25]]


def same_field(one, other):
    return one.__mlsis_identity__() == other.__mlsis_identity__()


@pytest.mark.parametrize(
    "name", ["plain", "excel_de", "id_pandas", "id_x_y_header", "title", "units"]
)
def test_each_form_of_the_plain_points_gives_the_same_field(name, capsys):
    assert same_field(field_in(CASES, f"{name}.csv"), md.RandomField(PLAIN, length=1))
    assert not capsys.readouterr().err


@pytest.mark.parametrize("name", ["depth", "depth_z", "depth_excel_de_header"])
def test_each_form_of_the_depths_gives_the_same_points(name):
    assert field_in(CASES, f"{name}.csv").points().tolist() == [[0.25 + k / 2] for k in range(32)]


def test_a_first_column_that_may_be_numbering_needs_the_columns_named():
    with pytest.raises(md.InputError, match=r"column 1 may hold node numbers.*columns = \[2, 3\]"):
        field_in(CASES, "id_gaps.csv")
    assert field_in(CASES, "id_gaps.csv", columns=[2, 3]).points().tolist() == PLAIN.tolist()


@pytest.mark.parametrize(
    "numbers",
    [
        range(1, 33),
        range(101, 325, 7),
        range(0, 320, 10),
        np.random.default_rng(0).permutation(900),
    ],
)
def test_a_last_column_that_may_be_numbering_needs_the_columns_named(tmp_path, numbers):
    np.savetxt(tmp_path / "p.csv", np.c_[PLAIN, numbers[:32]], fmt="%g", delimiter=",")
    with pytest.raises(md.InputError, match=r"column 3 may hold node numbers.*columns = \[1, 2\]"):
        field_in(tmp_path, "p.csv")
    assert field_in(tmp_path, "p.csv", columns=[1, 2]).points().tolist() == PLAIN.tolist()


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("0,1\n{}", {"header": 1}, ""),
        ("x,y\n{}Mean,1.4\n", {}, "left out line 6"),
        ("x,y\n{}9,9\n", {"footer": 1}, ""),
        ("x,y\n#8,1\n{}", {}, "left out line 2"),
    ],
)
def test_lines_that_are_no_points_are_left_out(tmp_path, capsys, text, keys, said):
    (tmp_path / "p.csv").write_text(text.format("".join(f"{x},{y}\n" for x, y in POINTS)))
    assert field_in(tmp_path, "p.csv", **keys).points().tolist() == POINTS
    assert said in capsys.readouterr().err


def test_a_labelled_first_point_that_looks_like_the_header_of_pandas_is_a_point(tmp_path):
    (tmp_path / "p.csv").write_text("A,0,1\nB,1,1\nC,2,0.5\nD,0,0\n")
    assert field_in(tmp_path, "p.csv").points().tolist() == [[0, 1], [1, 1], [2, 0.5], [0, 0]]


def test_of_four_columns_the_numbering_is_left_out_and_a_constant_axis_changes_nothing(capsys):
    field, plain = field_in(CASES, "id_x_y_z.csv"), field_in(CASES, "plain.csv")
    assert "columns = [2, 3, 4]" in capsys.readouterr().err
    xi = np.random.default_rng(0).standard_normal((3, plain.modes[0]))
    assert field.realise(xi) == pytest.approx(plain.realise(xi), abs=1e-9)
    for keys in ({"length": [2, 1]}, {"box": [[0, 4], [0, 2]], "modes": 3}):
        assert field_in(CASES, "id_x_y_z.csv", **keys).points().tolist() == PLAIN.tolist()


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("Knoten;X [m];Y [m]", "{n};{x};{y}"),
        ("x,y,Element ID", "{x},{y},{n}"),
        ("x,marker,y", "{x},{n},{y}"),
        ("Numéro du nœud;Abscisse;Ordonnée", "{n};{x};{y}"),
        ("Y,X", "{y},{x}"),
        ("Easting (m)\tNorthing (m)", "{x}\t{y}"),
        ("Abstand Versatz", "{x} {y}"),
        ("node x y\n- m m", "{n} {x} {y}"),
        ("Node #,X,Y", "{n},{x},{y}"),
        ("Node Number   X Location (m)   Y Location (m)\n--------", "  {n}   {x}   {y}"),
        ('"vtkOriginalPointIds","Points:0","Points:1"', "{n},{x},{y}"),
        ("name,x_coord,y_coord,material,volume", "P{n},{x},{y},2,0.5"),
        ("% Model: slope\n% x   y", "{x}   {y}  # a remark"),
        ("# node x y", "{n} {x} {y}"),
        ("# coarse mesh", "{x} {y}"),
        ("# layer depth", "{x} {y}"),
        ("sep=;\n;x;y;\n;;;", ";{x};{y};"),
        ("4", "{x} {y}"),
        ("Mesh 2 of the dam", "{x}D+00 {y}d0"),
    ],
)
def test_the_header_tells_the_coordinates(tmp_path, head, row):
    rows = [row.format(n=101 + 7 * k, x=x, y=y) for k, (x, y) in enumerate(POINTS)]
    (tmp_path / "p.txt").write_text("\n".join([head, *rows]))
    assert field_in(tmp_path, "p.txt").points().tolist() == POINTS


@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savetxt(path, POINTS),
        lambda path: np.savetxt(path, np.c_[1:5, POINTS], header="id,x,y", delimiter=","),
        lambda path: pd.DataFrame(POINTS).to_csv(path),
        lambda path: pd.DataFrame(POINTS, columns=["x", "y"]).to_csv(path, sep="\t", decimal=","),
        lambda path: pd.DataFrame(POINTS, columns=["x", "y"]).to_csv(path, decimal=","),
        lambda path: pd.DataFrame(POINTS, columns=["x", "y"]).to_string(path),
    ],
)
def test_what_numpy_and_pandas_write_is_read(tmp_path, write):
    write(tmp_path / "p.dat")
    assert field_in(tmp_path, "p.dat").points().tolist() == POINTS


@pytest.mark.parametrize(
    ("text", "points"),
    [
        ("x,y\n1,0\n2,5\n3,7\n", [[1, 0], [2, 5], [3, 7]]),
        ("x y z\n0.5,1,0\n0.7 2 0 # last\n", [[0.5, 1, 0], [0.7, 2, 0]]),
        ("0 0.5\n10 0.7\n20 0.9\n", [[0, 0.5], [10, 0.7], [20, 0.9]]),
        ("5 1\n15 1\n25 1\n", [[5, 1], [15, 1], [25, 1]]),
        ("1203 554\n877 12\n950 700\n", [[1203, 554], [877, 12], [950, 700]]),
        ("# y x\n0.5 1\n0.7 2\n", [[0.5, 1], [0.7, 2]]),
        ("1\n2\n3\n", [[1], [2], [3]]),
        ("1 1\n1 2\n2 1\n2 2\n", [[1, 1], [1, 2], [2, 1], [2, 2]]),
        ("0.5 0.1 12\n0.7 0.2 15\n0.9 0.3 21\n", [[0.5, 0.1, 12], [0.7, 0.2, 15], [0.9, 0.3, 21]]),
        ("0.5 0\n0.5 1\n0.5 2\n", [[0.5, 0], [0.5, 1], [0.5, 2]]),
        ("# node coordinates\n1 0.5\n1 0.7\n", [[1, 0.5], [1, 0.7]]),
    ],
)
@pytest.mark.parametrize("name", ["p.csv", "p.inp"])
def test_points_that_the_first_release_read_keep_their_meaning(tmp_path, name, text, points):
    (tmp_path / name).write_text(text)
    assert field_in(tmp_path, name).points().tolist() == points


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        ("0,5\n1,5\n", {}, "may have decimal commas"),
        ("1 0.5\n2 0.7\n3 0.9\n", {}, r"column 1 may hold node numbers.*columns = \[2\]"),
        ("0.5 3\n0.7 1\n0.9 2\n", {}, "column 2 may hold node numbers"),
        ("x,y,E\n0.5,1.5,2.1\n", {}, r"which columns are coordinates.*columns = \[1, 2\]"),
        ("x,y,Kote\n0.5,1.5,3\n1.5,2,7\n2.5,2,9\n", {}, "'Kote'. may hold node numbers"),
        ("0.5 0.5 0.5 0.5\n", {}, "which columns are coordinates"),
        ("x [m],y [mm]\n0.5,1.5\n", {}, "in m and mm"),
        ("0,1\n0.5,1.0\n1.5,2.0\n2.5,1.0\n", {}, "line 1 may be the header that pandas writes"),
        ("0.5 1\n0.7\n", {}, "line 2: .*has 1 columns"),
        ("x;y\n1.250;0\n1.310;1\n987;2\n", {}, "line 2: '1.250' may be 1.25 or 1250.*decimal ="),
        ("x\ty\n0.5\t1\n\t2\n0.7\t3\n", {}, "line 3: .*is empty"),
        ("0.5\n0.7 1\n0.9 1\n", {}, "line 1: .*has 1 columns"),
        ("0.5 l\n0.7 1\n0.9 1\n", {}, "line 1: column 2 holds 'l'"),
        ("# x y\n0.5 1\n#N/A 2\n", {}, "line 3: .*not a finite number"),
        ("", {}, "no rows of numbers"),
        ("x,y\n0.5,1\n", {"columns": ["x", "z"]}, "no column named 'z'"),
        ("0.5,1\n", {"columns": ["x"]}, "has no header"),
        ("0.5,1\n", {"columns": [0, 1]}, "at least 1"),
        ("0.5,1\n", {"columns": [1, 1]}, "different columns"),
        ("0.5,1\n", {"on": "centres"}, "on has no effect"),
        ("0.5,1\n", {"weights_column": 1}, "weights_column has no effect"),
    ],
)
def test_what_is_damaged_or_ambiguous_is_refused(tmp_path, text, keys, said):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(md.InputError, match=f"inputs.k: .*{said}"):
        field_in(tmp_path, "p.csv", **keys)


def weighted(folder, weights, **keys):
    (folder / "p.csv").write_text("id,x\n7,0.5\n8,1.5\n9,3.5\n")
    (folder / "w.csv").write_text(weights)
    return field_in(folder, "p.csv", weights="w.csv", **keys)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("weight\n0.5\n2\n1.5\n", {}),
        ("Fläche [m²]\n0,5\n2\n1,5\n", {}),
        ("Element;x;Volume\n7;0,5;0,5\n8;1,5;2\n9;3,5;1,5\n", {}),
        ("7 0.5\n8 2\n9 1.5\n", {}),
        (",0\n0,0.5\n1,2.0\n2,1.5\n", {}),
        ("a,b\n0.1,0.5\n0.1,2\n0.1,1.5\n", {"weights_column": "b"}),
    ],
)
def test_the_column_of_weights_is_found(tmp_path, text, keys):
    twin = md.RandomField([0.5, 1.5, 3.5], weights=[0.5, 2, 1.5], length=1)
    assert same_field(weighted(tmp_path, text, **keys), twin)
    assert not same_field(field_in(tmp_path, "p.csv"), twin)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("0.1 0.5\n0.1 2\n0.1 1.5\n", "weights_column = 2"),
        ("1\n0\n1\n", "line 2: a weight must be positive"),
        ("1\n1\n", "has 2 weights, but .* has 3 points"),
        ("id,w\n7,0.5\n9,1.5\n8,2\n", "line 3: .*Sort both files alike"),
    ],
)
def test_weights_that_do_not_fit_are_refused(tmp_path, text, said):
    with pytest.raises(md.InputError, match=said):
        weighted(tmp_path, text)
