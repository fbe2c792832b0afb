"""Random fields in [inputs], and the files that hold their points."""

from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...arrays import Array
from ...checks import at
from ...display.messages import say
from ...errors import InputError
from ...inputs.fields.random_field import RandomField
from ...inputs.fields.trends import Moment, at_points
from ...readers.meshes import MeshPoints, is_mesh, read_mesh
from ...readers.number_tables import NumberTable, read_table
from ...readers.point_columns import check_same_order, points_in, weights_in
from .functions import StudyScope, read_function
from .keys import LIST, NUMBER, TABLE, TEXT, Schema, check_numbers, path_in, rows, table, typed
from .measurements import TABLE_KEYS

_NUMERIC: Schema = {
    "length": NUMBER + LIST,
    "smoothness": NUMBER,
    "modes": NUMBER + LIST,
    "share": NUMBER + LIST,
    "box": LIST,
    "cells": NUMBER + LIST,
}
_FILE_OPTIONS: Schema = {
    "columns": LIST,
    "weights_column": TEXT + NUMBER,
    "on": TEXT,
    **TABLE_KEYS,
}
_FIELD: Schema = {
    "field": TEXT,
    "covariance": TEXT,
    "points": TEXT + LIST,
    "weights": TEXT,
    **dict.fromkeys(("mean", "std", "cov"), NUMBER + TEXT + TABLE),
    **_FILE_OPTIONS,
    **_NUMERIC,
}


def read_field(where: str, entry: dict[str, Any], scope: StudyScope) -> RandomField:
    given = table(where, entry, _FIELD)
    with at(where):
        for key in given.keys() & _NUMERIC:
            check_numbers(key, given[key])
        if not {"mean", "length"} <= given.keys() or ("std" in given) == ("cov" in given):
            raise InputError("a field needs mean, length, and one of std and cov")
        for key in given.keys() & {"mean", "std", "cov"}:
            given[key] = _moment(key, given[key], scope)
        if "cov" in given:
            given["std"] = _std(given["mean"], given.pop("cov"))
        options = {key: given.pop(key) for key in _FILE_OPTIONS if key in given}
        given |= _from_files(given, options, scope.folder)
        return RandomField(distribution=given.pop("field"), **given)


def _moment(key: str, given: Any, scope: StudyScope) -> Moment:
    """A number, a Python function of the points, or a table of values along one axis."""
    if isinstance(given, str) and ".py" in given:
        return read_function(given, {}, scope)
    if not isinstance(given, dict):
        return typed(key, given, NUMBER)
    listed = table(key, given, {"axis": NUMBER, "at": LIST, "values": LIST})
    with at(key):
        rows(listed.get("at"), {"values": listed.get("values")})

    def along_axis(points: Array) -> Array:
        if "axis" not in listed and points.shape[1] > 1:
            raise InputError(f"{key} needs an axis, from 1 to {points.shape[1]}")
        axis = checks.whole(f"{key}.axis", listed.get("axis", 1), high=points.shape[1])
        place, (first, *_, last) = points[:, axis - 1], listed["at"]
        # The margin allows for a mesh's rounding. More than that suggests another unit or sign.
        if abs(place - place.clip(first, last)).max() > 1e-6 * (last - first):
            raise InputError(
                f"{key}.at runs from {first:g} to {last:g}, but must cover the points, which run "
                f"from {place.min():g} to {place.max():g} on axis {axis}"
            )
        return np.interp(place, listed["at"], listed["values"])

    return along_axis


def _std(mean: Moment, cov: Moment) -> Moment:
    if not callable(cov):
        cov = checks.number("cov", cov, above=0)
        if not callable(mean):
            return abs(mean) * cov
    return lambda points: abs(at_points("mean", mean, points)) * at_points("cov", cov, points)


def _from_files(given: dict[str, Any], options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The points and weights that the field's files hold."""
    files = given.get("points", [])
    paths = [path_in(folder, "points", f) for f in (files if isinstance(files, list) else [files])]
    on = checks.choice("on", options.get("on", "nodes"), ("nodes", "centres", "centers"))
    sources = [
        read_mesh(path, on_nodes=on == "nodes")
        if is_mesh(path)
        else _table(path, options, options.get("columns", []))
        for path in paths
    ]
    tables = any(isinstance(source, NumberTable) for source in sources)
    meshes = any(isinstance(source, MeshPoints) for source in sources)
    for key, applies, needed in [
        ("on", meshes, "a mesh file in points"),
        ("columns", tables, "a table in points"),
        *(
            (key, tables or "weights" in given, "a table in points or weights")
            for key in TABLE_KEYS
        ),
        ("weights_column", "weights" in given, "weights"),
    ]:
        if key in options and not applies:
            raise InputError(f"{key} has no effect without {needed}: remove it")
    read: dict[str, Any] = {}
    finest = sources[-1] if sources else None
    if sources:
        sets = [
            s.points if isinstance(s, MeshPoints) else points_in(s, options.get("columns"))
            for s in sources
        ]
        read["points"] = _without_flat_axes(sets, _stated_axes(given), meshes)
    if "weights" in given:
        # Beside a table of points, header and footer are those of that table.
        own = {"decimal": options.get("decimal")} if tables else options
        path = path_in(folder, "weights", given["weights"])
        weights = _table(path, own, [options.get("weights_column")])
        read["weights"] = weights_in(weights, options.get("weights_column"))
        if sources and len(read["weights"]) != len(sets[-1]):
            raise InputError(
                f"{weights.path} has {len(read['weights'])} weights, but {paths[-1]} has "
                f"{len(sets[-1])} points"
            )
        if isinstance(finest, NumberTable):
            check_same_order(finest, weights)
    elif isinstance(finest, MeshPoints) and "box" not in given:
        read["weights"] = finest.weights
    return read


def _table(path: Path, options: dict[str, Any], wanted: list[Any]) -> NumberTable:
    keys = {key: options[key] for key in TABLE_KEYS if key in options}
    numbers = read_table(path, **keys, wanted=wanted)
    for note in numbers.notes:
        say(f"Note: {path}: {note}.")
    return numbers


def _stated_axes(given: dict[str, Any]) -> int | None:
    """The number of axes that the box or a list of lengths implies."""
    if box := given.get("box"):
        return len(box) if isinstance(box[0], list) else 1
    length = given["length"]
    return len(length) if isinstance(length, list) and len(length) > 1 else None


def _without_flat_axes(sets: list[Array], stated: int | None, meshes: bool) -> list[Array]:
    """The points of each level, less the axes along which none of them differ.

    A mesh always has three axes, so it loses all such axes that the study does not state. A table
    keeps its own unless the study or another level has fewer: they are part of the fingerprint.
    """
    width = max(points.shape[1] for points in sets)
    extents = np.ptp(np.vstack([points for points in sets if points.shape[1] == width]), axis=0)
    # Mesh generators leave rounding errors in a constant coordinate.
    flat = np.flatnonzero(extents <= 1e-12 * extents.max())[::-1]
    wanted = stated or min(points.shape[1] for points in sets)
    if meshes and not stated and wanted == width:
        wanted = max(1, width - len(flat))
    dropped = flat[: max(0, width - wanted)]
    return [np.delete(p, dropped, axis=1) if p.shape[1] == width else p for p in sets]
