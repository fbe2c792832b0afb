"""The tables [solver] and [[levels]]. A level has the solver's keys, and overrides them."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

from ... import models
from ...checks import suggestion, whole
from ...definition import systems
from ...definition.level import Level
from ...errors import InputError
from ...usercode.loading import load_file
from ..references import python_object
from .keys import FLAG, LIST, NUMBER, TABLE, TEXT, Keys, at, one_of, path_in, table, typed

MAX_LEVELS = 100  # Far more than any hierarchy of meshes has.

_LEVEL: Keys = {"cost": NUMBER, "dim": NUMBER, "resources": TABLE}
_EXTERNAL: Keys = {"fails_above": NUMBER + TEXT, "fails_below": NUMBER + TEXT, "timeout": NUMBER}
_KINDS: dict[str, Keys] = {
    "python": {"python": TEXT, "parameters": TABLE, "vectorized": FLAG},
    "command": {
        "command": LIST,
        "templates": TEXT + LIST + TABLE,
        "files": TEXT + LIST + TABLE,
        "parameters": TABLE,
        "output": TEXT,
        "pattern": TEXT,
        "env": TABLE,
        "scratch": TEXT,
        **_EXTERNAL,
    },
    "umbridge": {
        "umbridge": TEXT + LIST,
        "name": TEXT,
        "config": TABLE,
        "output": NUMBER,
        "retries": NUMBER,
        "version": TEXT,
        **_EXTERNAL,
    },
}
_SYSTEMS: Keys = {"series": LIST, "parallel": LIST}
_ANY_KIND: Keys = {
    **{key: kinds for keys in _KINDS.values() for key, kinds in keys.items()},
    "output": TEXT + NUMBER,
    **_LEVEL,
}
_MERGED = ("parameters", "config", "env", "resources")


@dataclass(frozen=True)
class _Context:
    folder: Path
    inputs: Collection[str]
    load: Callable[[Path], ModuleType]
    """Runs each Python file once, however many levels name it."""


def read_levels(
    solver: object, levels: list[Any] | None, folder: Path, inputs: Collection[str]
) -> list[Level]:
    shared = table("solver", solver, {**_ANY_KIND, **_SYSTEMS})
    return _hierarchy(
        "solver", shared, "levels", levels, _Context(folder, inputs, cache(load_file))
    )


def _hierarchy(
    where: str, shared: dict[str, Any], levels_at: str, levels: list[Any] | None, context: _Context
) -> list[Level]:
    if shared.keys() & _SYSTEMS:
        kind = one_of(where, shared, _SYSTEMS)
        if others := [*(shared.keys() - {kind}), *([] if levels is None else ["levels"])]:
            raise InputError(
                f"{where} is a {kind} system, so {others[0]} belongs to its components: move it "
                f"under each [[{where}.{kind}]]"
            )
        return _system(f"{where}.{kind}", kind, shared[kind], context)
    if levels is None:
        return [_level(where, shared, context)]
    whole(f"the number of {levels_at}", len(levels), high=MAX_LEVELS)
    hierarchy = []
    seen: list[dict[str, Any]] = []
    for index, entry in enumerate(levels):
        own = table(f"{levels_at}[{index}]", entry, _ANY_KIND)
        merged = shared | own | {k: shared[k] | own[k] for k in _MERGED if k in shared and k in own}
        hierarchy.append(_level(f"{levels_at}[{index}] with {where}", merged, context))
        merged.pop("cost", None)
        if merged in seen:
            raise InputError(
                f"{levels_at}[{index}] solves the same as {levels_at}[{seen.index(merged)}]. Give "
                "each level its own parameters, config or solver."
            )
        seen.append(merged)
    return hierarchy


def _system(where: str, kind: str, entries: list[Any], context: _Context) -> list[Level]:
    if len(entries) < 2:
        raise InputError(f"{where} needs at least two components, each under [[{where}]]")
    components = []
    for index, entry in enumerate(entries):
        place = f"{where}[{index}]"
        shared = table(place, entry, {**_ANY_KIND, **_SYSTEMS, "levels": LIST})
        levels = shared.pop("levels", None)
        components.append(_hierarchy(place, shared, f"{place}.levels", levels, context))
    with at(where):
        system = getattr(systems, kind)(*components)
    return system if isinstance(system, list) else [system]


def _level(where: str, given: dict[str, Any], context: _Context) -> Level:
    kind = one_of(where, given, _KINDS)
    keys = {**_KINDS[kind], **_LEVEL}
    with at(where):
        for key, value in given.items():
            if key not in keys:
                raise InputError(f"{key} does not go with {kind}, which takes {', '.join(keys)}")
            typed(key, value, keys[key])
        for name in given.get("parameters", ()):
            if name in context.inputs:
                raise InputError(f"{name} is both an input and a parameter: rename or remove one")
        options = {key: value for key, value in given.items() if key in (*_LEVEL, "vectorized")}
        rest = {key: value for key, value in given.items() if key not in (kind, *options)}
        if kind == "umbridge":
            return Level(models.UMBridge(given[kind], **rest), **options)
        build = _function if kind == "python" else _program
        return Level(build(given[kind], rest, context), **options)


def _function(reference: str, given: dict[str, Any], context: _Context) -> Callable[..., Any]:
    file, colon, name = reference.rpartition(":")
    if not (colon and file.endswith(".py")):
        raise InputError(f'python must be like "model.py:function", not {reference!r}')
    module = context.load(path_in(context.folder, "python", file))
    function = python_object(module, name, "function", callable)
    parameters = given.get("parameters")
    if not parameters:
        return function
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        signature.bind_partial(**parameters)
    except TypeError as error:
        unknown = next((key for key in parameters if key not in signature.parameters), "")
        advice = suggestion(unknown, signature.parameters)
        raise InputError(f"the parameters do not fit {name}: {error}. {advice}") from None
    except ValueError:
        pass  # A compiled function need not show its arguments.
    return partial(function, **parameters)


def _program(command: list[Any], given: dict[str, Any], context: _Context) -> Callable[..., Any]:
    for key in given.keys() & {"templates", "files", "scratch", "output"}:
        paths = given[key]
        if isinstance(paths, dict):
            given[key] = {name: path_in(context.folder, key, path) for name, path in paths.items()}
        elif isinstance(paths, list):
            given[key] = [path_in(context.folder, key, path) for path in paths]
        elif key == "output":
            path_in(context.folder, key, paths)
        else:
            given[key] = path_in(context.folder, key, paths)
    for word in command:
        if "\\" in str(word) and _names_a_file(context.folder, word.replace("\\", "/")):
            path_in(context.folder, "command", word)
    return models.ExternalProgram(command, folder=context.folder, **given)


def _names_a_file(folder: Path, word: str) -> bool:
    try:
        return word[1:3] == ":/" or (folder / word).is_file()
    except (OSError, ValueError):
        return False
