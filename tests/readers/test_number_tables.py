import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlsis_dask as md
from mlsis_dask.readers.number_tables import read_table


@pytest.fixture(scope="module")
def table_of(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "t.csv"

    def read(text, encoding="utf-8", **options):
        path.write_bytes(text.encode(encoding))
        return read_table(path, **options)

    return read


@given(
    st.integers(1, 4).flatmap(
        lambda width: st.lists(
            st.lists(st.floats(-1e300, 1e300), min_size=width, max_size=width),
            min_size=1,
            max_size=6,
        )
    ),
    st.sampled_from([",.", ", .", ";.", ";,", "\t.", "\t,", " .", "   ,", "|."]),
    st.sampled_from(["e", "E", "D"]),
    st.sampled_from(["{}", '"{}"']),
    st.sampled_from(["", "Survey of the slope in the year 2024\n\n", "# made by hand\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_survive_any_way_to_write_them(
    table_of, rows, marks, exponent, quoted, title, encoding
):
    separator, decimal = marks[:-1], marks[-1]
    names = ["Länge [m]", "b", "c", "d"][: len(rows[0])]
    cells = [[f"{x:.16e}".replace(".", decimal).replace("e", exponent) for x in r] for r in rows]
    lines = [separator.join(map(quoted.format, row)) for row in [names, *cells]]
    table = table_of(title + "\r\n".join(lines), encoding)
    assert table.names == names
    assert table.lines[0] == title.count("\n") + 2
    assert np.column_stack([table.numbers(k) for k in range(len(names))]).tolist() == rows


@given(st.text('0123456789.,;-e \t\n"#x[|', max_size=30))
def test_any_text_is_read_or_refused_with_the_files_name(table_of, text):
    try:
        table = table_of(text)
        assert all(np.isfinite(table.numbers(k)).all() for k in range(len(table.columns)))
    except md.InputError as error:
        assert "t.csv" in str(error)


def test_one_column_of_measurements_is_read_whatever_the_others_hold(table_of):
    table = table_of(
        "Tensile tests\nSpecimen;Date;fy [MPa];Remark\n"
        "A 1;01.02.2024;355,5;\nA 2;02.02.2024;1.361,25;bent, then broke\n\nB;03.02.2024;349;\n"
    )
    assert table.position("fy") == table.position("FY [mpa]") == table.position(3) == 2
    assert table.numbers(2).tolist() == [355.5, 1361.25, 349] and table.lines == [3, 4, 6]
    with pytest.raises(md.InputError, match=r"no column named 'fy \[Pa\]'. Did you mean"):
        table.position("fy [Pa]")


@pytest.mark.parametrize("cell", ["n/a", "#N/A", "#DIV/0!", "", "nan", "inf", "3S5", "12 kN", "?"])
@pytest.mark.parametrize("line", [2, 3, 5])
def test_a_cell_that_is_no_number_is_reported_with_its_line(table_of, cell, line):
    rows = ["fy,test", "355.5,1", "360.5,2", "349.5,3", "351.5,4"]
    rows[line - 1] = f"{cell},9"
    with pytest.raises(md.InputError, match=rf"t.csv, line {line}: column 1 \('fy'\)"):
        table_of("\n".join(rows)).numbers(0)


@pytest.mark.parametrize(
    ("text", "with_point", "with_comma"),
    [
        ("0,5\n1,5\n", [0, 1], [0.5, 1.5]),
        ("Slope, element centres\n0,5\n1,5\n", [0, 1], [0.5, 1.5]),
        ('"1,250"\n"2,500"\n', [1250, 2500], [1.25, 2.5]),
        ("1,250;1\n2.500;1\n", [1250, 2.5], [1.25, 2500]),
    ],
)
def test_a_comma_of_two_meanings_needs_the_decimal_mark(table_of, text, with_point, with_comma):
    with pytest.raises(md.InputError, match=r'line \d.*decimal = ","'):
        table_of(text).numbers(0)
    assert table_of(text, decimal=".").numbers(0).tolist() == with_point
    assert table_of(text, decimal=",").numbers(0).tolist() == with_comma


@pytest.mark.parametrize("cell", ["about 0.5", "<0.5", "?", "-", "n/a"])
def test_a_damaged_first_cell_of_a_single_column_is_not_taken_for_its_header(table_of, cell):
    with pytest.raises(md.InputError, match="line 2"):
        table_of(f"fy\n{cell}\n1.5\n2.5\n").numbers(0)
