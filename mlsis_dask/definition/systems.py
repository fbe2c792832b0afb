"""Several limit states as one: their least in a series system, their greatest in a parallel one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from ..errors import InputError
from .arguments import call
from .calls import checked_values, point_of
from .level import Level, as_levels
from .signatures import Signature, check_signature, signature_of

Component = Callable[..., Any] | Level | Sequence[Callable[..., Any] | Level]


def series(*components: Component) -> Level | list[Level]:
    """A system that fails if any component fails.

    A component is a function, a `Level`, or a list of them from coarse to fine. With such lists
    the system is a list of levels too. Each function gets the named inputs that it takes.
    """
    return _system("series", components)


def parallel(*components: Component) -> Level | list[Level]:
    """A system that fails only if all components fail. Components are as for `series`."""
    return _system("parallel", components)


def _system(kind: str, components: tuple[Component, ...]) -> Level | list[Level]:
    if not components or (len(components) == 1 and isinstance(components[0], list | tuple)):
        # A lone list would be one component's hierarchy, of which only the last entry counts.
        raise InputError(f"give the components one by one, as in {kind}(g1, g2) or {kind}(*listed)")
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
    return system if depths else system[0]


def _level(kind: str, parts: list[Level]) -> Level:
    dims = [part.dim for part in parts if part.dim]
    costs = [part.cost for part in parts if part.cost]
    resources: dict[str, float] = {}
    for part in parts:
        for name, amount in (part.resources or {}).items():
            resources[name] = max(amount, resources.get(name, 0))
    return Level(
        _System(kind, tuple(parts)),
        dim=max(dims) if len(dims) == len(parts) else None,
        cost=sum(costs) if len(costs) == len(parts) else None,
        vectorized=all(part.vectorized for part in parts),
        resources=resources,
    )


@dataclass(frozen=True)
class _System:
    kind: str
    parts: tuple[Level, ...]
    __mlsis_plain_integers__ = True

    def __call__(self, x: Any = None, /, **inputs: Any) -> Any:
        """Gets a batch if every part takes one, and otherwise a single point."""
        batched = all(part.vectorized for part in self.parts)
        values = []
        for k, part in enumerate(self.parts):
            if x is None:
                leading = islice(inputs.items(), part.dim)
                given = {name: v for name, v in leading if self._signatures[k].takes(name)}
            else:
                given = {"": x[..., : part.dim]}
            # Each part gets copies, since it may write into its arguments.
            copies = {name: np.array(v if batched else [v]) for name, v in given.items()}
            arguments: Any = copies if x is None else copies[""]
            count = len(next(iter(inputs.values())) if x is None else x) if batched else 1
            if not part.vectorized:
                arguments = point_of(arguments, 0)
            output = call(part.function, arguments)
            values.append(checked_values(output, count if part.vectorized else None, self._who(k)))
        margin = np.min(values, axis=0) if self.kind == "series" else np.max(values, axis=0)
        return margin if batched else margin[0]

    @cached_property
    def _signatures(self) -> list[Signature]:
        return [signature_of(part.function) for part in self.parts]

    def __mlsis_signature__(self) -> Signature:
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
            check_signature(part.function, own, self._who(k))

    def _who(self, k: int) -> str:
        return f"component {k + 1} of the {self.kind} system"

    def __mlsis_identity__(self) -> object:
        return self.kind, [(part.function, part.dim, part.vectorized) for part in self.parts]
