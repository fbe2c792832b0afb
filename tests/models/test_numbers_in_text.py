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
