import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlsis_dask as md
from mlsis_dask.models.templates import Template
from tests.internals import fingerprint, read_study

VALUES = {"E": 0.1 + 0.2, "n": 4, "field": np.array([1.5, 2.5]), "top load": 2.0, "mixed": [1, 2.5]}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{{E}} {{ n }} {{top load}}", "0.30000000000000004 4 2.0"),
        ("{{E:10.3E}}|{{ n:03d }}", " 3.000E-01|004"),
        ("{{n:d}} {{top load:d}} {{n:.3}} {{n:.1f}}", "4 2 4.0 4.0"),
        ("{{mixed}} {{mixed[0]}}", "1\n2.5 1"),
        ("{{field}}", "1.5\n2.5"),
        ("{{field[1]}} {{ field[0]:.2f }}", "2.5 1.50"),
        ('$E ${E} {E} %E {"a":{"b":{{n}}}} {{{n}}}', '$E ${E} {E} %E {"a":{"b":4}} {4}'),
    ],
)
def test_filling(text, filled):
    assert Template(text).fill(VALUES) == filled


@given(st.floats(allow_nan=False), st.text('{}a$\\;"1\n'))
def test_text_arrives_unchanged_and_a_number_within_20_characters(number, text):
    first, _, rest = Template("{{a}} {{b}}").fill({"a": number, "b": text}).partition(" ")
    assert rest == text and len(first) <= 20
    assert float(first) == pytest.approx(number, rel=5e-13, abs=0)
    assert first == repr(number) or len(repr(number)) > 20


@pytest.mark.parametrize(
    ("value", "written"),
    [
        (1.2345678901234568e-05, "1.23456789012346e-05"),
        (-1.2345678901234568e-105, "-1.234567890123e-105"),
        (-0.012345678901234568, "-0.01234567890123457"),
        (1.7976931348623157e308, "1.7976931348623e+308"),
        (np.array([1.2345678901234568e17]), "1.23456789012346e+17"),
        (10**25, "1" + 25 * "0"),
    ],
)
def test_a_bare_placeholder_has_the_digits_that_fit(value, written):
    assert Template("{{a}}").fill({"a": value}) == written
    assert Template("{{a:.20e}}").fill({"a": value}) == f"{np.ravel(value)[0]:.20e}"


@pytest.mark.parametrize("text", ["{{G}}", "{{field[2]}}", "{{E[0]}}", "{{E:d}}", "{{E:%.3f}}"])
def test_a_placeholder_that_cannot_be_filled_is_named(text):
    with pytest.raises(md.InputError) as error:
        Template(text).fill(VALUES)
    assert text in str(error.value)


def program(folder, data, **options):
    (folder / "deck").write_bytes(data)
    command = ["sh", "-c", 'cp deck "$SEEN"; echo 1']
    env = {"SEEN": folder / "seen"}
    return md.models.ExternalProgram(command, templates="deck", env=env, folder=folder, **options)


def received(folder, data, **options):
    program(folder, data, **options)(a=2.5)
    return (folder / "seen").read_bytes()


def test_whole_constants_reach_a_program_with_all_their_digits(tmp_path):
    solver = program(tmp_path, b"{{a}} {{n}} {{n:d}} {{c}} {{seed}}")
    inputs = {"a": md.normal(1, std=1), "n": 3, "c": 3.0, "seed": 2**53 + 1}
    for level in (solver, md.series(solver, lambda a: a)):
        md.Problem(level, inputs).evaluate([[0]])
        assert (tmp_path / "seen").read_text() == "1.0 3 3 3.0 9007199254740993"


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("encoding", "words"),
    # In Shift-JIS, the second bytes of these three letters are a backslash and the two braces.
    [("latin-1", "Träger °C"), ("cp1252", "5 € …"), ("cp1251", "Балка"), ("shift-jis", "表マ本")],
)
def test_a_legacy_code_page_reaches_the_solver_with_its_own_bytes(tmp_path, encoding, words, end):
    def deck(value):
        return f"** {words}{value}{words}{end}*END{end}".encode(encoding)

    assert received(tmp_path, deck("{{a}}")) == deck("2.5")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_reaches_the_solver_as_plain_utf_8(tmp_path, encoding):
    data, plain = "Träger {{a}}\r\n".encode(encoding), "Träger {{a}}\n".encode()
    assert received(tmp_path, data) == "Träger 2.5\n".encode()
    assert fingerprint(program(tmp_path, data)) == fingerprint(program(tmp_path, plain))


def test_other_bytes_give_another_fingerprint(tmp_path):
    decks = ["ä {{a}}".encode(), b"\xe4 {{a}}", b"\xf6 {{a}}", b"\xc3\xa4 {{a}}\xa0"]
    assert len({fingerprint(program(tmp_path, deck)) for deck in decks}) == len(decks)


def test_no_code_page_is_guessed_for_a_parameter(tmp_path):
    with pytest.raises(md.InputError, match="only ASCII"):
        received(tmp_path, b"\xe4 {{a}} {{title}}", parameters={"title": "Brücke"})


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
def test_calculix_solves_a_deck_in_latin_1(tmp_path):
    folder = Path(__file__).with_name("latin-1")
    shutil.copy(folder / "study.toml", tmp_path)
    (tmp_path / "job.inp").write_bytes((folder / "job.inp").read_bytes().partition(b"\n")[2])
    legacy, plain = (read_study(each / "study.toml").problem for each in (folder, tmp_path))
    assert legacy.evaluate([[1]]) == plain.evaluate([[1]]) != plain.evaluate([[0]])
