import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlsis_dask as md
from mlsis_dask.models.numbers_in_text import compile_pattern, read_value, read_vector


def read(text, pattern=None):
    return read_value(text, compile_pattern(pattern))


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("1.0D-03", 1e-3),
        ("-0.25d+01", -2.5),
        ("1.5Q2", 150),
        ("0.1234-100", 0.1234e-100),
        ("+.5", 0.5),
        ("3.", 3),
        ("7", 7),
        ("\N{MINUS SIGN}2e\N{MINUS SIGN}1", -0.2),
        ("-Infinity", -math.inf),
    ],
)
def test_the_forms_of_a_number(written, value):
    assert read(f"step 1 done\n  {written}  \n\n") == value
    for pattern in ("stress", "stress =", r"stress = (\S+)"):
        assert read(f"stress = 99\nstress = {written} MPa\ntime 0.2\n", pattern) == value


@given(st.floats(allow_nan=False), st.sampled_from("eEdD"))
def test_any_float_is_read_back(value, letter):
    for text in (repr(value), f"{value:.17e}".replace("e", letter)):
        assert read(text) == read(f"g={text}, done", "g") == value


@pytest.mark.parametrize(
    ("text", "pattern", "value"),
    [
        ('{"peak": 1.5, "steps": 3}', '"peak"', 1.5),
        ('{"peak":1.5,"steps":3}', '"peak"', 1.5),
        ("name,peak,steps\nbeam,1.5,3\n", r"^beam,([^,]+)", 1.5),
        ("beam,1.5,2.5\n", "^beam,", 1.5),
        (" 1.0E+00-2.5E-01-3.0E+00", r"^.{8}(.{8})", -0.25),
        ("The peak is 12.5.", "peak is", 12.5),
        ("peak\n\n   12.5mm", r"peak\s+", 12.5),
        ("peak \x1b[1;31m12.5\x1b[0m", "peak", 12.5),
        ("0.15+03", None, 150),
        ("1.5 E+02", None, 150),
        ("g = 0.15+03 m", r"g = (\S+)", 150),
        ("g = 1.5-3 m", r"g = (\S+)", 0.0015),
        ("g = 1.5 E+02", "g =(.*)", 150),
        ("g = 0.15E 03", "g =(.*)", 150),
        ("E1 = 1.5 E2 = 3.0", "E1", 1.5),
        ("rate = 1.5 d-1", "rate", 1.5),
        ("u 1.5-2.5", "u", 1.5),
        ("u 1.5 +- 0.2", "u", 1.5),
        ("u = 1.5 in", "u", 1.5),
        ("u = 1.5kN", "u", 1.5),
        ("X12.5 Y3", "X", 12.5),
        ("n12", r"n(\d+)", 12),
        ("steps 12: converged", "steps", 12),
        ("S1 = 1.5\nS11 = 7", "S1", 1.5),
        ("stress = 1.5\nstress2 = 7", r"stress\D*([\d.]+)", 1.5),
        ('{"stress": 1.5, "stress2": 7}', "stress", 1.5),
    ],
)
def test_values_among_other_text(text, pattern, value):
    assert read(text, pattern) == value


@pytest.mark.parametrize(
    ("text", "pattern", "message"),
    [
        ("\n", None, "empty"),
        ("1.5\ndone in 0.2 s", None, "Give a pattern"),
        ("1.5 2.5", None, "Give a pattern"),
        ("1,5", None, "decimal comma"),
        ("g = 1,5", "g =", "decimal comma"),
        ("g = 1,5", r"g = (\d+)", "decimal comma"),
        ("g = 1.234,5", "g =", "decimal comma"),
        ("g = 1,234.5", "g =", "thousands separator"),
        ("g = 1 234.5", "g =", "no number"),
        ("g = 1'234.5", "g =", "no number"),
        ("g = 1.#INF", "g =", "no number"),
        ("g = 1.5E", "g =", "no number"),
        ("g = ********", "g =", "Fortran format"),
        ("g = 1.0\ng = NaN", "g =", "NaN"),
        ("g = 1.0D-03", r"g = ([\d.]+)", "part of a number"),
        ("g = -1.5", r"([\d.]+)", "part of a number"),
        ("g = 1.0D-03", r"([-\d.]+)", "part of a number"),
        ("g = 12.5", r"g.*(\d+)", "part of a number"),
        ("g =\n1 warning", "g =", "no number"),
        ("stress2 = 7", "stress", "longer labels"),
        ("stress = 1.5\nend of stress2", "stress", "belong to the label"),
        ("stress = 1.5\nstresses diverged", "stress", "no number"),
        ("g 1.5\ngNaN 3", "g", "NaN"),
        ("h = 1", "g =", "nothing matches"),
    ],
)
def test_what_could_be_misread_is_a_failed_solve(text, pattern, message):
    with pytest.raises(md.SolveError, match=message):
        read(text, pattern)


@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=8),
    st.sampled_from([("{!r}\n\n", None), ("s = {!r}, ", "s ="), ("|{:25.16E}", r"\|(.{25})")]),
)
def test_every_match_is_read_in_order(values, form):
    text = "".join(map(form[0].format, values))
    assert read_vector(text, compile_pattern(form[1])).tolist() == values


@pytest.mark.parametrize("pattern", ["g", "g =", r"g = ([\d.]+)", r"g = (\d+)"])
@pytest.mark.parametrize(
    "written",
    [
        *("0.15+03", "0.15-03", "1.5+3", "1.5 E+02", "1.5  D-02", "1.5 e2", "0.15E 03", "0.15+***"),
        *("1.5E+***", "1.5 x 10^3", "1.5*10**3", "1.5·10³", "10^3", "10³", "1.5(3)e-4", "1.5k"),
        *("1.5+2.0j", "1.5 - 2i", "0x1F", "12:30", "2024-03-01", "12-345", "1\N{THIN SPACE}234"),
    ],
)
def test_the_start_of_a_number_is_never_taken_for_it(written, pattern):
    with pytest.raises(md.SolveError):
        read(f"g = {written}\n", pattern)


@pytest.mark.parametrize(
    "other",
    [
        *("stress2 = 7", "stress2=7", "stress22: 7", "stress2  7", "stress_2 = 7", "stress 2 = 7"),
        *("stress-2 = 7", "stress2a = 7", "stress2.1 = 7", "stress2 [MPa] = 7", "stress_max = 7"),
    ],
)
def test_a_longer_label_gives_no_value(other):
    text = f"stress = 1.5\n{other}\n"
    assert read(text, "stress") == 1.5
    assert read_vector(2 * text, compile_pattern("stress")).tolist() == [1.5, 1.5]
