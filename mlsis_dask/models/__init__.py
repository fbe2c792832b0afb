"""Ways to reach a solver. The names load on first use, so each needs only its own libraries."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .external import ExternalProgram
    from .fem import fem_problem, mesh_field
    from .umbridge import UMBridge

__all__ = ["ExternalProgram", "UMBridge", "fem_problem", "mesh_field"]

_HOMES = {
    "ExternalProgram": "external",
    "UMBridge": "umbridge",
    "fem_problem": "fem",
    "mesh_field": "fem",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
