"""Whether a function's arguments fit the inputs, checked before anything is solved."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ..checks import suggestion
from ..errors import InputError


@dataclass(frozen=True)
class Signature:
    """The arguments of a limit-state function."""

    names: tuple[str, ...] = ()
    """Keywords that it takes."""
    required: tuple[str, ...] = ()
    open: bool = True
    """Whether it takes any other keyword too."""
    array: bool = True
    """Whether it can be called with one array and nothing else."""
    check: Callable[[Sequence[str] | None], None] | None = None
    """The callable's own check of the inputs' names, which gives a more exact message."""

    def takes(self, name: str) -> bool:
        return self.open or name in self.names


def signature_of(function: Callable[..., Any]) -> Signature:
    # A decorator that names no arguments of its own is taken to pass them all on.
    code = function.__code__ if inspect.isfunction(function) else None
    passes_on = not (code and (code.co_argcount or code.co_kwonlyargcount))
    try:
        found = inspect.signature(function, follow_wrapped=passes_on)
    except (TypeError, ValueError):
        return Signature()
    try:
        found.bind(None)
        array = True
    except TypeError:
        array = False
    named = [
        p for p in found.parameters.values() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]
    return Signature(
        names=tuple(p.name for p in named if p.kind is not p.POSITIONAL_ONLY),
        required=tuple(p.name for p in named if p.default is p.empty),
        open=any(p.kind is p.VAR_KEYWORD for p in found.parameters.values()),
        array=array,
    )


def check_signature(signature: Signature, names: Sequence[str] | None, who: str) -> None:
    """Refuse a function that cannot be called with these keywords, or for None with one array."""
    if signature.check:
        signature.check(names)
    if names is None:
        if not signature.array:
            raise InputError(
                f"{who} takes ({', '.join(signature.names)}), but the inputs have no names, so it "
                "would get one array. Give the inputs as a dict of names and distributions."
            )
        return
    for name in signature.required:
        if name not in names:
            raise InputError(
                f"{who} needs {name!r}, which is not one of its inputs. {suggestion(name, names)} "
                "Named inputs are passed by keyword; a list of distributions is passed as an array."
            )
    for name in [*names, *signature.required]:
        if not signature.takes(name):
            raise InputError(
                f"{who} does not take the input {name!r} by name: it takes "
                f"({', '.join(signature.names)}). Use the input there, or remove it."
            )
