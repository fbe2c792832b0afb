"""Finding each level's table in a store, and saying what has changed if there is none."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ..definition.problem import Problem
from ..definition.split import SplitLevel
from ..estimators.interface import Method
from ..execution.solving import Executor
from ..store.cache import numbers_in, open_cache
from ..store.root import Store, writing
from ..store.table import FOLDER, Table, table_attributes
from ..usercode.fingerprint import Detail, fingerprint, fingerprints
from .failures import Failures
from .staleness import choose_caches, choose_tables
from .stored import StoredLevel

logger = logging.getLogger("mlsis_dask")

Parts = dict[str, str]
"""Digests of what decides a level's values, by name: "code", "field 'E'" and so on."""


@contextmanager
def stored_levels(
    store: Store,
    problem: Problem,
    used: Sequence[SplitLevel],
    method: Method,
    seed: int,
    executor: Executor,
    failures: Failures,
) -> Iterator[tuple[dict[int, StoredLevel], list[str]]]:
    """What the store holds of the levels that are `used`, and warnings about it."""
    with writing(store.path):
        cached = {k.index for k in used if any(store.path.glob(f"cache/level_{k.index}_*"))}
    # Format 1 kept only the least of a system's margins, from which no scaled g can be made.
    older = [k.index for k in used if k.index in cached and (k.output or not method.follows_g)]

    def identities() -> dict[tuple[int, str], tuple[object, Detail]]:
        things = {(k.index, name): x for k in used for name, x in k.identities().items()}
        things |= {(level, "format 1"): problem.identity(level) for level in older}
        return {key: (thing, Detail.DOCSTRINGS) for key, thing in things.items()}

    with fingerprints(identities) as digests, open_cache(store) as cache:
        parts = {k.index: {n: x for (i, n), x in digests.items() if i == k.index} for k in used}
        described = {k.index: _describe(store, k, parts[k.index]) for k in used}
        with writing(store.path):
            numbers = {
                k: numbers_in(store.path / FOLDER, k, x["fingerprint"])
                for k, x in described.items()
            }
        candidates = {
            level: _loaded(store, [Table(cache, n, described[level]) for n in numbers[level]])
            for level in described
        }
        tables, warnings = choose_tables(candidates, executor, failures)
        found = {level: cache.stored(level, parts[level]["format 1"]) for level in older}
        new = [k for k in described if not numbers[k] and not found.get(k)]
        loaded = {level: _loaded(store, caches) for level, caches in found.items()}
        caches, stale = choose_caches(loaded, problem, executor, failures)
        warnings = {level: text for level, text in stale.items() if not numbers[level]} | warnings

        stored = {}
        for split in used:
            level = split.index
            if level in tables:
                with writing(store.path):
                    tables[level].describe()
            number = max(numbers[level], default=-1) + 1
            table = tables.get(level) or Table(cache, number, described[level])
            question = parts[level]["laws and limits"]
            stored[level] = StoredLevel(cache, split, table, question, caches.get(level))
        lines = list(warnings.values())
        if not method.is_check:
            lines += _changes(store, {k: described[k] for k in new}, set(older))
            _remember_tables(store, stored, len(problem.levels))
        if method.learns_from_earlier_rows:
            _settle_beginnings(store, stored, method, seed)
        for line in lines:
            logger.warning("%s", line)
        yield stored, lines


def _loaded(store: Store, candidates: list[Any]) -> Iterator[Any]:
    """Each is read only once it is its turn, and then let go of."""
    while candidates:
        with writing(store.path):
            candidates[0].load()
        yield candidates.pop(0)


def _describe(store: Store, split: SplitLevel, parts: Parts) -> dict[str, Any]:
    """The attributes of the level's table."""
    own = {n: x for n, x in parts.items() if n not in ("laws and limits", "format 1")}
    given = [digest for name, digest in own.items() if name == "inputs" or name.startswith("field")]
    version, label = split.solver.version, own["code"]
    if version is not None:
        label = _label(store, split.index, version, label, given)
    return {
        "level": split.index,
        "fingerprint": fingerprint([label, given]),
        "inputs": split.column_layout.lengths,
        "parts": own | {"label": label, "version": version or ""},
    }


def _label(store: Store, level: int, version: str, code: str, given: list[str]) -> str:
    """What stands for a version in a fingerprint: itself, or the digest of the code.

    A version that is first put on unchanged code goes on with the solves that this code has made.
    """

    def has_solves(label: str) -> bool:
        return bool(numbers_in(store.path / FOLDER, level, fingerprint([label, given])))

    known, key = store.recall("versions") or {}, f"{level} {version}"
    if key not in known:
        taken = any(k.startswith(f"{level} ") and label == code for k, label in known.items())
        adopts = has_solves(code) and not taken and not has_solves(version)
        known = known | {key: code if adopts else version}
        store.remember(versions=known)
    return known[key]


def _changes(store: Store, new: Mapping[int, dict[str, Any]], cached: set[int]) -> list[str]:
    """One line on the levels whose stored solves are of another solver."""
    latest = dict(enumerate(store.recall("tables") or []))
    by_cause: dict[str, list[int]] = {}
    labels: dict[int, str] = {}
    for level, now in new.items():
        if then := table_attributes(store.path, latest.get(level)):
            changed = _changed(then["parts"], now["parts"])
            by_cause.setdefault(" and ".join(changed or ["its solver"]), []).append(level)
            if changed and all(what.startswith(("its code", "the file")) for what in changed):
                labels[level] = then["parts"].get("version") or then["parts"].get("label")
        elif level in cached:
            cause = "its code, an input or its limit, which format 1 does not tell apart,"
            by_cause.setdefault(cause, []).append(level)
    if not by_cause:
        return []
    causes = [
        f"on level{'s' * (len(levels) > 1)} {', '.join(map(str, levels))}, {cause} has changed"
        for cause, levels in by_cause.items()
    ]
    line = f"Stored solves are kept, but cannot be used: {'; '.join(causes)}."
    if labels:
        advice = ", ".join(f"level {k} version={label!r}" for k, label in labels.items())
        line += f" If the edit changed no value, give {advice} to go on with them."
    return [line]


def _changed(then: Parts, now: Parts) -> list[str]:
    differ = [name for name in now if name in then and then[name] != now[name]]
    changed = [f"the {name}" for name in differ if name.startswith("field")]
    if "label" in differ and now["version"]:
        changed.append("its version")
    elif "label" in differ:
        files = [f"the {name}" for name in differ if name.startswith("file")]
        changed += files or ["its code, or a value that the code holds,"]
    return changed + ["its list of inputs"] * ("inputs" in differ and not changed[:1])


def _remember_tables(store: Store, stored: Mapping[int, StoredLevel], levels: int) -> None:
    """The latest table of each level, for `solves` and for the next run to compare with."""
    latest = dict(enumerate(store.recall("tables") or []))
    latest |= {level: own.table.name for level, own in stored.items()}
    store.remember(tables=[latest.get(level) for level in range(levels)])


def _settle_beginnings(
    store: Store, stored: Mapping[int, StoredLevel], method: Method, seed: int
) -> None:
    """Let the method learn from the rows that were there when this call first began."""
    call = fingerprint([[(x.table.name, x.question) for x in stored.values()], repr(method), seed])
    known = store.recall("beginnings") or {}
    if call not in known:
        known = known | {call: [own.table.length for own in stored.values()]}
        store.remember(beginnings=known)
    for own, length in zip(stored.values(), known[call], strict=True):
        own.beginning = length
