"""Cluster files: YAML in Dask's own configuration format, checked key by key.

Dask ignores a key that it does not know, and finds a wrong value only inside a job, after the
wait in the queue. So every key is checked against Dask's defaults here.
"""

import inspect
import re
import reprlib
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
import yaml
from distributed import Scheduler

from ..checks import suggestion
from ..errors import ClusterError, InputError
from ..text import read_text
from .batch_systems import SYSTEMS, BatchSystem

# No cluster file comes near this size, and YAML is slow to refuse a large file of another kind.
MAX_CHARACTERS = 2**20
_FREE_TABLES = ("resources", "environ", "pre-spawn-environ", "default-task-durations")
_QUANTITIES = (
    "cores",
    "processes",
    "memory",
    "death-timeout",
    "job-cpu",
    "job-mem",
    "ncpus",
    "mem",
)
"""A batch system's other settings are text, such as the account 2024.10 or the queue `no`."""
_ADVICE = {
    "\t": " Indent with spaces, not tabs.",
    "\xa0": " There is a no-break space here: type it again.",
    "\\": " Put text with backslashes in single quotes.",
    "::": ' Put a wall time like "2::" in quotes.',
}
_RENAMED = {
    "extra": "worker-extra-args",
    "env-extra": "job-script-prologue",
    "job-extra": "job-extra-directives",
}


def read_cluster_file(path: Path) -> tuple[BatchSystem, dict[str, Any]]:
    """The file's batch system, and its settings by dotted key as `dask.config.set` takes them."""
    _import_jobqueue()
    content = _parse(path)
    known = dask.config.merge(*dask.config.defaults)
    known["jobqueue"] = {name: known["jobqueue"][name] for name in SYSTEMS}
    settings: dict[str, Any] = {}
    try:
        for key, value in _settings(content, known, ""):
            if key in settings:
                raise InputError(f"{key} is given twice")
            settings[key] = value
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    names = sorted({key.split(".")[1] for key in settings if key.startswith("jobqueue.")})
    if len(names) != 1:
        raise InputError(
            f"{path} must have settings for one batch system under jobqueue "
            f"({', '.join(SYSTEMS)}), but has them for {' and '.join(names) or 'none'}"
        )
    return SYSTEMS[names[0]], settings


def _import_jobqueue() -> None:
    """Add its keys to Dask's defaults, but not its handler that makes Ctrl-C a silent success."""
    if "dask_jobqueue" in sys.modules:
        return
    handler = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue  # noqa: F401
    except ImportError:
        raise ClusterError(
            'job queues need dask-jobqueue: install the "hpc" extra, as in pip install ".[hpc]"'
        ) from None
    finally:
        signal.signal(signal.SIGINT, handler)


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, and keeps the text of each value."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"{key.value} is given twice; keep one"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_word(self, node: yaml.ScalarNode) -> "_Word":
        word = _Word(node.value)
        if not node.tag.endswith(":int"):
            word.meaning = yaml.SafeLoader.yaml_constructors[node.tag](self, node)
        # YAML reads 10:00:00 as 36000, and 0123 as 83.
        elif re.fullmatch(r"[-+]?(0|[1-9][0-9_]{0,30})", word):
            word.meaning = int(word.replace("_", ""))
        else:
            word.meaning = str(word)
        return word


class _Word(str):
    """What YAML takes for a number or a truth value, as written. Its key decides which it is."""

    meaning: object


for _tag in ("int", "float", "bool"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _Loader.construct_word)
for _tag in ("timestamp", "value"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", lambda _, node: node.value)


def _parse(path: Path) -> object:
    text = read_text(path)
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} is above the limit of {MAX_CHARACTERS:,} characters")
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        # YAML often reports a bad key on the line after it, so both lines are searched.
        source = "".join(text.split("\n")[max(0, line - 1) : line + 1])
        hint = next((advice for sign, advice in _ADVICE.items() if sign in source), "")
        raise InputError(f"{path}, line {line + 1}: {error.problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is not YAML that can be read: {error}") from None


def _settings(content: object, known: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """The dotted keys and values below `prefix`. A null leaves Dask's default."""
    if content is None:
        return
    if not isinstance(content, dict):
        raise InputError(
            f"{prefix.rstrip('.') or 'the file'} must hold indented lines of `key: value`, "
            f"not {reprlib.repr(content)}"
        )
    spellings = {name.lower().replace("_", "-"): name for name in known}
    for written, value in content.items():
        name = spellings.get(str(written).lower().replace("_", "-"))
        if name is None:
            raise InputError(f"unknown key {prefix}{written}. {suggestion(written, known)}")
        key, default = prefix + name, known[name]
        if value is None:
            continue
        if prefix.startswith("jobqueue.") and name in _RENAMED:
            raise InputError(f"{key} is now called {_RENAMED[name]}")
        if name == "scheduler-options":
            options = dict.fromkeys(list(inspect.signature(Scheduler.__init__).parameters)[2:-1])
            yield key, {k.rpartition(".")[2]: v for k, v in _settings(value, options, key + ".")}
        elif isinstance(default, dict) and default and name not in _FREE_TABLES:
            yield from _settings(value, default, key + ".")
        else:
            yield key, _checked(key, value, default)


def _checked(key: str, value: Any, default: object) -> Any:
    *section, name = key.split(".")
    of_a_job = section[0] == "jobqueue" and len(section) == 2 and not isinstance(default, bool)
    is_text = name not in _QUANTITIES if of_a_job else name.endswith("environ")

    def meant(item: object) -> object:
        if not isinstance(item, _Word):
            return item
        return str(item) if is_text else item.meaning

    if isinstance(default, dict):
        kind = "indented lines of `name: value`"
        fits = isinstance(value, dict) and all(isinstance(item, str) for item in value.values())
        value = {str(entry): meant(item) for entry, item in value.items()} if fits else value
    elif isinstance(default, list):
        kind = "a list, with `- ` before each entry, and quotes round any that holds `: `"
        fits = isinstance(value, list) and all(isinstance(item, str) for item in value)
        value = [str(item) for item in value] if fits else value
    elif isinstance(default, bool):
        kind, fits, value = "true or false", isinstance(meant(value), bool), meant(value)
    else:
        kind, fits, value = "a single value", isinstance(value, str), meant(value)
    if not fits:
        raise InputError(f"{key} must be {kind}, not {reprlib.repr(value)}")
    if not is_text and isinstance(value, str) and re.fullmatch(r"\d+,\d+ *[a-zA-Z]*", value):
        raise InputError(
            f"{key} is {value!r}. Write decimals with a point, and no thousands separator."
        )
    return value
