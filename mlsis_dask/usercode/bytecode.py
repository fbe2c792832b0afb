"""Reading compiled code, and what counts of it in a fingerprint."""

import dis
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any

_SIGNATURE = ("varnames", "freevars", "cellvars", "argcount", "posonlyargcount", "kwonlyargcount")
_RELEASED_FIELDS = (
    *("code", "consts", "names", "varnames", "freevars", "cellvars", "exceptiontable"),
    *("argcount", "posonlyargcount", "kwonlyargcount", "flags"),
)
_HAS_DOCSTRING = 0x4000000
"""A flag of code since Python 3.14."""
_DESCRIPTIONS = [("STORE_NAME", "__doc__"), ("STORE_NAME", "__firstlineno__")]
"""How the body of a class stores its docstring and its line number, each after loading it."""


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of a function, and of the functions and classes defined in it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions(constant)


def captured(function: FunctionType) -> dict[str, Any]:
    """By name, the values of the enclosing functions' variables that a function uses."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is empty.
            values[name] = cell.cell_contents
    return values


def without_docstring(code: CodeType) -> list[object]:
    """The instructions, each with what it refers to.

    A docstring is one of the code's constants and shifts the others, so no position in the list of
    constants, in that of names or among the bytes is used.
    """
    steps: list[dis.Instruction] = []
    for step in dis.get_instructions(code):
        if (step.opname, step.argval) in _DESCRIPTIONS and _is_constant(steps[-1]):
            steps.pop()
        elif step.opname not in ("NOP", "EXTENDED_ARG"):
            steps.append(step)
    offsets = [step.offset for step in steps]

    def argument(step: dis.Instruction) -> object:
        if step.opcode in dis.hasconst:
            return code.co_consts[step.arg or 0]
        if step.opcode in dis.hasjrel:
            return bisect_left(offsets, step.argval)
        return step.argrepr if step.opcode in dis.hasname else step.arg

    handlers = [
        ([bisect_left(offsets, x) for x in (entry.start, entry.end, entry.target)], entry.depth)
        for entry in dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    ]
    signature = [getattr(code, f"co_{name}") for name in _SIGNATURE]
    listing = [(step.opname, argument(step)) for step in steps]
    return [listing, handlers, signature, code.co_flags & ~_HAS_DOCSTRING]


def _is_constant(step: dis.Instruction) -> bool:
    return step.opname in ("LOAD_CONST", "LOAD_SMALL_INT")


def reads_docstrings(code: CodeType) -> bool:
    """Whether the code may read a docstring, such as one that holds an input deck."""
    return any(
        step.opname.startswith("LOAD") and step.argval in ("__doc__", "getdoc")
        for step in dis.get_instructions(code)
    )


def with_docstring(code: CodeType) -> list[object]:
    """The code as all releases have read it. The names of stored tables depend on this."""
    fields = {name: getattr(code, f"co_{name}") for name in _RELEASED_FIELDS}
    if "__firstlineno__" in code.co_names:
        # Since Python 3.13 the body of a class stores its line number. That constant also shifts
        # the positions of the others, so each instruction is given with its constant's value.
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        stores = [(step.opname, step.argval) == ("STORE_NAME", "__firstlineno__") for step in steps]
        if any(stores):
            del steps[stores.index(True) - 1], fields["consts"]
            fields["code"] = [
                (step.opname, step.argval if step.opcode in dis.hasconst else step.arg)
                for step in steps
            ]
    return list(fields.values())
