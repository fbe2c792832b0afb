"""Keeping apart the solves of a sweep's values where a `version` would hide the value.

The value may reach a solver by any way: a global, a template, a server's address. So the way is not
looked for. If two values give solvers that differ, and yet would share a table, the value itself
joins the label on that level.
"""

from collections.abc import Callable, Collection
from copy import copy
from dataclasses import replace
from typing import NamedTuple

from ..definition.problem import Problem, splits
from ..definition.solver import as_solver
from ..usercode.fingerprint import Detail, fingerprint


class Labelled(NamedTuple):
    """One labelled level of the problem at one value."""

    level: int
    label: str
    """A digest of what its table would be filed under."""
    solver: str
    """A digest of what the label stands for."""


def labelled_levels(problem: Problem) -> set[Labelled]:
    found = set()
    for split in splits(problem):
        if split.solver.version or split.has_labelled_part:
            code = fingerprint(split.solver.version or split.solver.function)
            label = code + fingerprint(split.parameters, Detail.NAMES)
            # A server's own version stands for its address, which only its repr then shows.
            solvers = [(x, repr(x) if as_solver(x).version else None) for x in split.solvers]
            found.add(Labelled(split.index, label, fingerprint(solvers)))
    return found


def hiding_levels(
    seen: set[Labelled], values: Collection[float], make: Callable[[float], Problem]
) -> frozenset[int]:
    """The levels whose label hides the value. `seen` are those of the problems at the `values`."""
    if seen and len(values) == 1:
        # One value shows no difference, and a later sweep may bring another.
        (value,) = values
        try:
            seen = seen | labelled_levels(make(value + 1 if type(value) is int else _near(value)))
        except Exception:
            return frozenset(each.level for each in seen)
    some = {(each.level, each.label): each.solver for each in seen}
    return frozenset(each.level for each in seen if each.solver != some[each.level, each.label])


def _near(value: float) -> float:
    """Near enough to be a valid value too, and far enough to show in a file's six digits."""
    return 0.999 * value or 0.001


def with_value(problem: Problem, levels: Collection[int], name: str, value: float) -> Problem:
    """The problem with the value as one more parameter of these levels."""
    if not levels:
        return problem
    varied = name, value.as_integer_ratio()  # The same for 4 and 4.0.
    marked = copy(problem)
    marked._splits = [
        replace(k, varied=varied) if k.index in levels else k for k in splits(problem)
    ]
    return marked
