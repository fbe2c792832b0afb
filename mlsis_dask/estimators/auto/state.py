"""The state that `Auto`'s phases pass on, and the causes for which a phase ends."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from ...arrays import Array
from ...sampling.gaussians import Proposal
from ..interface import Estimate
from .calibration import Calibration
from .cascade import CascadeDraws
from .exploration import Exploration
from .training import Learning


class Cause(Enum):
    """Why a phase ended. `control.NEXT` says which phase follows from each."""

    START = auto()
    NO_LEARNED_LEVEL = auto()
    NEW_SOLVES = auto()
    TOO_FEW_SOLVES = auto()
    MORE_TO_LEARN = auto()
    MODEL_IS_GOOD = auto()
    MODEL_IS_POOR = auto()
    MODEL_NEVER_FAILS = auto()
    CONSTANTS_ARE_NEW = auto()
    NO_WEAK_SPOTS = auto()
    MODEL_OFTEN_WRONG = auto()
    FIRST_CHECKS_PASSED = auto()
    MORE_CHECKS_NEEDED = auto()
    CHECKS_PASSED = auto()
    MODEL_MISSES_A_MODE = auto()
    SOLVER_TOO_NOISY = auto()
    LEVELS_COMPARED = auto()
    LEVEL_CHOSEN = auto()
    TOO_MANY_INPUTS = auto()
    FAILURE_REACHED = auto()
    COARSE_LEVEL_NEVER_FAILS = auto()
    NO_FAILURE_FOUND = auto()
    NO_FURTHER_MODES = auto()
    ENDLESS_MODES_ON_COARSE_LEVEL = auto()
    ENDLESS_MODES = auto()
    FITTED_ON_COARSE_LEVEL = auto()
    FITTED_ON_FINEST_LEVEL = auto()
    COARSE_LEVEL_LACKS_A_MODE = auto()
    COARSE_LEVEL_HAS_ALL_MODES = auto()
    LIMIT_STATE_LIES_ELSEWHERE = auto()
    COARSE_LEVEL_TOO_NOISY = auto()
    CASCADE_PLANNED = auto()
    MORE_DRAWS_NEEDED = auto()
    CASCADE_TOO_SLOW = auto()
    PROPOSAL_TOO_POOR = auto()
    NO_PROPOSAL_FITS = auto()
    FAR_BELOW_EXPLORATION = auto()
    BUDGET_SPENT = auto()
    FINISHED = auto()


@dataclass(frozen=True)
class State:
    estimate: Estimate
    """The answer if the run ends now."""
    exploration: Exploration
    cause: Cause = Cause.START
    candidates: tuple[Calibration, ...] = ()
    """The coarse levels that are yet to be tried, in order."""
    start: Proposal | None = None
    """The proposal of the last level that was tried, which may suit the next."""
    unexplained: Array | None = None
    """Scouts that fail on the finest level, but not on a coarse one that was tried."""
    calibrations: tuple[Calibration, ...] = ()
    """Those of the coarse levels that predict the finest near the limit state."""
    moves: int = 0
    """How often this level has been explored again, since the limit state lay elsewhere."""
    draws: CascadeDraws | None = None
    """The draws that the estimate is made from."""
    refitted: bool = False
    """Whether sampling on the finest level has been given up once already."""
    learning: Learning | None = None
    scouted: bool = False
    """Whether scouts have found no failure mode beyond the known ones."""
    warnings: tuple[str, ...] = ()

    def warned(self, warning: str) -> "State":
        return replace(self, warnings=(*self.warnings, warning))
