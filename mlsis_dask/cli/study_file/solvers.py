"""The tables [solver] and [[levels]]. A level has the solver's keys, and overrides them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ... import models
from ...checks import at, whole
from ...definition import systems
from ...definition.level import Level
from ...errors import InputError
from .functions import StudyScope, read_function
from .keys import (
    FLAG,
    LIST,
    NUMBER,
    TABLE,
    TEXT,
    Schema,
    kind_among,
    one_of,
    path_in,
    table,
    typed,
)

MAX_LEVELS = 100  # Far more than any hierarchy of meshes has.

_LEVEL: Schema = {
    "cost": NUMBER,
    "dim": NUMBER,
    "resources": TABLE,
    "version": TEXT,
    "size": NUMBER,
}
_EXTERNAL: Schema = {
    "outputs": TABLE,
    "fails_above": NUMBER + TEXT,
    "fails_below": NUMBER + TEXT,
    "timeout": NUMBER,
}
_READING: Schema = {"pattern": TEXT, "file": TEXT, "all": FLAG}
_SLICE: Schema = {"start": NUMBER, "stop": NUMBER, "step": NUMBER}
_KINDS: dict[str, Schema] = {
    "python": {"python": TEXT, "parameters": TABLE, "vectorized": FLAG},
    "command": {
        "command": LIST,
        "templates": TEXT + LIST + TABLE,
        "files": TEXT + LIST + TABLE,
        "parameters": TABLE,
        "output": TEXT,
        "pattern": TEXT,
        "errors": TEXT,
        "env": TABLE,
        "scratch": TEXT,
        **_EXTERNAL,
    },
    "umbridge": {
        "umbridge": TEXT + LIST,
        "name": TEXT,
        "config": TABLE,
        "inputs": LIST,
        "output": NUMBER,
        "retries": NUMBER,
        **_EXTERNAL,
    },
}
_SYSTEMS: Schema = {"series": LIST, "parallel": LIST}
_ANY_KIND: Schema = {
    **{key: kinds for keys in _KINDS.values() for key, kinds in keys.items()},
    "output": TEXT + NUMBER,
    **_LEVEL,
}
_MERGED = ("parameters", "config", "env", "resources", "outputs")


def read_levels(solver: object, levels: list[Any] | None, scope: StudyScope) -> list[Level]:
    shared = table("solver", solver, {**_ANY_KIND, **_SYSTEMS})
    return _hierarchy("solver", shared, "levels", levels, scope)


def _hierarchy(
    where: str,
    shared: dict[str, Any],
    levels_at: str,
    levels: list[Any] | None,
    scope: StudyScope,
) -> list[Level]:
    if shared.keys() & _SYSTEMS:
        kind = one_of(where, shared, _SYSTEMS)
        if others := [*(shared.keys() - {kind}), *([] if levels is None else ["levels"])]:
            raise InputError(
                f"{where} is a {kind} system, so {others[0]} belongs to its components: move it "
                f"under each [[{where}.{kind}]]"
            )
        return _system(f"{where}.{kind}", kind, shared[kind], scope)
    if levels is None:
        return [_level(where, shared, scope)]
    whole(f"the number of {levels_at}", len(levels), high=MAX_LEVELS)
    hierarchy = []
    seen: list[dict[str, Any]] = []
    for index, entry in enumerate(levels):
        own = table(f"{levels_at}[{index}]", entry, _ANY_KIND)
        merged = shared | own | {k: shared[k] | own[k] for k in _MERGED if k in shared and k in own}
        hierarchy.append(_level(f"{levels_at}[{index}] with {where}", merged, scope))
        merged.pop("cost", None)
        merged.pop("size", None)
        if "umbridge" not in merged:
            merged.pop("version", None)
        if merged in seen:
            raise InputError(
                f"{levels_at}[{index}] solves the same as {levels_at}[{seen.index(merged)}]. Give "
                "each level its own parameters, config or solver."
            )
        seen.append(merged)
    return hierarchy


def _system(where: str, kind: str, entries: list[Any], scope: StudyScope) -> list[Level]:
    if len(entries) < 2:
        raise InputError(f"{where} needs at least two components, each under [[{where}]]")
    components = []
    for index, entry in enumerate(entries):
        place = f"{where}[{index}]"
        shared = table(place, entry, {**_ANY_KIND, **_SYSTEMS, "levels": LIST})
        levels = shared.pop("levels", None)
        components.append(_hierarchy(place, shared, f"{place}.levels", levels, scope))
    with at(where):
        system = getattr(systems, kind)(*components)
    return system if isinstance(system, list) else [system]


def _level(where: str, given: dict[str, Any], scope: StudyScope) -> Level:
    if one_of(where, given, _KINDS) == "python" and "outputs" in given:
        raise InputError(
            f"{where}: a Python function names its outputs itself, by returning a dict. Remove "
            "outputs, and state failure in [limits]."
        )
    kind = kind_among(where, given, {kind: {**keys, **_LEVEL} for kind, keys in _KINDS.items()})
    with at(where):
        options = {key: value for key, value in given.items() if key in (*_LEVEL, "vectorized")}
        rest = {key: value for key, value in given.items() if key not in (kind, *options)}
        if kind == "umbridge":
            # A server's version stands for its address alone, so that its config still counts.
            rest["version"] = options.pop("version", None)
            return Level(_server(given[kind], rest), **options)
        build = read_function if kind == "python" else _program
        return Level(build(given[kind], rest, scope), **options)


def _server(url: str | list[Any], given: dict[str, Any]) -> Callable[..., Any]:
    if "outputs" in given:
        given["outputs"] = {name: _position(name, x) for name, x in given["outputs"].items()}
    return models.UMBridge(url, **given)


def _position(name: str, entry: object) -> object:
    if isinstance(entry, dict):
        return slice(*map(table(f"outputs.{name}", entry, _SLICE).get, _SLICE))
    if type(entry) not in NUMBER:
        raise InputError(
            f"outputs.{name} must be a position such as 0, or a range of them such as "
            f"{{ start = 1, stop = 4 }}, not {entry!r:.80}"
        )
    return entry


def _reading(name: str, entry: object, folder: Path) -> object:
    where = f"outputs.{name}"
    if isinstance(typed(where, entry, TEXT + TABLE), str):
        return entry
    keys = table(where, entry, _READING)
    if "file" in keys:
        path_in(folder, f"{where}.file", keys["file"])
    return keys


def _program(command: list[Any], given: dict[str, Any], scope: StudyScope) -> Callable[..., Any]:
    scope.check_parameters(given.get("parameters", ()))
    for key in given.keys() & {"templates", "files", "scratch", "output"}:
        paths = given[key]
        if isinstance(paths, dict):
            given[key] = {name: path_in(scope.folder, key, path) for name, path in paths.items()}
        elif isinstance(paths, list):
            given[key] = [path_in(scope.folder, key, path) for path in paths]
        elif key == "output":
            path_in(scope.folder, key, paths)
        else:
            given[key] = path_in(scope.folder, key, paths)
    if "outputs" in given:
        given["outputs"] = {
            name: _reading(name, entry, scope.folder) for name, entry in given["outputs"].items()
        }
    for word in command:
        if "\\" in str(word) and _names_a_file(scope.folder, word.replace("\\", "/")):
            path_in(scope.folder, "command", word)
    return models.ExternalProgram(command, folder=scope.folder, **given)


def _names_a_file(folder: Path, word: str) -> bool:
    try:
        return word[1:3] == ":/" or (folder / word).is_file()
    except (OSError, ValueError):
        return False
