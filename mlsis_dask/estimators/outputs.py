"""What a method that learns a model may know beyond g: the solver's inputs and raw outputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array, Mask

Outputs = Mapping[str, Array]
"""Each output by name, as (N, K) even where K is 1. A failed solve has NaN throughout."""


@dataclass(frozen=True)
class Rows:
    """Solves of one level."""

    points: Array
    """(N, n), standard normal under today's laws. What the solver does not read is drawn anew."""
    inputs: Array
    """(N, D), as `Solver.inputs` gives them."""
    outputs: Outputs
    possible: Mask
    """(N,): whether today's problem can give these inputs. If not, because a constant or the
    support of a law has changed, `points` holds only the nearest point that it can give."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: np.ndarray) -> "Rows":
        outputs = {name: values[rows] for name, values in self.outputs.items()}
        return Rows(self.points[rows], self.inputs[rows], outputs, self.possible[rows])

    def __add__(self, other: "Rows") -> "Rows":
        if not (len(self) and len(other)):
            return self if len(self) else other
        return Rows(
            np.vstack([self.points, other.points]),
            np.vstack([self.inputs, other.inputs]),
            {name: np.vstack([y, other.outputs[name]]) for name, y in self.outputs.items()},
            np.concatenate([self.possible, other.possible]),
        )


NO_ROWS = Rows(np.empty((0, 0)), np.empty((0, 0)), {}, np.empty(0, dtype=bool))


class Solver(Protocol):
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

    def earlier(self, level: int) -> Rows:
        """The successful solves that the store held when this run first began."""
