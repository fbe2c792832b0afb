"""Text with ``{{name}}``, ``{{name[3]}}`` and ``{{name:.6e}}`` in place of values.

Double braces leave the ``$``, ``%`` and single braces of solvers' own languages alone. Text is
filled in one pass, so a value that looks like a placeholder stays as it is.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..text import read_bytes, read_text

_PLACEHOLDER = re.compile(
    r"\{\{(?P<name>[^{}\n]{1,200}?)(?:\[(?P<index>\d+)\] *)?(?::(?P<spec>[^{}\n:]*))?\}\}"
)
NUMBER_WIDTH = 20
"""CalculiX and Abaqus read this many characters of a number, and drop the rest."""


@dataclass(frozen=True)
class Template:
    text: str
    legacy: bool = False
    """Whether `text` holds the bytes of a file in an unknown code page, one in each character."""

    @classmethod
    def read(cls, path: Path) -> Self:
        """Unicode is decoded. Other bytes are kept, since no code page can be told from them."""
        data = read_bytes(path)
        try:
            data.decode("utf-8")
        except UnicodeDecodeError:
            # UTF-16 and UTF-32 have zero bytes beside each brace, and code pages have none.
            if b"\0" not in data:
                return cls(data.decode("latin-1"), legacy=True)
        return cls(read_text(path))

    @property
    def identity(self) -> str | bytes:
        return self.text.encode("latin-1") if self.legacy else self.text

    @cached_property
    def names(self) -> list[str]:
        return [found["name"].strip() for found in _PLACEHOLDER.finditer(self.text)]

    def fill(self, values: Mapping[str, Any]) -> str:
        """An array gives one value a line. Without a format, a number has the digits that fit."""
        return _PLACEHOLDER.sub(lambda found: self._written(found, values), self.text)

    def long_numbers(self, values: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
        """The name and the full text of each number that loses digits to fit its width."""
        for found in _PLACEHOLDER.finditer(self.text):
            if not (found["spec"] or "").strip():
                long = filter(_is_too_long, _items(found, values))
                yield from ((found["name"].strip(), str(item)) for item in long)

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        if self.legacy:
            path.write_bytes(self.fill(values).encode("latin-1"))
        else:
            path.write_text(self.fill(values), encoding="utf-8")

    def _written(self, found: re.Match[str], values: Mapping[str, Any]) -> str:
        name, spec = found["name"].strip(), (found["spec"] or "").strip()
        if name not in values:
            raise InputError(f"the placeholder {found[0]} has no input or parameter of that name")
        try:
            text = "\n".join(_formatted(item, spec) for item in _items(found, values))
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"cannot fill the placeholder {found[0]}: {error}") from None
        if self.legacy and not text.isascii():
            raise InputError(
                f"cannot fill the placeholder {found[0]} with {text!r:.80}: the template's code "
                "page is unknown, so only ASCII can be put into it. Save the template as UTF-8."
            )
        return text


def _items(placeholder: re.Match[str], values: Mapping[str, Any]) -> Iterator[Any]:
    value, index = values[placeholder["name"].strip()], placeholder["index"]
    # As objects, the integers in a list stay integers beside its floats.
    items = np.array(value, dtype=object).reshape(np.shape(value))
    return (items if index is None else items[int(index), ...]).flat


def _is_too_long(item: Any) -> bool:
    return isinstance(item, float | np.floating) and len(format(item)) > NUMBER_WIDTH


def _formatted(item: Any, spec: str) -> str:
    """A whole number takes the formats of both integers and floats, such as ``d`` and ``.3``."""
    if not spec and _is_too_long(item):
        # 13 digits always fit. Rounding the largest floats up would give infinity.
        rounded = (float(f"{item:.{digits}g}") for digits in range(16, 12, -1))
        return next(str(x) for x in rounded if math.isfinite(x) and not _is_too_long(x))
    try:
        return format(item, spec)
    except ValueError:
        if isinstance(item, Integral):
            return format(float(item), spec)
        if isinstance(item, float | np.floating) and item.is_integer():
            return format(int(item), spec)
        raise
