"""What an analysis is given, and what it hands back.

An analysis has two halves. `find` turns the finished runs into facts and datasets, which is all
that a store keeps. `rows` and `section` put those into words, tables and charts. They see nothing
else, so a result reads the same after `load`, and they must allow for one of an earlier release
that lacks their facts or datasets.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from ..arrays import Array
from ..definition.problem import Problem
from ..estimators.draws import Column, Draws
from ..estimators.interface import Estimate
from ..estimators.mesh.extrapolation import MeshError
from ..results.groups import Facts, Groups
from . import REGISTERED
from .record import RunRecord, room_for_failures

if TYPE_CHECKING:
    from xarray import DataTree


@dataclass(frozen=True)
class FinishedRuns:
    problem: Problem
    records: Sequence[RunRecord]
    estimate: Estimate
    """That of all the runs together."""
    mesh: MeshError | None = None
    """What the check of the mesh found, if there was one."""

    @cached_property
    def failures(self) -> Draws:
        """Failure samples that were solved, with the solver's outputs and each one's run."""
        return self._pooled([run.failures for run in self.records])

    @cached_property
    def predicted_failures(self) -> Draws:
        """Where cheaper levels saw most of the draws, all that they predict to fail."""
        each = [run.estimate.draws for run in self.records]
        if not any(draws and draws.has_predictions for draws in each):
            return self.failures
        return self._pooled([draws and draws.failures(predicted=True) for draws in each])

    def _pooled(self, each: Sequence[Draws | None]) -> Draws:
        none = Draws(np.empty((0, self.problem.dim)), np.empty(0), np.empty(0))
        parts = [draws or none for draws in each]
        parts = [x.noting({Column.RUN: np.full(len(x.points), k)}) for k, x in enumerate(parts)]
        room = room_for_failures(self.problem.dim)
        return Draws.pooled(parts, self.estimate.probability).thinned(room)


@dataclass(frozen=True)
class Found:
    facts: Mapping[str, Any] = field(default_factory=dict)
    """Entries for `Result.to_dict` and --json."""
    warnings: Sequence[str] = ()
    datasets: Callable[[], Groups] = dict
    """Called only once `Result.data` is read or stored, so slow work and imports belong here."""


class Row(NamedTuple):
    """A line of the summary."""

    label: str
    value: str
    has_table: bool = False
    """Whether the report leaves it out, since a table there gives the same in full."""


@dataclass(frozen=True)
class Text:
    words: str
    style: Literal["plain", "note", "strong", "code"] = "plain"


@dataclass(frozen=True)
class TextTable:
    """One without rows is not shown."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: int = 1
    """How many of the leading columns hold words. The rest hold numbers."""
    left_out: int = 0
    """How many more rows there would have been."""
    title: str = ""


@dataclass(frozen=True)
class Bars:
    """Shares of a whole, by name and falling."""

    title: str
    shares: Mapping[str, float]
    rest: Sequence[float] = ()
    """Those that are too many to name."""


@dataclass(frozen=True)
class Series:
    """Probabilities (K,) against `x` (K,).

    The style "curve" joins them within a band, and "estimates" gives each an error bar. "rough"
    joins hollow points. "extrapolation" leads a dashed line to the last, which alone is marked.
    """

    style: Literal["curve", "estimates", "rough", "extrapolation"]
    x: Array
    probability: Array
    bounds: Array | None = None
    """(2, K), the 95% intervals."""


@dataclass(frozen=True, eq=False)
class Chart:
    """Probabilities on a logarithmic axis."""

    title: str
    x_label: str
    y_label: str
    series: Sequence[Series]
    mark: float | None = None
    """The x of a dashed line."""
    x_range: tuple[float, float] | None = None


Block = Text | TextTable | Bars | Chart


@dataclass(frozen=True)
class Section:
    """A part of the report. `Result.plot` shows its charts and bars too."""

    anchor: str
    title: str
    blocks: Sequence[Block | list[Block]]
    """Those in a list stand side by side."""

    def each_block(self) -> Iterator[Block]:
        for block in self.blocks:
            yield from block if isinstance(block, list) else [block]


@dataclass(frozen=True)
class Analysis:
    find: Callable[[FinishedRuns], Found]
    rows: Callable[[Facts], Sequence[Row]] = lambda facts: ()
    """Asked only of a result that has converged."""
    section: Callable[[Facts, "DataTree"], Section | None] = lambda facts, data: None


def analyses() -> list[Analysis]:
    return [import_module(f"{__package__}.{name}").ANALYSIS for name in REGISTERED]


def entries(dataset: Any, *names: str) -> list[Any]:
    """Some variables along a dataset's one dimension, as a tuple for each entry."""
    return list(zip(*(dataset[name].values.tolist() for name in names), strict=True))
