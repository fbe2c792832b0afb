"""A result as it is stored: facts in the types of JSON, and datasets as plain arrays.

Storing those does not wait for xarray's import.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from xarray import DataTree

Facts = Mapping[str, Any]
"""What `Result.to_dict` returns, and the few more entries that only the displays read."""
Variable = tuple[tuple[str, ...], np.ndarray]
"""Names of the dimensions, and values. A variable that is named as its dimension labels it."""


@dataclass(frozen=True)
class Group:
    variables: dict[str, Variable] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)


Groups = dict[str, Group]
"""By path, parents first, without the root."""


def group(attributes: dict[str, Any] | None = None, /, **variables: tuple[str, Any]) -> Group:
    """From pairs such as ``("run level", values)``."""
    arrays = {name: (tuple(dims.split()), np.asarray(x)) for name, (dims, x) in variables.items()}
    return Group(arrays, attributes or {})


def text_array(words: Iterable[str]) -> np.ndarray:
    valid = [word.encode(errors="backslashreplace").decode() for word in words]
    return np.array(valid, dtype=np.dtypes.StringDType())


def as_json(value: Any) -> Any:
    """`value` in the types of strict JSON, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def as_tree(facts: dict[str, Any], groups: Groups) -> "DataTree":
    """A copy, which the user is free to change."""
    import xarray as xr

    datasets = {path: xr.Dataset(g.variables, attrs=g.attributes) for path, g in groups.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=facts)} | datasets).copy(deep=True)
