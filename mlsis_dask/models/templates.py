"""Text with ``{{name}}``, ``{{name[3]}}`` and ``{{name:.6e}}`` in place of values.

Double braces leave the ``$``, ``%`` and single braces of solvers' own languages alone. Text is
filled in one pass, so a value that looks like a placeholder stays as it is.
"""

import re
from collections.abc import Mapping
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
        """An array gives one value a line. Without a format, a number keeps all its digits."""
        return _PLACEHOLDER.sub(lambda found: self._written(found, values), self.text)

    def write(self, path: Path, values: Mapping[str, Any]) -> None:
        if self.legacy:
            path.write_bytes(self.fill(values).encode("latin-1"))
        else:
            path.write_text(self.fill(values), encoding="utf-8")

    def _written(self, found: re.Match[str], values: Mapping[str, Any]) -> str:
        name, index, spec = found["name"].strip(), found["index"], (found["spec"] or "").strip()
        if name not in values:
            raise InputError(f"the placeholder {found[0]} has no input or parameter of that name")
        try:
            # As objects, the integers in a list stay integers beside its floats.
            items = np.array(values[name], dtype=object).reshape(np.shape(values[name]))
            chosen = items if index is None else items[int(index), ...]
            text = "\n".join(_formatted(item, spec) for item in chosen.flat)
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"cannot fill the placeholder {found[0]}: {error}") from None
        if self.legacy and not text.isascii():
            raise InputError(
                f"cannot fill the placeholder {found[0]} with {text!r:.80}: the template's code "
                "page is unknown, so only ASCII can be put into it. Save the template as UTF-8."
            )
        return text


def _formatted(item: Any, spec: str) -> str:
    """A whole number takes the formats of both integers and floats, such as ``d`` and ``.3``."""
    try:
        return format(item, spec)
    except ValueError:
        if isinstance(item, Integral):
            return format(float(item), spec)
        if isinstance(item, float | np.floating) and item.is_integer():
            return format(int(item), spec)
        raise
