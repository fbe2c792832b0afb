"""What a level's table is filed under in a store: its code or a `version`, and its inputs.

A version stands for code and files alone. The solver's parameters join it in the fingerprint. The
numbers that a solver holds do not, since an edit may add or rename one. A table records them
instead, and does not serve a solver that holds another number under the same name.
"""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ..definition.problem import Problem
from ..definition.split import SplitLevel
from ..store.root import Store
from ..store.table_files import FOLDER, numbers_in, table_attributes
from ..usercode.fingerprint import Detail, fingerprint
from ..usercode.held import numbers_held
from .long_numbers import SHORT_NUMBERS

Parts = dict[str, str]
"""Digests of what decides a level's values, by name: "code", "field 'E'" and so on."""

_WITH_CODE = ("code", "laws and limits", "format 1")
"""The parts that may hold the user's functions."""
_PLAIN, _WITH_PARAMETERS = "versions", "versions with parameters"
"""The attributes of a store that say what stands for each version in a fingerprint."""


def identities(
    problem: Problem, split: SplitLevel, *, format_1: bool
) -> dict[tuple[str, Detail], object]:
    """What a `Filing` needs the fingerprints of."""
    named = split.identities() | ({"format 1": problem.identity(split.index)} if format_1 else {})
    things = {(name, Detail.DOCSTRINGS): thing for name, thing in named.items()}
    things |= {(name, Detail.CODE): named[name] for name in _WITH_CODE if name in named}
    return things | {("parameters", Detail.NAMES): split.parameters}


@dataclass
class Filing:
    store: Store
    split: SplitLevel
    digests: Mapping[tuple[str, Detail], str]
    """The fingerprints of the level's `identities`."""

    @cached_property
    def attributes(self) -> dict[str, Any]:
        """Those of the level's table."""
        is_python = self.digests["code", Detail.CODE] != self.digests["code", Detail.DOCSTRINGS]
        parts = self._of_inputs | self._numbers | self._named("file")
        parts |= {"code": self._code, "label": self._label, "parameters": self._parameters}
        parts["version"] = self.split.solver.version or ""
        parts["python"] = "{}.{}".format(*sys.version_info) if is_python else ""
        return {
            "level": self.split.index,
            "fingerprint": self._fingerprint(self._label),
            "inputs": self.split.column_layout.lengths,
            "parts": parts,
            SHORT_NUMBERS: True,
        }

    @property
    def question(self) -> str:
        """The fingerprint of the laws and limits."""
        return self._whatever_the_docstrings("laws and limits", lambda digest: None)

    @property
    def format_1(self) -> str:
        """The fingerprint that the level has in the caches of format 1."""
        folder, level = self.store.path / "cache", self.split.index
        return self._whatever_the_docstrings("format 1", lambda x: numbers_in(folder, level, x))

    def candidates(self) -> list[int]:
        """The numbers of the tables that may serve this solver, newest first."""
        return [number for number in self._tables(self._label) if self._may_serve(number)]

    def next_number(self) -> int:
        return max(self._tables(self._label), default=-1) + 1

    def mixed_table(self) -> str | None:
        """The name of the table in which a release kept this solver's solves for any parameters."""
        version = self.split.solver.version
        label = self._known(_PLAIN).get(version) if version else self._code
        if label is None or label == self._label:
            return None
        names = [self._name(label, number) for number in self._tables(label)]
        return next((name for name in names if "parameters" not in self._parts_of(name)), None)

    def _whatever_the_docstrings(self, part: str, is_stored: Callable[[str], object]) -> str:
        """The first digest with docstrings that the store saw of this code stands for all others.

        Releases filed solves with the docstrings, so any that are stored under today's win.
        """
        bare, whole = self.digests[part, Detail.CODE], self.digests[part, Detail.DOCSTRINGS]
        if bare == whole:
            return whole
        first = {bare: whole} | (self.store.recall("docstrings") or {})
        self.store.remember(docstrings=first)
        return whole if is_stored(whole) else first[bare]

    @cached_property
    def _code(self) -> str:
        return self._whatever_the_docstrings("code", self._tables)

    @cached_property
    def _label(self) -> str:
        """What stands for the solver in the fingerprint."""
        split, code, version = self.split, self._code, self.split.solver.version
        # A release may have filed any parameters under the code, if a version was ever put on it.
        was_labelled = code in self._known(_PLAIN).values()
        if split.parts_hide_values or (split.parameters and was_labelled):
            code = fingerprint([code, self._parameters])
        if version is None:
            return code
        attribute, own = _PLAIN, version
        if split.parameters:
            attribute, own = _WITH_PARAMETERS, fingerprint([version, self._parameters])
        if own not in self._known(attribute):
            known = self.store.recall(attribute) or {}
            label = self._first_label(version, own, code)
            self.store.remember(**{attribute: known | {f"{split.index} {own}": label}})
        return self._known(attribute)[own]

    def _first_label(self, version: str, own: str, code: str) -> str:
        """A new version goes on with the solves of unchanged code, or of the code that it names."""
        if self._tables(own):
            return own
        for number in self._tables(version):
            if self._parts_of(self._name(version, number)).get("parameters") == self._parameters:
                return version
        taken = code in (*self._known(_PLAIN).values(), *self._known(_WITH_PARAMETERS).values())
        return code if self._tables(code) and not taken else own

    def _known(self, attribute: str) -> dict[str, str]:
        """For each version of this level, its label."""
        prefix, known = f"{self.split.index} ", self.store.recall(attribute) or {}
        return {key.removeprefix(prefix): x for key, x in known.items() if key.startswith(prefix)}

    def _may_serve(self, number: int) -> bool:
        if not self._numbers:
            return True
        then = self._parts_of(self._name(self._label, number))
        if not (self.split.solver.version or self.split.has_labelled_part or then.get("version")):
            return True
        return bool(then) and all(then.get(name, x) == x for name, x in self._numbers.items())

    @cached_property
    def _numbers(self) -> Parts:
        solvers = self.split.solvers
        places = [f" of component {k + 1}" for k in range(len(solvers))] if solvers[1:] else [""]
        return {
            f"number {name!r}{place}": str(value).removesuffix(".0")
            for solver, place in zip(solvers, places, strict=True)
            for name, value in numbers_held(solver).items()
        }

    @property
    def _parameters(self) -> str:
        return self.digests["parameters", Detail.NAMES]

    @property
    def _of_inputs(self) -> Parts:
        return self._named("inputs") | self._named("field")

    def _named(self, start: str) -> Parts:
        return {name: x for (name, _), x in self.digests.items() if name.startswith(start)}

    def _fingerprint(self, label: str) -> str:
        return fingerprint([label, list(self._of_inputs.values())])

    def _tables(self, label: str) -> list[int]:
        return numbers_in(self.store.path / FOLDER, self.split.index, self._fingerprint(label))

    def _name(self, label: str, number: int) -> str:
        return f"level_{self.split.index}_{self._fingerprint(label)}_{number}"

    def _parts_of(self, table: str) -> Parts:
        """Empty if the table's description is damaged."""
        return (table_attributes(self.store.path, table) or {}).get("parts", {})
