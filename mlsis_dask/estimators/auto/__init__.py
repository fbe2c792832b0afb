"""The default method: explore on cheap levels, freeze a proposal, then estimate from fresh draws.

Start with `control`, which orders the `phases`. The estimator itself is in `cascade`, and every
tuned number in `tuning`.
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from ... import checks
from ...errors import InputError
from ..interface import Estimate, Method, Model, Report
from ..sequential import settle
from .control import run
from .exploration import Context


@dataclass(frozen=True)
class Auto(Method):
    """Multilevel importance sampling that runs until the estimate is as accurate as asked.

    Args:
        cov: The coefficient of variation to reach. The 95% interval is about ± 2 · cov.
        scouts: Widely spread points that look for failure modes which only the finest level has,
            or which g does not slope towards. 0 turns this guard off.
    """

    cov: float = 0.05
    _: KW_ONLY
    scouts: int = 64

    def __post_init__(self) -> None:
        cov = checks.number("cov", self.cov, above=0, below=1)
        if cov < 0.001:
            raise InputError(
                f"cov is {cov:g}, below the limit of 0.001; use repeats for more accuracy"
            )
        settle(self, cov=cov, scouts=checks.whole("scouts", self.scouts, 0, 4096))

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        return run(Context(model, rng, report, self.cov, self.scouts))
