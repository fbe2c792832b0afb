"""All that a method sees of the world, and all that it hands back.

A method gets a `Model` to evaluate, a random generator and a place to report steps. Whether a
value came from a cache, this process or a cluster is hidden from it, so none of that can change
an estimate.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..errors import SolveError
from .draws import Draws
from .forecasts import Forecast
from .solver_and_limits import SolverAndLimits

Request = tuple[int, Array]
"""A level, counted from 0 at the coarsest, and standard normal points (N, n)."""
Solve = Callable[[Sequence[Request]], list[Array]]
"""Gives one array of values (N,) for each request."""


class OutOfBudget(Exception):
    """The wave that was asked for would pass `max_cost`. None of it was solved or counted."""


class Unmeasurable(Exception):
    """A check after a run cannot measure its effect. The message says why, as a clause."""


@dataclass
class Model:
    """The hierarchy of limit states, with the count of what has been spent on it."""

    solve: Solve
    """Its values may be infinite but never NaN."""
    dims: Sequence[int]
    """Leading coordinates that each level reads; never falling."""
    costs: Sequence[float]
    """Cost of one solve on each level, with the finest at 1."""
    max_cost: float = math.inf
    solve_tolerantly: Solve | None = None
    """Like `solve`, but a failed solve gives NaN. Not needed where no solve can fail."""
    failure: Callable[[int, Array], SolveError] = lambda level, _: SolveError(
        f"a solve failed on level {level}"
    )
    """The error to raise for a level and a point (n,), if its failed tolerant solve matters."""
    stand_in: float = math.nan
    """The value of g that `on_failure` gives a failed solve, or NaN if that ends the run."""
    solver: SolverAndLimits | None = None
    """The solver's inputs and outputs, for a method that learns a model of them."""
    evaluations: list[int] = field(init=False)

    def __post_init__(self) -> None:
        self.evaluations = [0] * len(self.dims)

    @property
    def finest(self) -> int:
        return len(self.dims) - 1

    @property
    def cost(self) -> float:
        return math.fsum(n * c for n, c in zip(self.evaluations, self.costs, strict=True))

    @property
    def remaining(self) -> float:
        return self.max_cost - self.cost

    def evaluate(self, level: int, points: Array, *, tolerant: bool = False) -> Array:
        """Values (N,) at points (N, n). Coordinates that the level does not read are dropped."""
        return self.wave([(level, points)], tolerant=tolerant)[0]

    def wave(self, requests: Sequence[Request], *, tolerant: bool = False) -> list[Array]:
        """Evaluate several levels at once, so that a cluster works on them side by side.

        `tolerant` is for points that the estimate does not rest on. A solve that fails then gives
        NaN whatever `on_failure` is. It counts in `failed`, but not in `failed_share`.
        """
        price = math.fsum(len(points) * self.costs[level] for level, points in requests)
        if self.cost + price > self.max_cost * (1 + 1e-12):
            raise OutOfBudget(
                f"max_cost = {self.max_cost:g} was reached: {self.cost:g} is spent, "
                f"and the next solves would cost {price:g}"
            )
        wanted = [(level, u[:, : self.dims[level]]) for level, u in requests if len(u)]
        solve = (tolerant and self.solve_tolerantly) or self.solve
        values = iter(solve(wanted) if wanted else ())
        for level, points in wanted:
            self.evaluations[level] += len(points)
        return [next(values) if len(points) else np.empty(0) for _, points in requests]


@dataclass(frozen=True)
class Step:
    """What happened in one step. A field that does not apply is NaN."""

    kind: str
    """One of temper, probe, bridge, subset, learn, explore, check, sample and search."""
    level: int
    """The level that the step was on, counted from 0 at the coarsest."""
    sigma: float = math.nan
    """The temperature σ."""
    bridge: float = math.nan
    """The bridging exponent β."""
    threshold: float = math.nan
    """The value of g that bounds the step's subset."""
    acceptance: float = math.nan
    """The share of their candidates that the Markov chains accepted."""
    weight_cov: float = math.nan
    """The coefficient of variation of the step's weights."""
    probability: float = math.nan
    """The running estimate of the failure probability on this level."""
    cov: float = math.nan
    """The coefficient of variation of that estimate."""
    expected_cost: float = math.nan
    """What the whole run is now expected to cost."""


Report = Callable[[Step], None]


@dataclass(frozen=True)
class Tangent:
    """The plane that stands for a margin at a design point."""

    normal: Array
    """(dim,), a unit vector towards failure."""
    influence: float
    """The derivative of the whole problem's reliability index by the plane's distance."""


@dataclass(frozen=True)
class DesignPoint:
    u: Array
    """(dim,), the point of a limit state that is nearest to the origin."""
    share: float
    limit: int
    """The place of its limit among the problem's."""
    planes: tuple[Tangent, ...]
    """Several where the components of a parallel system meet."""


@dataclass(frozen=True)
class Curve:
    """Probabilities (K,) with their coefficients of variation (K,), against `at` (K,)."""

    at: Array
    probability: Array
    cov: Array


class Ending(StrEnum):
    """Why a run ended. Code decides by this, and never by the words of a reason."""

    FINISHED = "finished"
    """The method came to its own end, with an answer or with a reason against giving one."""
    BUDGET_SPENT = "budget spent"
    NO_PROGRESS = "no progress"
    """The method found no way to failure, or none to the accuracy that was asked for."""
    SOLVER_UNUSABLE = "solver unusable"
    """Its values are too noisy, or hardly any solve succeeded."""


@dataclass(frozen=True)
class Estimate:
    """A method's answer."""

    probability: float
    """0 where a run ended before it saw a failure."""
    cov: float
    """Infinite where nothing can be said of the error; the interval is then [0, 1]."""
    level: int
    """The level that `probability` is for."""
    reason: str = ""
    """Why the run did not converge; empty if it did."""
    warnings: tuple[str, ...] = ()
    dof: float = math.inf
    """Degrees of freedom behind `cov`, for Student's t in the interval."""
    binomial: tuple[int, int] | None = None
    """Failures and trials of crude Monte Carlo, whose interval is exact."""
    draws: Draws | None = None
    """With all of the problem's inputs, even where the run ended on a coarse level."""
    design_points: tuple[DesignPoint, ...] = ()
    """What FORM and SORM have in place of draws, by falling share."""
    by_limit: tuple[float, ...] = ()
    """Their probability of each limit, NaN where they found none."""
    hohenbichler: float | None = None
    """SORM's probability by the formula of Hohenbichler and Rackwitz; NaN where that has none."""
    by_level: Curve | None = None
    """P(g ≤ 0) on the levels where the run learnt it."""
    by_threshold: Curve | None = None
    """P(g ≤ t) against rising t, over the range that the samples support."""
    spent: Mapping[str, float] = field(default_factory=dict)
    """The run's cost by what it was for, such as learning, scouting and checking."""
    learned_errors: tuple[int, int] | None = None
    """How many of the checks a learned model had the wrong verdict for, and their number."""
    ending: Ending = Ending.FINISHED

    @property
    def converged(self) -> bool:
        return not self.reason


class Method(ABC):
    """An estimator. Subclasses are frozen dataclasses whose fields are its settings."""

    uses_coarse_levels: ClassVar[bool] = True
    """If not, the coarse levels are neither timed nor looked up in a store."""
    revisits_points: ClassVar[bool] = True
    """Whether a run may ask for a point twice, so that remembering its values pays."""
    follows_g: ClassVar[bool] = True
    """Whether the size of g steers it, and not just its sign, so that margins must be scaled."""
    is_random: ClassVar[bool] = True
    """If not, repeats would only pay for the same solves again."""
    approximation: ClassVar[str] = ""
    """What stands for the limit state, such as "planes", in a method that has no error bar."""
    compares_with_form: ClassVar[bool] = False
    """Whether its result also says what FORM would give."""
    revision: ClassVar[int] = 0
    """Raised when a method that learns chooses other points than the last release did. The same
    call then learns from that release's solves, since it could not replay them."""
    is_check: ClassVar[bool] = False
    """Whether it only checks another run, on a problem that the user did not state."""

    @property
    def learns_from_earlier_rows(self) -> bool:
        """Whether it reads stored solves. Its random stream then depends on their count."""
        return False

    def forecasts(self, dim: int, costs: Sequence[float]) -> Sequence[Forecast]:
        """What a run may cost, the usual case first. `costs` are as in `Model`."""
        return ()

    @abstractmethod
    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        """Estimate P(g ≤ 0). Always ends, and turns `OutOfBudget` into a `reason`."""
