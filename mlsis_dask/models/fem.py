"""From a hierarchy of scikit-fem meshes and a solver for one of them to a `Problem`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
import skfem

from ..arrays import Array
from ..definition.problem import Level, Problem
from ..definition.signatures import Signature, signature_of
from ..definition.solver import Solver, as_solver
from ..errors import InputError
from ..inputs.fields.random_field import RandomField

Meshes: TypeAlias = skfem.Mesh | Sequence[skfem.Mesh]


def mesh_field(meshes: Meshes, **options: Any) -> RandomField:
    """A random field with one value per element of each mesh, taken at its centroid.

    Args:
        meshes: The scikit-fem meshes, from coarse to fine.
        **options: Those of `RandomField`, except `points`, `cells` and `weights`.
    """
    for name in {"points", "cells", "weights"} & options.keys():
        raise InputError(f"mesh_field takes no {name}: they follow from the meshes")
    centroids, volumes = zip(*map(_elements, _hierarchy(meshes)), strict=True)
    weights = volumes[-1] if options.get("box") is None else None
    return RandomField(list(centroids), weights=weights, **options)


def fem_problem(
    limit_state: Callable[..., Any],
    meshes: Meshes,
    inputs: Mapping[str, Any],
    *,
    setup: Callable[[skfem.Mesh], Any] | None = None,
    costs: Sequence[float] | None = None,
    correlation: Any = None,
    copula: Any = None,
    limits: Mapping[str, Any] | None = None,
    name: str | None = None,
) -> Problem:
    """A problem with one level per mesh, from coarse to fine.

    A level's size is the edge of a cube with the mean volume of its elements.

    Args:
        limit_state: ``limit_state(basis, **inputs)`` gives g at one point, or with `limits` a dict
            of named outputs. A field from `mesh_field` arrives with shape (elements, 1), which
            forms take as it is. An output may have that shape too.
        meshes: The scikit-fem meshes, from coarse to fine.
        inputs, correlation, copula, limits: As for `Problem`, with named inputs.
        setup: Makes the first argument of `limit_state` from a mesh, once in each process. By
            default that is a basis of the mesh's own element.
        costs: The relative cost of a solve on each mesh; by default its number of elements.
        name: As for `Problem`.
    """
    hierarchy = _hierarchy(meshes)
    if not isinstance(inputs, Mapping):
        raise InputError("inputs must be a dict of named distributions, constants and fields")
    _check_first_argument("limit_state", limit_state, "the basis", inputs)
    if setup is not None:
        _check_first_argument("setup", setup, "a mesh", {})
    if costs is None:
        costs = [mesh.nelements for mesh in hierarchy]
    if np.shape(costs) != (len(hierarchy),):
        raise InputError(f"costs must list {len(hierarchy)} numbers, one per mesh, not {costs!r}")
    centroids, volumes = zip(*map(_elements, hierarchy), strict=True)
    fields = {name: field for name, field in inputs.items() if isinstance(field, RandomField)}
    levels, sizes = [], _sizes(hierarchy, volumes)
    for level, (mesh, cost, size) in enumerate(zip(hierarchy, costs, sizes, strict=True)):
        reach = 1e-6 * np.ptp(mesh.doflocs, axis=1).max()
        for key, field in fields.items():
            points = field.points(level) if len(field.modes) in (1, len(hierarchy)) else np.empty(0)
            if (
                points.shape != centroids[level].shape
                or abs(points - centroids[level]).max() > reach
            ):
                raise InputError(
                    f"the field {key!r} is not given on the elements of mesh {level}. Make it with "
                    "mesh_field, from the same meshes."
                )
        # The copy leaves out the mesh's cached facets and mappings, which are large to pickle.
        solver = _MeshSolver(limit_state, setup or _own_basis, replace(mesh), tuple(fields))
        levels.append(Level(solver, cost=cost, vectorized=False, size=size))
    return Problem(levels, inputs, correlation=correlation, copula=copula, limits=limits, name=name)


@dataclass
class _MeshSolver(Solver):
    limit_state: Callable[..., Any]
    setup: Callable[[skfem.Mesh], Any]
    mesh: skfem.Mesh
    columns: tuple[str, ...]
    """The inputs that have a value per element."""

    def __call__(self, /, **inputs: Any) -> Any:
        # Forms would take a flat array for a vector of degrees of freedom.
        inputs |= {name: inputs[name][:, None] for name in self.columns if name in inputs}
        returned = self.limit_state(self._prepared, **inputs)
        if not isinstance(returned, Mapping):
            return returned
        return {
            name: y[:, 0] if isinstance(y, np.ndarray) and y.shape[1:] == (1,) else y
            for name, y in returned.items()
        }

    @cached_property
    def _prepared(self) -> Any:
        return self.setup(replace(self.mesh))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    def in_words(self) -> tuple[str, Mapping[str, Any]]:
        name = getattr(self.limit_state, "__name__", "a function")
        return f"{name} on a {type(self.mesh).__name__}", {"elements": self.mesh.nelements}

    def input_signature(self) -> Signature:
        return signature_of(partial(self.limit_state, None))

    def fixed_values(self) -> Mapping[str, Any]:
        own, of_setup = (as_solver(x).fixed_values() for x in (self.limit_state, self.setup))
        return {**own, **{f"{name} of setup": x for name, x in of_setup.items()}}

    def __mlsis_identity__(self) -> object:
        mesh = self.mesh
        named = [
            {name: (np.asarray(x), getattr(x, "ori", None)) for name, x in (sets or {}).items()}
            for sets in (mesh.boundaries, mesh.subdomains)
        ]
        return self.limit_state, self.setup, type(mesh).__name__, mesh.doflocs, mesh.t, named


def _own_basis(mesh: skfem.Mesh) -> skfem.Basis:
    return skfem.Basis(mesh, mesh.elem())


def _hierarchy(meshes: Meshes) -> list[skfem.Mesh]:
    listed: list[Any] = list(meshes) if isinstance(meshes, list | tuple) else [meshes]
    if not listed or not all(isinstance(mesh, skfem.Mesh) for mesh in listed):
        raise InputError(f"meshes must be a scikit-fem mesh or a list of them, not {meshes!r:.80}")
    sizes = [mesh.nelements for mesh in listed]
    if sizes != sorted(sizes):
        raise InputError(f"list the meshes from coarse to fine: they have {sizes} elements")
    return listed


def _sizes(hierarchy: list[skfem.Mesh], volumes: Sequence[Array]) -> Sequence[float | None]:
    """None for all if a mesh is no finer than the one before, as where only the order rises."""
    sizes = [float(own.mean()) ** (1 / hierarchy[k].dim()) for k, own in enumerate(volumes)]
    refined = np.all(np.diff([mesh.nelements for mesh in hierarchy]) > 0)
    return sizes if refined and np.all(np.diff(sizes) < 0) else [None] * len(sizes)


def _elements(mesh: skfem.Mesh) -> tuple[Array, Array]:
    """Centroids (E, d) and volumes (E,)."""
    basis = skfem.Basis(replace(mesh), mesh.elem(), intorder=2)
    volumes = basis.dx.sum(axis=1)
    moments = (np.asarray(basis.global_coordinates()) * basis.dx).sum(axis=2)
    return (moments / volumes).T, volumes


def _check_first_argument(
    role: str, function: Callable[..., Any], first: str, inputs: Mapping[str, Any]
) -> None:
    try:
        bound = inspect.signature(function, follow_wrapped=False).bind_partial(None)
    except ValueError:  # Compiled functions may not say what they take.
        return
    except TypeError:
        bound = None
    if bound is None or bound.arguments.keys() & inputs.keys():
        raise InputError(f"{role} must be a function whose first argument is {first}")
