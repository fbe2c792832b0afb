"""Finding each level's table in a store."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from ..definition.problem import Problem
from ..definition.split import SplitLevel
from ..estimators.interface import Method
from ..execution.solving import Executor
from ..store.cache import stored_caches
from ..store.root import Store, writing
from ..store.table import StoredTable
from ..store.writer import open_writer
from ..usercode.fingerprint import Detail, fingerprint, fingerprints
from .changes import changes
from .failures import Failures
from .filing import Filing, identities
from .staleness import choose_cache, choose_tables
from .stored import StoredLevel

logger = logging.getLogger("mlsis_dask")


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

    def things() -> dict[tuple[int, tuple[str, Detail]], tuple[object, Detail]]:
        return {
            (k.index, (name, detail)): (thing, detail)
            for k in used
            for (name, detail), thing in identities(problem, k, format_1=k.index in older).items()
        }

    with fingerprints(things) as digests, open_writer(store) as writer:
        filings = {
            k.index: Filing(store, k, {key: x for (i, key), x in digests.items() if i == k.index})
            for k in used
        }
        with writing(store.path):
            numbers = {level: filing.candidates() for level, filing in filings.items()}
            found = {k: stored_caches(writer, k, filings[k].format_1) for k in older}
        candidates = {
            level: _loaded(
                store, [StoredTable(writer, n, filing.attributes) for n in numbers[level]]
            )
            for level, filing in filings.items()
        }
        tables, warnings = choose_tables(candidates, problem, executor, failures)
        new = {k: x for k, x in filings.items() if not numbers[k] and not found.get(k)}
        stored = {}
        for level, filing in filings.items():
            caches = _loaded(store, found.get(level, []))
            format_1, warning = choose_cache(caches, problem, executor, failures)
            if warning and not numbers[level]:
                warnings[level] = warning
            with writing(store.path):
                if table := tables.get(level):
                    table.describe()
                else:
                    table = StoredTable(writer, filing.next_number(), filing.attributes)
            stored[level] = StoredLevel(writer, filing.split, table, filing.question, format_1)
        lines = list(warnings.values())
        if not method.is_check:
            lines += changes(store, new, older)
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


def _remember_tables(store: Store, stored: Mapping[int, StoredLevel], levels: int) -> None:
    """The latest table of each level, for `solves` and for the next run to compare with."""
    latest = dict(enumerate(store.recall("tables") or []))
    latest |= {level: own.table.name for level, own in stored.items()}
    store.remember(tables=[latest.get(level) for level in range(levels)])


def _settle_beginnings(
    store: Store, stored: Mapping[int, StoredLevel], method: Method, seed: int
) -> None:
    """Let the method learn from the rows that were there when this call first began."""
    questions = [(x.table.name, x.question) for x in stored.values()]
    call = fingerprint([questions, repr(method), method.revision, seed])
    known = store.recall("beginnings") or {}
    tables, then = [own.table for own in stored.values()], known.get(call, [])
    now = [*(table.length for table in tables), any(table.failed for table in tables)]
    if any(length > table.length for length, table in zip(then, tables, strict=False)):
        then = []  # Rows were deleted, and the call's own rows will take their places.
    *lengths, failed = beginning = then or now
    store.remember(beginnings=known | {call: beginning})
    for own, length in zip(stored.values(), lengths, strict=True):
        own.beginning, own.began_with_failed_solves = length, bool(failed)
