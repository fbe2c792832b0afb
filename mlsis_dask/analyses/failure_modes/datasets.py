"""The datasets of the failure samples, and of the modes, factors and fields found from them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...arrays import Array, Indices, Mask
from ...definition.limits import Limits
from ...definition.problem import Problem, limit_names, splits
from ...estimators.draws import Column, Draws
from ...results.groups import Group, Groups, group, text_array
from ...sampling.thinning import thin
from ..events import MOST_UNKNOWN, failing_limits
from ..section import FinishedRuns
from .by_limit import analyse_limits, label_by_limit
from .description import FailureMode, analyse, effective_size, label_like
from .design_points import design_modes, listed
from .form_value import form_probability
from .scores import Scores

_PORTABLE = re.compile(r"[A-Za-z]\w{0,63}", re.ASCII)
_FIELD_NUMBERS = 2**19
"""The most numbers kept of one field: 4 MB. On a fine mesh they would outweigh all the rest."""


def failure_groups(runs: FinishedRuns) -> Groups:
    problem, samples = runs.problem, runs.failures
    scalars = [name for name in problem.coordinates if name not in problem.fields]
    joint = problem._inputs.joint
    space = None if joint is None else Scores(joint, problem.coordinates)
    basis, modes, labels, governing = _modes(runs, space)
    points = np.reshape([mode.point for mode in modes], (len(modes), problem.dim))
    about_modes: dict[str, Any] = {
        "samples": len(basis.weights),
        "effective_samples": round(effective_size(basis.weights)),
    }
    if not runs.records[0].estimate.design_points:
        about_modes |= form_probability(modes, space, splits(problem)[-1], samples, labels)

    def physical(u: Array) -> Array:
        if not (len(u) and scalars):
            return np.empty((len(u), len(scalars)))
        values = problem.physical(u, only=set(scalars))
        return np.column_stack([values[name] for name in scalars])

    of_samples = group(
        input=("input", text_array(scalars)),
        u=("sample coordinate", samples.points),
        physical=("sample input", physical(samples.points)),
        g=("sample", samples.values),
        weight=("sample", samples.weights),
        mode=("sample", labels),
        run=("sample", samples.columns[Column.RUN]),
    )
    of_modes = group(
        about_modes,
        input=("input", text_array(scalars)),
        share=("mode", [mode.share for mode in modes]),
        u=("mode coordinate", points),
        physical=("mode input", physical(points)),
        median_input=("input", physical(np.zeros((1, problem.dim)))[0]),
        distance=("mode", space.distance(points) if space else np.linalg.norm(points, axis=1)),
        fitted=("mode", np.array([mode.fitted for mode in modes], dtype=bool)),
    )
    for number, (name, values) in enumerate(samples.outputs.items()):
        own = _free_name(name, of_samples.variables, number)
        of_samples.variables[own] = ("sample", f"{own}_entry")[: values.ndim], values
        of_samples.attributes.setdefault("outputs", {})[name] = own
    if names := limit_names(problem):
        of_samples.variables["limit"] = ("limit",), text_array(names)
        of_samples.variables["fails"] = (
            ("sample", "limit"),
            _fails(samples, splits(problem)[-1].limits),
        )
        governed = ("" if limit is None else names[limit] for limit in governing)
        of_modes.variables["limit"] = ("mode",), text_array(governed)
    groups = {
        "failures": of_samples,
        "modes": of_modes,
        "importance": _importance(problem, modes),
        "fields": Group(),
    }
    for index, name in enumerate(problem.fields):
        path = f"fields/{_group_name(problem.fields, index)}"
        groups[path] = _field(problem, name, samples, points)
    return groups


def _modes(
    runs: FinishedRuns, space: Scores | None
) -> tuple[Draws, list[FailureMode], Indices, Sequence[int | None]]:
    """The samples behind the modes, the modes, each sample's mode, and each mode's limit."""
    solved, basis, limits = runs.failures, runs.predicted_failures, splits(runs.problem)[-1].limits
    if found := runs.records[0].estimate.design_points:
        governing: list[int | None] = [point.limit for point in listed(found)]
        return solved, design_modes(found, space), np.full(len(solved.points), -1), governing
    fails, solved_fails = _fails(basis, limits), _fails(solved, limits)
    is_known = basis.weights @ fails.any(axis=1) > (1 - MOST_UNKNOWN) * basis.weights.sum()
    if is_known and (by_limit := analyse_limits(basis, fails, space)):
        modes, labels = by_limit
        if basis is not solved:
            labels = label_by_limit(solved.points, solved_fails, basis, labels, modes)
        return basis, modes, labels, [mode.limit for mode in modes]
    modes, of_basis = analyse(basis, space)
    labels = of_basis if basis is solved else label_like(solved.points, basis, of_basis)
    # The predicted failures are many, and the solved ones are sure, so both tell a mode's limit.
    numbers = np.arange(len(modes))[:, None]
    weights = ((of_basis == numbers) * basis.weights) @ fails
    weights += ((labels == numbers) * solved.weights) @ solved_fails
    return basis, modes, labels, [int(row.argmax()) if row.any() else None for row in weights]


def _fails(failures: Draws, limits: Limits) -> Mask:
    """(M, limits): which limits each fails, or is predicted to. None, where that is unknown."""
    if Column.MARGINS not in failures.columns:
        return np.zeros((len(failures.points), len(limits.named)), dtype=bool)
    true = failures.columns[Column.MARGINS]
    margins = np.where(np.isnan(true), failures.columns.get(Column.PREDICTED_MARGINS, true), true)
    # Under on_failure="fail", a failed solve counts against every limit.
    margins[np.isnan(true) & (failures.values[:, None] == -np.inf)] = -np.inf
    return failing_limits(limits, margins)


def _importance(problem: Problem, modes: list[FailureMode]) -> Group:
    """NaN where there are too few failure samples, or failure moves no input at all."""
    owner = np.empty(problem.dim, dtype=np.intp)
    for index, coordinates in enumerate(problem.coordinates.values()):
        owner[coordinates] = index
    names = text_array(problem.coordinates)
    with np.errstate(invalid="ignore"):
        each = np.reshape([m.scores / m.scores.sum() for m in modes], (len(modes), problem.dim))
        overall = np.array([mode.share for mode in modes]) @ np.nan_to_num(each)
        overall /= overall.sum()
    by_input = np.array([np.bincount(owner, row, len(names)) for row in (overall, *each)])
    return group(
        input=("input", names),
        factor=("input", by_input[0]),
        by_mode=("mode input", by_input[1:]),
        by_coordinate=("coordinate", overall),
        owner=("coordinate", names[owner]),
    )


def _field(problem: Problem, name: str, samples: Draws, likeliest: Array) -> Group:
    def realise(u: Array) -> Array:
        return problem.physical(u, only=[name])[name] if len(u) else np.empty((0, size))

    size = realise(np.zeros((1, problem.dim))).shape[1]
    rows, weights = thin(samples.weights, max(1, _FIELD_NUMBERS // size))
    return group(
        {"input": name},
        sample=("sample", rows),
        physical=("sample point", realise(samples.points[rows])),
        weight=("sample", weights),
        most_likely=("mode point", realise(likeliest)),
    )


def _group_name(names: Sequence[str], index: int) -> str:
    """The field's own name, if any file system can hold it."""
    name = names[index]
    alone = [other.lower() for other in names].count(name.lower()) == 1
    return name if alone and _PORTABLE.fullmatch(name) else f"field-{index}"


def _free_name(name: str, variables: dict[str, Any], number: int) -> str:
    """The output's own name, if any file system can hold it and the dataset has it free."""
    taken = {"limit", "fails", *variables, *(dim for dims, _ in variables.values() for dim in dims)}
    taken = {word.lower() for word in taken}
    if not _PORTABLE.fullmatch(name):
        name = f"output_{number}"
    while {name.lower(), f"{name.lower()}_entry"} & taken:
        name = f"{name}_output"
    return name
