"""The one place that reads users' text files."""

import codecs
import os
import stat
from pathlib import Path

from .checks import MAX_FILE_BYTES
from .errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | os.PathLike[str], *, any_code_page: bool = False) -> str:
    """A file in UTF-8, UTF-16 or UTF-32, without its byte-order mark and with "\\n" line ends.

    any_code_page: read other bytes as Windows-1252. That suits a file of numbers, since digits
        are the same in all code pages.
    """
    data = read_bytes(path)
    if any_code_page and _encoding(data) == "utf-8" and "\ufffd" in decode(data, "replace"):
        data = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace").encode()
    try:
        text = decode(data)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{error.object[error.start]:02X} is not valid "
            f"{error.encoding.upper()}. The file may be in a legacy code page, which cannot be "
            "told from its bytes: save it as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not plain text: it holds zero bytes. Save it as UTF-8.")
    return text


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """A regular file's contents, refused unread if it is above the size limit."""
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"cannot read {path}: it is a folder or a device, not a file")
        if status.st_size > MAX_FILE_BYTES:
            raise InputError(
                f"{path} has {status.st_size:,} bytes, above the limit of "
                f"{MAX_FILE_BYTES // 2**20} MiB"
            )
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def decode(data: bytes, errors: str = "strict") -> str:
    text = data.decode(_encoding(data), errors).lstrip("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero bytes of its Latin letters.
    even, odd = data[0:512:2], data[1:512:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"
