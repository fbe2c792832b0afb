"""Which solves that failed in an earlier run are tried again.

Trying all would pay for a lasting fault in every run, and trying none would keep a passing one for
ever. So failed solves are grouped by their message, and one of each group is tried. If it fails as
it did before, the others count as failed without a solve. Otherwise they are all tried.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..store.table import FailedSolve

_PATHS = re.compile(r"(?<!\S)\S*[/\\]\S*")
"""A scratch folder has another name in each solve."""
_NUMBERS = re.compile(r"((?:code|status|signal) -?\d+)|[-+]?\d[\d.]*(?:e[-+]?\d+)?")
"""Numbers differ from point to point, but exit codes tell one fault from another."""


class Retries:
    """One run's findings on one level. Failed solves are given by their row in a wave."""

    def __init__(self) -> None:
        self._lasting: dict[str, bool] = {}

    def trials(self, stored: Mapping[int, "FailedSolve"]) -> list[int]:
        """For each group that the run has not tried, the solve that has had the fewest tries."""
        chosen: dict[str, int] = {}
        for row in sorted(stored, key=lambda row: stored[row].tries):
            chosen.setdefault(_group(stored[row].message), row)
        return [row for group, row in chosen.items() if group not in self._lasting]

    def note(self, before: "FailedSolve", message: str | None) -> None:
        """The outcome of a trial: the message with which it failed, or None."""
        now = None if message is None else _PATHS.sub("", message[: len(before.message)])
        self._lasting[_group(before.message)] = now == _PATHS.sub("", before.message)

    def is_lasting(self, failed: "FailedSolve") -> bool:
        return self._lasting[_group(failed.message)]


def _group(message: str) -> str:
    return " ".join(_NUMBERS.sub(r"\1", _PATHS.sub("", message)).split())
