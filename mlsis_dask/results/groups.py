"""A result's datasets as plain arrays, so that storing them does not wait for xarray's import."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from xarray import DataTree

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


def as_tree(facts: dict[str, Any], groups: Groups) -> "DataTree":
    """A copy, which the user is free to change."""
    import xarray as xr

    datasets = {path: xr.Dataset(g.variables, attrs=g.attributes) for path, g in groups.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=facts)} | datasets).copy(deep=True)
