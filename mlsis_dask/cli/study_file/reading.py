"""Reads a whole study file."""

from collections.abc import Callable
from dataclasses import fields
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ...checks import at
from ...definition.problem import Problem
from ...errors import InputError
from ...runtime.settings import checked_settings
from ...usercode.loading import load_file
from ..invocation import Invocation
from ..methods import build_method, method_name
from ..options import ClusterFlags, MethodFlags
from .dependence import read_copulas, read_correlation
from .functions import StudyScope
from .inputs import read_inputs
from .keys import FLAG, LIST, NUMBER, TABLE, TEXT, Schema, one_of, path_in, peek, table, typed
from .limit_keys import read_limits
from .solvers import read_levels
from .syntax import read_toml

FORMAT = 1

_STUDY: Schema = {
    "format": NUMBER,
    "name": TEXT,
    "inputs": TABLE + NUMBER,
    "correlation": TABLE,
    "copula": LIST + TABLE,
    "solver": TABLE,
    "levels": LIST,
    "limits": TABLE,
    "method": TABLE,
    "run": TABLE,
    "cluster": TABLE,
}
_METHOD: Schema = (
    {"name": TEXT}
    | {flag.name: NUMBER for flag in fields(MethodFlags) if flag.name != "method"}
    | {"kernel": TEXT, "resampling": TEXT, "surrogate": FLAG}
)
_RUN: Schema = {
    "seed": NUMBER,
    "store": TEXT,
    "max_cost": NUMBER,
    "on_failure": TEXT,
    "repeats": NUMBER,
}
_CLUSTER: Schema = {"workers": NUMBER, "scheduler": TEXT, "file": TEXT}


def read_study(path: Path) -> Invocation:
    return study_from(read_toml(path), path, cache(load_file))


def study_from(
    content: dict[str, Any], path: Path, load: Callable[[Path], ModuleType]
) -> Invocation:
    """The study that these tables state, as if they stood in the file `path`."""
    folder = path.absolute().parent
    with at(path):
        # The format is checked before the keys, since a later format may have other keys.
        version = peek(content, "format")
        if version is not None and typed("format", version, NUMBER) != FORMAT:
            raise InputError(
                f"format is {version}, but this version of mlsis-dask reads format {FORMAT}. "
                "Upgrade it, or correct the number."
            )
        study = table("", content, _STUDY)
        method, settings = _method(study.get("method", {}))
        options = table("run", study.get("run", {}), _RUN)
        store = options.pop("store", None)
        with at("run"):
            checked_settings(**options)
        if store is not None:
            options["store"] = path_in(folder, "run.store", store)
        cluster = _cluster(study.get("cluster", {}), folder)
        return Invocation(_problem(study, folder, load), method, settings, options, cluster)


def _problem(study: dict[str, Any], folder: Path, load: Callable[[Path], ModuleType]) -> Problem:
    if "inputs" not in study:
        raise InputError("the table [inputs] is missing. `mlsis init` writes an example.")
    names = study["inputs"] if isinstance(study["inputs"], dict) else ()
    scope = StudyScope(folder, names, load)
    inputs = read_inputs(study["inputs"], scope)
    correlation = read_correlation(study.get("correlation", {}))
    copula = read_copulas(study.get("copula", []))
    levels = read_levels(study.get("solver", {}), study.get("levels"), scope)
    limits = read_limits(study["limits"], scope) if "limits" in study else None
    return Problem(
        levels,
        inputs,
        limits=limits,
        correlation=correlation or None,
        copula=copula or None,
        name=study.get("name"),
    )


def _method(content: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    if not content:
        return None, {}
    settings = table("method", content, _METHOD)
    with at("method"):
        name = method_name(settings.pop("name", "auto"))
        build_method(name, settings, str)
    return name, settings


def _cluster(content: dict[str, Any], folder: Path) -> ClusterFlags:
    given = table("cluster", content, _CLUSTER)
    if not given:
        return ClusterFlags()
    from ...clusters.local import is_address

    key = one_of("cluster", given, _CLUSTER)
    if key == "workers" or (key == "scheduler" and is_address(given[key])):
        return ClusterFlags(**given)
    path = path_in(folder, f"cluster.{key}", given[key])
    return ClusterFlags(cluster=path) if key == "file" else ClusterFlags(scheduler=str(path))
