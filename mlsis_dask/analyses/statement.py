"""The problem in words and tables, so that a stored result can be checked without its code."""

import inspect
import math
import re
import textwrap
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..definition.components import Components
from ..definition.limits import Bound, Combined, Formula, Limit
from ..definition.problem import Problem, splits
from ..definition.solver import as_solver
from ..definition.split import SplitLevel
from ..results.formats import number
from ..results.groups import Facts, Group, Groups, group, text_array
from .each_limit import limit_table
from .input_table import InputRow, input_rows
from .section import Analysis, Block, FinishedRuns, Found, Section, Text, TextTable, entries

_MOST_PAIRS = 200
"""Of more correlations than these, only the strongest are kept."""
_LONGEST_SOURCE = 1500
"""Characters of a function that are quoted: about a screen."""
_MOST_NUMBERS = 12


def find(runs: FinishedRuns) -> Found:
    return Found(datasets=partial(_datasets, runs.problem))


def _datasets(problem: Problem) -> Groups:
    levels, finest = splits(problem), splits(problem)[-1]
    limits = {} if finest.gives_g else finest.limits.named
    return {
        "inputs": _inputs(problem),
        "problem": group(
            # Without limits, only the solver's own code says what failure is.
            {"source": _source(finest.solver.function) if finest.gives_g else ""},
            level=("level", np.arange(len(levels))),
            solver=("level", text_array(map(_level, levels))),
            size=("level", np.array([level.size or math.nan for level in problem.levels], float)),
            limit=("limit", text_array(limits)),
            condition=("limit", text_array(map(_condition, limits.values()))),
            source=("limit", text_array(map(_sources, limits.values()))),
        ),
    }


def _inputs(problem: Problem) -> Group:
    rows = input_rows(problem)
    pairs, count = _pairs(problem)
    figures = {
        name: ("row", np.array([getattr(row, name) for row in rows], dtype=float))
        for name in ("mean", "std", "lower", "upper")
    }
    return group(
        {"pairs": count},
        input=("row", text_array(row.label for row in rows)),
        law=("row", text_array(_law(problem, row) for row in rows)),
        dependence=("row", text_array(row.dependence for row in rows)),
        **figures,
        first=("pair", text_array(pair[0] for pair in pairs)),
        second=("pair", text_array(pair[1] for pair in pairs)),
        measure=("pair", text_array(pair[2] for pair in pairs)),
        correlation=("pair", np.array([pair[3] for pair in pairs], dtype=float)),
    )


def _law(problem: Problem, row: InputRow) -> str:
    if row.name not in problem.fields:
        return row.law
    field: Any = problem._inputs.fields[row.name]
    kernel = field._expansion.correlation
    smoothness = f", smoothness {kernel.smoothness:g}" if kernel.smoothness else ""
    lengths = " by ".join(f"{length:g}" for length in kernel.lengths)
    return (
        f"{row.law} of length {lengths}{smoothness}; {field.modes[-1]:,} modes hold "
        f"{field.shares[-1]:.1%} of its variance"
    )


def _pairs(problem: Problem) -> tuple[list[tuple[str, str, str, float]], int]:
    """The strongest of the correlations that were stated pair by pair, and the count of all."""
    joint = problem._inputs.joint
    if joint is None:
        return [], 0
    matrices = [] if joint.pearson is None else [(list(joint.words), "Pearson", joint.pearson)]
    for own in joint.groups:
        if own.copula and isinstance(own.copula.value, tuple) and own.order is not None:
            matrix = np.array(own.copula.value)[np.ix_(own.order, own.order)]
            matrices.append((own.names, own.copula.measure, matrix))
    pairs, count = [], 0
    for names, measure, matrix in matrices:
        first, second = np.nonzero(np.triu(matrix, 1))
        count += len(first)
        kept = np.sort(np.argsort(-abs(matrix[first, second]), kind="stable")[:_MOST_PAIRS])
        places = zip(first[kept], second[kept], strict=True)
        pairs += [(names[i], names[j], measure, float(matrix[i, j])) for i, j in places]
    return pairs, count


def _level(split: SplitLevel) -> str:
    version = f"; version {split.solver.version}" if split.solver.version else ""
    return solver_in_words(split.solver.function) + version


def solver_in_words(solver: Any) -> str:
    if isinstance(solver, Components):
        return "; ".join(f"{part.output}: {solver_in_words(part.solver)}" for part in solver.parts)
    words, settings = as_solver(solver).in_words()
    # An address may hold a password.
    return re.sub(r"(?<=://)[^/\s]*@", "", words) + with_settings(settings)


def with_settings(settings: Mapping[str, Any]) -> str:
    shown = [
        f"{name} = {value if isinstance(value, Real | str) else '...'!s:.60}"
        for name, value in settings.items()
    ]
    return f", with {', '.join(shown)}" if shown else ""


def _condition(limit: Limit) -> str:
    if isinstance(limit, Combined):
        parts = (
            f"({_condition(x)})" if isinstance(x, Combined) else _condition(x) for x in limit.parts
        )
        return (" or " if limit.kind == "series" else " and ").join(parts)
    if isinstance(limit, Formula):
        name = getattr(getattr(limit.function, "func", limit.function), "__name__", "<lambda>")
        settings = (
            with_settings(limit.function.keywords) if isinstance(limit.function, partial) else ""
        )
        call = f"{name.replace('<lambda>', 'function')}({', '.join(limit.signature.names)})"
        return f"{call} ≤ 0{settings}"
    assert isinstance(limit, Bound)
    return f"{quantity(limit)} {'≥' if limit.above else '≤'} {bound_in_words(limit)}"


def quantity(bound: Bound) -> str:
    return f"|{bound.output}|" if bound.magnitude else bound.output


def bound_in_words(bound: Bound) -> str:
    if not isinstance(bound.limit, tuple):
        return bound.limit if isinstance(bound.limit, str) else f"{bound.limit:.12g}"
    shown = ", ".join(f"{x:.12g}" for x in bound.limit[:_MOST_NUMBERS])
    if len(bound.limit) > _MOST_NUMBERS:
        shown += f", and {len(bound.limit) - _MOST_NUMBERS:,} more"
    return f"({shown})"


def _sources(limit: Limit) -> str:
    found = (_source(leaf.function) for leaf in limit.leaves() if isinstance(leaf, Formula))
    return "\n".join(dict.fromkeys(filter(None, found)))


def _source(function: Any) -> str:
    """A function's code, as far as Python can find it."""
    try:
        source = inspect.getsource(getattr(function, "func", function))
    except Exception:  # It parses a file that may have changed, or never existed.
        return ""
    source = textwrap.dedent(source).strip()
    return f"{source[:_LONGEST_SOURCE]} ..." if len(source) > _LONGEST_SOURCE else source


def section(facts: Facts, data: Any) -> Section:
    if "problem" not in data:
        missing = (
            "Failure is g ≤ 0. The release that made this result did not record the inputs, the "
            "solver or the limits. Run it again on the same store to have them here."
        )
        return Section("problem", "The problem", [Text(missing)])
    stated = data["problem"]
    blocks = [*_input_blocks(facts, data["inputs"]), _solver_table(stated)]
    return Section("problem", "The problem", blocks + _limit_blocks(facts, stated))


def _input_blocks(facts: Facts, inputs: Any) -> list[Block]:
    columns = "input", "law", "dependence", "mean", "std", "lower", "upper"
    laws = [
        [name, "; ".join(filter(None, [law, dependence])), *map(number, figures, (6, 6, 5, 5))]
        for name, law, dependence, *figures in entries(inputs, *columns)
    ]
    pairs = [
        [*words, number(value)]
        for *words, value in entries(inputs, "first", "second", "measure", "correlation")
    ]
    note = (
        "Inputs are independent unless their law says otherwise. Figures are in the units in which "
        "the problem was stated."
    )
    if facts["recipe"]:
        note += (
            " The inputs are the coefficients of the field's Karhunen–Loève modes, from the "
            "smoothest."
        )
    headings = "Input", "Law", "Mean", "Std", "1e-6 quantile", "1 − 1e-6 quantile"
    left_out = inputs.attrs["pairs"] - len(pairs)
    return [
        TextTable(headings, laws, words=2, title="Inputs"),
        Text(note, "note"),
        TextTable(["Input", "With", "Measure", "Correlation"], pairs, words=3, left_out=left_out),
    ]


def _solver_table(stated: Any) -> TextTable:
    width = 3 if np.isfinite(stated["size"]).any() else 2
    cells = [
        [str(level), solver, number(size)][:width]
        for level, solver, size in entries(stated, "level", "solver", "size")
    ]
    return TextTable(["Level", "Solver", "Mesh size"][:width], cells, words=2, title="Solver")


def _limit_blocks(facts: Facts, stated: Any) -> list[Block]:
    blocks: list[Block] = [Text("The solver returns a margin g. Failure is g ≤ 0.")]
    if conditions := entries(stated, "limit", "condition"):
        note = (
            "An output with several entries fails where any entry does. g is the least margin to a "
            "limit; where there are several margins, each is divided by its typical size."
        )
        if len(conditions) > 1:
            note = (
                "The problem fails where any limit does, so the limits' probabilities may sum to "
                'more than its own. "Not learnt" means that the run saw too few such failures, and '
                f"not that there are none. {note}"
            )
        blocks = [limit_table(facts, conditions), Text(note, "note")]
    for name, source in [("g", stated.attrs.get("source")), *entries(stated, "limit", "source")]:
        if source:
            caption = f"The function of {name}, as its file read when the result was made:"
            blocks += [Text(caption, "note"), Text(source, "code")]
    return blocks


ANALYSIS = Analysis(find, section=section)
