"""What a method that learns a model may know beyond g: the solver's inputs and raw outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array, Indices, Mask

Outputs = Mapping[str, Array]
"""Each output by name, as (N, K) even where K is 1. A failed solve has NaN throughout."""


@dataclass(frozen=True)
class Rows:
    """Solves of one level."""

    ids: Indices
    """(N,): a point has the same id on all levels."""
    points: Array
    """(N, dim), standard normal under today's laws. What no solver has read is drawn anew."""
    inputs: Array
    """(N, D), as `SolverAndLimits.inputs` gives them."""
    outputs: Outputs
    g: Array
    possible: Mask
    """(N,): whether today's problem can give these inputs. If not, because a constant or the
    support of a law has changed, `points` holds only the nearest point that it can give."""

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: np.ndarray) -> "Rows":
        outputs = {name: values[rows] for name, values in self.outputs.items()}
        ids, points, inputs = self.ids[rows], self.points[rows], self.inputs[rows]
        return Rows(ids, points, inputs, outputs, self.g[rows], self.possible[rows])


NO_ROWS = Rows(
    np.empty(0, np.intp), np.empty((0, 0)), np.empty((0, 0)), {}, np.empty(0), np.empty(0, bool)
)


class SolverAndLimits(Protocol):
    """g in its two parts: the solver, which is dear, and the limits on its outputs, which are free.

    Points are standard normal, with at least the coordinates that the level reads. A problem
    without limits has g as its only output, and a system one output for each component.
    """

    def inputs(self, level: int, points: Array) -> Array:
        """(N, D): the physical inputs that the solver reads, constants included, and for a field
        its Karhunen-Loève coordinates."""

    def outputs(self, level: int, points: Array) -> Outputs:
        """The outputs at points of the run's latest wave on this level. Nothing is solved."""

    def margin(self, level: int, points: Array, outputs: Outputs) -> Array:
        """g (N,) if the solver gave these outputs, on the scale on which the run reports g."""

    def scaled_margins(self, level: int, points: Array, outputs: Outputs) -> list[Array]:
        """(N, K) for each leaf of the limits, on the scale of g."""

    def combine(self, level: int, margins: list[Array]) -> Array:
        """g (N,) from the leaves' margins (N, K), by the series and parallel systems they form."""

    def outputs_read(self, level: int, names: Sequence[str]) -> list[list[str]]:
        """For each leaf, those of the outputs with these names that it reads."""

    def field_values(self, level: int, points: Array) -> Array:
        """(N, P): the physical values of the fields that the solver gets."""

    def least_margins(
        self, level: int, points: Array, outputs: Outputs, *, failing: bool = False
    ) -> Array:
        """(N, leaves): the least margin of each leaf of the limits, in its own unit.

        `failing` says that the points are known to fail. Where these outputs fail no limit, the
        leaves that are nearest to failing one are then set to 0.
        """

    def smooth_margins(self, level: int, points: Array, outputs: Outputs) -> list[Array]:
        """(N, K) in their own units for each leaf of the limits, which fails if any of its K do."""

    def cut_sets(self, level: int) -> dict[str, list[tuple[int, ...]]]:
        """For each limit, the sets of leaves that fail it if all of them fail."""

    @property
    def stepped(self) -> list[str]:
        """The inputs whose laws have steps."""

    @property
    def failed_earlier(self) -> bool:
        """Whether the store held failed solves too. `earlier` then says nothing of their region."""

    def earlier(self) -> list[Rows]:
        """For each level, the successful solves that the store held when this run first began."""
