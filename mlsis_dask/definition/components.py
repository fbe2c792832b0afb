"""A system's components as one solver, and models that carry a threshold of their own.

Such a model defines ``__mlsis_split__()``. That returns a solver of the bare quantity and the
`above` or `below` that makes g of it, or None if the model returns named outputs.

Solvers that can share a launch define ``__mlsis_launch__()``, which is equal for those that run the
same program on the same files, and ``__mlsis_together__(others)``. That returns a function of one
point, which launches once and returns the solver's own value and then those of the others.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array
from .arguments import call
from .calls import point_of
from .limits import Bound
from .outputs import checked_values
from .signatures import signature_of

ITSELF = Bound("g", 0.0, above=False)
"""The limit on an output that is g."""


def own_threshold(function: Any) -> tuple[Callable[..., Any], Bound]:
    """A limit state as a solver of one quantity, and the limit on that."""
    split = function.__mlsis_split__() if hasattr(type(function), "__mlsis_split__") else None
    return split or (function, ITSELF)


def solver_inputs(
    solver: Callable[..., Any], names: Sequence[str], of_limits: Collection[str]
) -> list[str]:
    """The inputs that a solver gets: all but those that limits read and it does not name."""
    named = signature_of(solver).names
    return [name for name in names if name in named or name not in of_limits]


def launches(solvers: Sequence[tuple[Any, object]]) -> list[list[int]]:
    """The positions of the solvers, grouped by launch. Each comes with what it gets of a point."""
    keys: list[object] = []
    groups: dict[int, list[int]] = {}
    for position, (solver, given) in enumerate(solvers):
        shares = len(solvers) > 1 and hasattr(type(solver), "__mlsis_launch__")
        keys.append((type(solver), solver.__mlsis_launch__(), given) if shares else position)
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
class Components:
    """A solver with one output for each component."""

    parts: tuple[Component, ...]
    __mlsis_plain_integers__ = True

    @property
    def batched(self) -> bool:
        """Whether it gets a batch, and not a single point."""
        return all(part.vectorized for part in self.parts)

    def __call__(self, x: Any = None, /, **inputs: Any) -> dict[str, Any]:
        outputs: dict[str, Array] = {}
        count = len(next(iter(inputs.values())) if x is None else x) if self.batched else 1
        for function, parts in self._launches:
            first = parts[0]
            given = {"": x[..., : first.dim]} if x is not None else inputs
            # Each launch gets copies, since it may write into its arguments.
            copies = {
                name: np.array(given[name] if self.batched else [given[name]])
                for name in (first.names if x is None else given) or ()
            }
            arguments: Any = copies if x is None else copies[""]
            returned = call(function, arguments if first.vectorized else point_of(arguments, 0))
            for part, value in zip(parts, returned if parts[1:] else [returned], strict=True):
                size = count if part.vectorized else None
                outputs[part.output] = checked_values(value, size, part.who)
        return outputs if self.batched else {name: y[0] for name, y in outputs.items()}

    @cached_property
    def _launches(self) -> list[tuple[Callable[..., Any], list[Component]]]:
        given = [(part.solver, part.names or part.dim) for part in self.parts]
        found = []
        for first, *others in ([self.parts[k] for k in group] for group in launches(given)):
            solvers = [other.solver for other in others]
            function = first.solver.__mlsis_together__(solvers) if others else first.solver
            found.append((function, [first, *others]))
        return found

    def __getstate__(self) -> dict[str, Any]:
        return {"parts": self.parts}

    def __mlsis_identity__(self) -> object:
        return [(p.version or p.solver, p.names, p.dim, p.vectorized, p.output) for p in self.parts]
