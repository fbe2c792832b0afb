"""A system's components as one solver. Those that can share a launch do."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .arguments import call
from .calls import point_of
from .outputs import checked_values
from .solver import Solver, as_solver


def solver_inputs(
    solver: Callable[..., Any], names: Sequence[str], of_limits: Collection[str]
) -> list[str]:
    """The inputs that a solver gets: all but those that limits read and it does not name."""
    named = as_solver(solver).input_signature().names
    return [name for name in names if name in named or name not in of_limits]


def launches(solvers: Sequence[tuple[Any, object]]) -> list[list[int]]:
    """The positions of the solvers, grouped by launch. Each comes with what it gets of a point."""
    keys: list[object] = []
    groups: dict[int, list[int]] = {}
    for position, (solver, given) in enumerate(solvers):
        key = as_solver(solver).launch_key() if len(solvers) > 1 else None
        keys.append(position if key is None else (type(solver), key, given))
        groups.setdefault(keys.index(keys[-1]), []).append(position)
    return list(groups.values())


@dataclass(frozen=True)
class Component:
    solver: Any
    names: tuple[str, ...] | None
    """The inputs that it gets, or None if it gets the leading `dim` of one array."""
    dim: int | None
    vectorized: bool
    version: str | None
    output: str
    who: str


@dataclass(frozen=True)
class Components(Solver):
    """A solver with one output for each component."""

    parts: tuple[Component, ...]
    plain_integers = True

    @property
    def batched(self) -> bool:
        """Whether it gets a batch, and not a single point."""
        return all(part.vectorized for part in self.parts)

    def __call__(self, x: Any = None, /, **inputs: Any) -> dict[str, Any]:
        outputs: dict[str, Array] = {}
        count = len(next(iter(inputs.values())) if x is None else x) if self.batched else 1
        for parts in self._launches:
            first, others = parts[0], [part.solver for part in parts[1:]]
            given = {"": x[..., : first.dim]} if x is not None else inputs
            # Each launch gets copies, since it may write into its arguments.
            copies = {
                name: np.array(given[name] if self.batched else [given[name]])
                for name in (first.names if x is None else given) or ()
            }
            arguments: Any = copies if x is None else copies[""]
            solver, point = first.solver, arguments if first.vectorized else point_of(arguments, 0)
            values = solver.launch_with(others, point) if others else [call(solver, point)]
            for part, value in zip(parts, values, strict=True):
                size = count if part.vectorized else None
                outputs[part.output] = checked_values(value, size, part.who)
        return outputs if self.batched else {name: y[0] for name, y in outputs.items()}

    @cached_property
    def _launches(self) -> list[list[Component]]:
        given = [(part.solver, part.names or part.dim) for part in self.parts]
        return [[self.parts[k] for k in group] for group in launches(given)]

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts}

    def __mlsis_identity__(self) -> object:
        return [(p.version or p.solver, p.names, p.dim, p.vectorized, p.output) for p in self.parts]
