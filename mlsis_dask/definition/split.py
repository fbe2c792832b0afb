"""A level in its two parts: the solver, which is dear, and the limits on its outputs.

Every level has this form. Without `limits`, the solver's only output is g, or the quantity that a
model compares with its own threshold. A system has an output for each component.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import InputError
from ..inputs.transform import Arguments, StandardInputs
from .calls import Caller
from .components import Components, solver_inputs
from .level import Level
from .limits import Formula, Limits, Values
from .outputs import Layout, Solved, joined
from .signatures import Signature, check_signature
from .solver import ITSELF, as_solver
from .systems import _System

_BATCH_NUMBERS = 2**24
"""The most numbers that a function gets at once: a field on a fine mesh is large."""
_OMITTED = "omitted variance"
"""The name of the columns for the coordinates that `untruncated` adds."""


@dataclass(frozen=True)
class SplitLevel:
    """Points `u` are standard normal (N, n). *Columns* are the same points as the solver reads
    them: its scalar inputs in physical units, and the Karhunen-Loève coordinates of its fields."""

    index: int
    inputs: Any
    solver: Level
    output: str | None
    """The name of the solver's only output, or None if it returns a dict of them."""
    withheld: frozenset[str]
    """The inputs that only limits read."""
    limits: Limits
    limit_inputs: tuple[str, ...]
    who: str
    varied: object = None
    """The value of a sweep or design, where it changes the solver behind a label."""

    def __reduce__(self) -> tuple[Any, ...]:
        return SplitLevel, tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def names(self) -> list[str]:
        """The inputs that the solver gets."""
        return [name for name in self.inputs.names_on(self.index) if name not in self.withheld]

    @property
    def gives_g(self) -> bool:
        """Whether the solver's only output is g itself."""
        return self.output is not None and self.limits.leaves[0][1] == ITSELF

    def solve(self, u: Array) -> Solved:
        return self._solve(u, self._arguments)

    def solve_columns(self, columns: Array) -> Solved:
        """Solve at inputs that today's laws and constants need not be able to give."""
        return self._solve(columns, self.arguments_from_columns)

    def margins(self, u: Array, outputs: Values) -> list[Array]:
        """(N, K) for each leaf of the limits."""
        return self.limits.margins(outputs, self.inputs.physical(u, self.limit_inputs, self.index))

    def judged(self, u: Array, solved: Solved) -> tuple[Array, dict[int, str]]:
        """The margin of each named limit (limits, N), and by row why a point has NaN instead."""
        each, failures = np.full((len(self.limits.named), len(u)), np.nan), dict(solved.failures)
        if len(rows := np.delete(np.arange(len(u)), list(failures))):
            good = rows if failures else slice(None)
            margins = self.margins(u[good], solved.layout.named(solved.values[good]))
            each[:, good] = self.limits.each(margins)
            for k in np.flatnonzero(np.isnan(each[:, good]).any(axis=0)).tolist():
                failures[int(rows[k])] = self.limits.why_nan(margins, k)
        return each, failures

    def columns(self, u: Array) -> Array:
        """(N, D). They may share their memory with `u`."""
        if self.is_standard:
            return u[:, : len(self.names)]
        scalars = self.inputs.physical(u, self.scalars, self.index)
        parts = [*(scalars[name] for name in self.scalars), *(u[:, k] for k in self.modes.values())]
        return np.column_stack(parts).astype(float, copy=False)

    def points(self, columns: Array, rng: np.random.Generator) -> tuple[Array, Mask]:
        """The way back from columns, and whether today's laws and constants can give each row."""
        if self.is_standard:
            return columns, np.ones(len(columns), dtype=bool)
        return self.inputs.standard(self.column_layout.named(columns), self.index, rng)

    @property
    def repeats_itself(self) -> bool:
        """Whether independent points can have the same columns."""
        return not self.is_standard and all(
            n in self.inputs.stepped or n in self.inputs.constants for n in self.names
        )

    @property
    def is_standard(self) -> bool:
        """Whether the columns are the point's own coordinates."""
        return isinstance(self.inputs, StandardInputs)

    @cached_property
    def scalars(self) -> list[str]:
        return [name for name in self.names if name not in self.inputs.fields]

    @cached_property
    def modes(self) -> dict[str, Indices]:
        """For each field that the solver gets, its coordinates in a point."""
        dim, coordinates = self.inputs.dims[self.index], self.inputs.coordinates
        own = [name for name in self.names if name in self.inputs.fields]
        modes = {name: coordinates[name][coordinates[name] < dim] for name in own}
        owned = sum(map(len, coordinates.values()))
        return modes | ({_OMITTED: np.arange(owned, dim)} if own and dim > owned else {})

    @cached_property
    def column_layout(self) -> Layout:
        vectors = [(name, len(own)) for name, own in self.modes.items()]
        return Layout((*((name, None) for name in self.scalars), *vectors))

    def identities(self) -> dict[str, object]:
        """What decides the outputs beside the columns, and g beside those, in named parts."""
        function = self.solver.function
        things: dict[str, object] = {
            "code": (function, self.solver.vectorized),
            "inputs": (self.inputs.named, self.column_layout.lengths, self._long_integers()),
            "laws and limits": (self.inputs.identity(self.index), self.limits),
        }
        for name in self.modes:
            # The omitted variance is no field, and is named by the end of the inputs' identity.
            field = self.inputs.fields.get(name) or self.inputs.identity(self.index)[1:]
            things[f"field {name!r}"] = field, self.index
        for solver in map(as_solver, self.solvers):
            things |= {f"file {name!r}": x for name, x in solver.input_files().items()}
        return things

    @property
    def solvers(self) -> list[Any]:
        """The solver, or those of a system's components."""
        return [solver for solver, _ in self._versioned]

    @property
    def _versioned(self) -> list[tuple[Any, str | None]]:
        """Each solver with the version that it has as a component."""
        function = self.solver.function
        if isinstance(function, Components):
            return [(part.solver, part.version) for part in function.parts]
        return [(function, None)]

    @property
    def has_labelled_part(self) -> bool:
        """Whether a component or a server has a version of its own, apart from the level's."""
        return any(own or as_solver(x).version for x, own in self._versioned)

    @property
    def parameters(self) -> list[object]:
        """The values that the solvers are given beside the inputs. No label stands for these."""
        each = [sorted(as_solver(solver).fixed_values().items()) for solver in self.solvers]
        return [*each, self.varied] if any(each) or self.varied else []

    @property
    def parts_hide_values(self) -> bool:
        """Whether the labels of its parts leave some of the `parameters` out of its "code"."""
        hidden = any(own and as_solver(x).fixed_values() for x, own in self._versioned)
        return hidden or (self.has_labelled_part and self.varied is not None)

    def _long_integers(self) -> dict[str, int]:
        """The constants that a column of floats cannot hold."""
        if all(abs(x) < 2**53 for x in self.inputs.constants.values()) or not self.inputs.named:
            return {}
        given: Any = self._arguments(np.zeros((1, self.inputs.dims[self.index])))
        whole = {name: int(x[0]) for name, x in given.items() if x.dtype.kind == "i"}
        return {name: n for name, n in whole.items() if n != float(n)}

    def _solve(self, rows: Array, arguments: Callable[[Array], Arguments]) -> Solved:
        caller = Caller(self.solver, arguments, self.who, self.output)
        size = max(1, _BATCH_NUMBERS // self.inputs.numbers(self.index))
        starts = range(0, len(rows), size)
        return joined([caller.solve(rows[start : start + size]) for start in starts], self.who)

    def _arguments(self, u: Array) -> Arguments:
        given = self.inputs.arguments(u, self.index)
        return {name: given[name] for name in self.names} if self.inputs.named else given

    def arguments_from_columns(self, columns: Array) -> Arguments:
        if not self.inputs.named:
            return columns.copy()
        stored = self.column_layout.named(columns)
        u = np.zeros((len(columns), self.inputs.dims[self.index]))
        for name, own in self.modes.items():
            u[:, own] = stored[name]
        given: Any = self._arguments(u)
        for name in self.scalars:
            if (given[name].astype(float) != stored[name]).any():
                is_whole = (stored[name] == stored[name].round()).all()
                given[name] = stored[name].astype(given[name].dtype if is_whole else float)
        return given


def split_level(level: Level, index: int, inputs: Any, limits: Limits | None) -> SplitLevel:
    """Take a level apart, and check that its solver and limits fit the inputs."""
    place = f" of level {index}" if len(inputs.counts) > 1 else ""
    who = ("the solver" if limits else "the limit state") + place
    names, function = inputs.names_on(index), level.function
    solver, bound = as_solver(function).without_threshold()
    output, stated = None, limits is not None
    _check_outputs(as_solver(function).output_names(), limits, inputs.names, who)
    if limits is None:
        check_signature(as_solver(function).input_signature(), names if inputs.named else None, who)
        if isinstance(function, _System):
            solver, limits = function.split(names if inputs.named else None)
        else:
            output, limits = bound.output, Limits({bound.output: bound})
    elif solver is not function or isinstance(function, _System):
        raise InputError(
            f"{who} gives g by itself, so the problem's limits have no outputs to read. With "
            "limits, use a solver that returns named outputs, and give it no threshold."
        )
    read = _read_by(limits, inputs.names, names, index)
    given = names
    if inputs.named and isinstance(solver, Components):
        given = [name for name in names if any(name in (p.names or ()) for p in solver.parts)]
    elif inputs.named:
        given = solver_inputs(solver, names, read)
    if stated:
        _check_solver(as_solver(solver).input_signature(), given if inputs.named else None, who)
    if not given:
        raise InputError(f"{who} takes none of the inputs, so it has nothing to solve for")
    if any(isinstance(leaf, Formula) and leaf.signature.open for _, leaf in limits.leaves):
        read = names
    raw = level if solver is function else replace(level, function=solver)
    withheld = frozenset(names).difference(given)
    return SplitLevel(index, inputs, raw, output, withheld, limits, tuple(read), who)


def _check_outputs(
    outputs: Collection[str], limits: Limits | None, inputs: list[str], solver: str
) -> None:
    """Where the outputs' names are known beforehand, a mistake need not cost a solve."""
    if outputs and limits is None:
        raise InputError(
            f"{solver} has named outputs, but the problem has no limits that say when it fails. "
            "Give limits={'name': md.above('output', limit)}, or [limits] in a study file."
        )
    for who, leaf in limits.leaves if outputs and limits else ():
        leaf.check(outputs, inputs, who)


def _read_by(limits: Limits, inputs: list[str], on_level: list[str], index: int) -> list[str]:
    read = {name: who for who, leaf in limits.leaves for name in leaf.reads(inputs, who)}
    for name, who in read.items():
        if name not in on_level:
            raise InputError(
                f"{who} reads {name!r}, but level {index} has only the first {len(on_level)} "
                f"inputs. List {name!r} earlier, and count it in the level's dim."
            )
    return list(read)


def _check_solver(signature: Signature, names: list[str] | None, who: str) -> None:
    if not signature.check and set(signature.required) <= set(names or ()):
        for name in names or ():
            if not signature.takes(name):
                raise InputError(
                    f"neither {who} nor a limit takes the input {name!r} by name. Use the input "
                    "in one of them, or remove it."
                )
    check_signature(signature, names, who)
