"""How the loops of this package are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import event
from numba.extending import register_jitable

from ...notices import tell

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}

inlined = register_jitable(**_OPTIONS)
"""For a function that only compiled ones call. Keep it in their file: numba watches no other."""


class _Announcer(event.Listener):
    """Hears of each compilation, but not of machine code that is read from disk."""

    def on_start(self, compilation: event.Event) -> None:
        if compilation.data["dispatcher"].py_func.__module__.startswith(f"{__package__}."):
            tell(
                "numba is compiling the flow cell's solver, which takes a while. Later "
                "runs start at once, if there is a folder in which it can keep the result."
            )

    def on_end(self, compilation: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if there is a place for it."""
    try:
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(function, nogil=True, **_OPTIONS)
