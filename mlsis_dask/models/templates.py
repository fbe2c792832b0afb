"""Text with ``{{name}}``, ``{{name[3]}}`` and ``{{name:.6e}}`` in place of values.

Double braces leave the ``$``, ``%`` and single braces of solvers' own languages alone. Text is
filled in one pass, so a value that looks like a placeholder stays as it is.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError

_PLACEHOLDER = re.compile(
    r"\{\{(?P<name>[^{}\n]{1,200}?)(?:\[(?P<index>\d+)\] *)?(?::(?P<spec>[^{}\n:]*))?\}\}"
)


@dataclass(frozen=True)
class Template:
    text: str

    @property
    def names(self) -> list[str]:
        return [_parts(found)[0] for found in _PLACEHOLDER.finditer(self.text)]

    def fill(self, values: Mapping[str, Any]) -> str:
        """An array gives one value a line. Without a format, a number keeps all its digits."""
        return _PLACEHOLDER.sub(lambda found: _written(found, values), self.text)


def _parts(found: re.Match[str]) -> tuple[str, str | None, str]:
    return found["name"].strip(), found["index"], (found["spec"] or "").strip()


def _written(found: re.Match[str], values: Mapping[str, Any]) -> str:
    name, index, spec = _parts(found)
    if name not in values:
        raise InputError(f"the placeholder {found[0]} has no input or parameter of that name")
    value = values[name]
    try:
        if index is not None:
            value = np.asarray(value)[int(index)]
        items = np.ravel(value).tolist() if np.ndim(value) else [value]
        return "\n".join(format(item, spec) for item in items)
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(f"cannot fill the placeholder {found[0]}: {error}") from None
