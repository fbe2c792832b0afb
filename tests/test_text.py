import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlsis_dask as md
from mlsis_dask.checks import MAX_FILE_BYTES
from mlsis_dask.text import decode, read_text

TEXT = "name = 'Träger'\nE = 2.1e5\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_each_way_to_save_a_file_reads_the_same(tmp_path, mark, encoding, newline):
    (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", newline)).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@given(
    st.text(st.characters(exclude_characters="\r\ufeff\0", codec="utf-8")),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
)
def test_any_text_survives(text, encoding):
    assert decode(text.encode(encoding)) == text


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a").write_bytes(("# first\n" + TEXT).encode("cp1252"))
    with pytest.raises(md.InputError, match=r"line 2: byte 0xE4.*save it as UTF-8"):
        read_text(tmp_path / "a")


def test_what_is_no_text_file_of_a_sensible_size_is_refused(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    (tmp_path / "binary").write_bytes(b"PK\x03\x04\x14\0\0\0\x08abcdefgh")
    faults = {"huge": "limit of 64 MiB", "missing": "No such file", ".": "folder", "binary": "text"}
    for name, message in faults.items():
        with pytest.raises(md.InputError, match=message):
            read_text(tmp_path / name)
