import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlsis_dask as md
from mlsis_dask.models.templates import Template

VALUES = {"E": 0.1 + 0.2, "n": 4, "field": np.array([1.5, 2.5]), "top load": 2.0}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{{E}} {{ n }} {{top load}}", "0.30000000000000004 4 2.0"),
        ("{{E:10.3E}}|{{ n:03d }}", " 3.000E-01|004"),
        ("{{field}}", "1.5\n2.5"),
        ("{{field[1]}} {{ field[0]:.2f }}", "2.5 1.50"),
        ('$E ${E} {E} %E {"a":{"b":{{n}}}} {{{n}}}', '$E ${E} {E} %E {"a":{"b":4}} {4}'),
    ],
)
def test_filling(text, filled):
    assert Template(text).fill(VALUES) == filled


@given(st.floats(allow_nan=False), st.text('{}a$\\;"1\n'))
def test_values_arrive_unchanged(number, text):
    first, _, rest = Template("{{a}} {{b}}").fill({"a": number, "b": text}).partition(" ")
    assert (float(first), rest) == (number, text)


@pytest.mark.parametrize("text", ["{{G}}", "{{field[2]}}", "{{E[0]}}", "{{E:d}}", "{{E:%.3f}}"])
def test_a_placeholder_that_cannot_be_filled_is_named(text):
    with pytest.raises(md.InputError) as error:
        Template(text).fill(VALUES)
    assert text in str(error.value)
