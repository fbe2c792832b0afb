"""Several limit states as one: their least in a series system, their greatest in a parallel one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from .components import Component, Components, launches, solver_inputs
from .level import Level, as_levels, largest_needs
from .limits import Combined, Formula, Limit, Limits
from .signatures import Signature, check_signature
from .solver import Solver, as_solver

Part = Callable[..., Any] | Level | Limit | Sequence[Callable[..., Any] | Level]


def series(*components: Part) -> Any:
    """A system that fails if any component fails.

    Args:
        *components: Each is a function, a `Level`, or a list of them from coarse to fine. With such
            lists the system is a list of levels too. Each function gets the named inputs that it
            takes. Limits combine in the same way, and give a limit.
    """
    return _system("series", components)


def parallel(*components: Part) -> Any:
    """A system that fails only if all components fail.

    Args:
        *components: As for `series`.
    """
    return _system("parallel", components)


def checked_limits(limits: object) -> Limits:
    if not isinstance(limits, Mapping) or not limits:
        raise InputError(
            "limits must be a dict of names and limits, such as "
            f"{{'sway': md.above('drift', 0.02)}}, not {limits!r:.80}"
        )
    for name in limits:
        if not isinstance(name, str) or not name:
            raise InputError(f"a limit's name must be text that is not empty, not {name!r}")
    return Limits({name: _as_limit(x, f"the limit {name!r}") for name, x in limits.items()})


def _as_limit(limit: object, who: str) -> Limit:
    if isinstance(limit, Limit):
        return limit
    # A system of plain functions cannot know that they are meant as limits.
    if isinstance(limit, Level) and limit == Level(limit.function):
        limit = limit.function
    if isinstance(limit, _System):
        return Combined(limit.kind, tuple(_as_limit(part, who) for part in limit.parts))
    if not callable(limit) or not Level(limit).vectorized:
        raise InputError(
            f"{who} must be above(...), below(...), a function of outputs and inputs, or a series "
            f"or parallel of those, not {limit!r:.80}"
        )
    return Formula(limit)


def _system(kind: str, components: tuple[Part, ...]) -> Level | list[Level] | Limit:
    if not components or (len(components) == 1 and isinstance(components[0], list | tuple)):
        # A lone list would be one component's hierarchy, of which only the last entry counts.
        raise InputError(f"give the components one by one, as in {kind}(g1, g2) or {kind}(*listed)")
    if any(isinstance(component, Limit) for component in components):
        who = f"each part of a {kind} of limits"
        return Combined(kind, tuple(_as_limit(component, who) for component in components))
    hierarchies = [as_levels(component) for component in components]
    depths = sorted({len(levels) for levels in hierarchies} - {1})
    if len(depths) > 1:
        raise InputError(
            f"the components of a {kind} system have {' and '.join(map(str, depths))} levels. "
            "Each needs the same number, or just one."
        )
    system = [
        _level(kind, [levels[min(k, len(levels) - 1)] for levels in hierarchies])
        for k in range(depths[0] if depths else 1)
    ]
    if not depths:
        return replace(system[0], size=_size([levels[0] for levels in hierarchies]))
    refined = zip(*(levels for levels in hierarchies if len(levels) > 1), strict=True)
    return [replace(level, size=_size(parts)) for level, parts in zip(system, refined, strict=True)]


def _size(parts: Sequence[Level]) -> float | None:
    """A system's mesh is as coarse as its coarsest component's."""
    return max((part.size for part in parts if part.size), default=None)


def _level(kind: str, parts: list[Level]) -> Level:
    dims = [part.dim for part in parts if part.dim]
    solvers = [(as_solver(part.function).without_threshold()[0], part.dim) for part in parts]
    costs = [max(parts[k].cost or 0 for k in launch) for launch in launches(solvers)]
    return Level(
        _System(kind, tuple(parts)),
        dim=max(dims) if len(dims) == len(parts) else None,
        cost=sum(costs) if all(costs) else None,
        vectorized=all(part.vectorized for part in parts),
        resources=largest_needs([part.resources for part in parts]),
    )


@dataclass(frozen=True)
class _System(Solver):
    kind: str
    parts: tuple[Level, ...]
    plain_integers = True

    def __call__(self, x: Any = None, /, **inputs: Any) -> Any:
        """Gets a batch if every part takes one, and otherwise a single point."""
        solver, limits = self.split(list(inputs) if x is None else None)
        rows = np.asarray if solver.batched else lambda value: np.array([value])
        outputs = {name: rows(y) for name, y in solver(x, **inputs).items()}
        g = limits.g(limits.margins(outputs, {name: rows(v) for name, v in inputs.items()}))
        return g if solver.batched else g[0]

    def split(self, names: Sequence[str] | None) -> tuple[Components, Limits]:
        """A solver with an output for each component, and the system as limits on those."""
        found: list[Component] = []
        whole = self._gather(names, None, found)
        if self.kind == "parallel":
            return Components(tuple(found)), Limits({"system": whole})
        titles = [getattr(part.function, "__name__", "") for part in self.parts]
        if len(set(titles)) < len(titles) or not all(title.isidentifier() for title in titles):
            titles = [f"component {k + 1}" for k in range(len(titles))]
        return Components(tuple(found)), Limits(dict(zip(titles, whole.parts, strict=True)))

    def _gather(
        self, names: Sequence[str] | None, outer_dim: int | None, found: list[Component]
    ) -> Combined:
        """Add the components, those of inner systems included, to `found`."""
        limits: list[Limit] = []
        for k, part in enumerate(self.parts):
            own = names and list(filter(self._signatures[k].takes, names[: part.dim]))
            dim = min(filter(None, [outer_dim, part.dim]), default=None)
            if isinstance(part.function, _System):
                first = len(found)
                limits.append(part.function._gather(own, dim, found))
                if part.version:
                    found[first:] = [replace(c, version=part.version) for c in found[first:]]
                continue
            solver, bound = as_solver(part.function).without_threshold()
            limits.append(bound := replace(bound, output=f"{bound.output}{len(found) + 1}"))
            if own is not None:
                own = solver_inputs(solver, own, bound.reads(own, self._who(k)))
            options = part.vectorized, part.version, bound.output, self._who(k)
            found.append(Component(solver, None if own is None else tuple(own), dim, *options))
        return Combined(self.kind, tuple(limits))

    @cached_property
    def _signatures(self) -> list[Signature]:
        return [as_solver(part.function).input_signature() for part in self.parts]

    def input_signature(self) -> Signature:
        each = self._signatures
        return Signature(
            names=tuple(dict.fromkeys(name for one in each for name in one.names)),
            required=tuple(dict.fromkeys(name for one in each for name in one.required)),
            open=any(one.open for one in each),
            array=all(one.array for one in each),
            check=self._check,
        )

    def _check(self, names: Sequence[str] | None) -> None:
        for k, part in enumerate(self.parts):
            own = names and list(filter(self._signatures[k].takes, names[: part.dim]))
            if names and set(self._signatures[k].required).difference(own or ()):
                own = list(names[: part.dim])
            check_signature(self._signatures[k], own, self._who(k))

    def _who(self, k: int) -> str:
        return f"component {k + 1} of the {self.kind} system"

    def __mlsis_identity__(self) -> object:
        return self.kind, [(part.function, part.dim, part.vectorized) for part in self.parts]
