"""The default method: one loop, in which every wave of solves both checks a model and teaches it.

Start with `loop`. The estimator itself is in `waves` and `combining`.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from ... import checks
from ...errors import InputError
from ..forecasts import Forecast
from ..interface import Estimate, Method, Model, Report
from ..sequential import settle
from .context import Context
from .forecast import with_learned_model, without_learned_model
from .loop import AutoRun


@dataclass(frozen=True)
class Auto(Method):
    """Multilevel importance sampling that runs until the estimate is as accurate as asked.

    Args:
        cov: The coefficient of variation to reach. The 95% interval is about ± 2 · cov.
        scouts: Widely spread points that look for failure modes which only the finest level has,
            or which g does not slope towards. 0 turns this guard off.
        surrogate: Whether to learn a model of the solver, from new solves and from those in the
            store. True solves always check and correct it. False uses neither it nor those solves.
        batch: Waves of solves are multiples of this. Set it to the number of workers.
    """

    compares_with_form = True
    revision = 1

    cov: float = 0.05
    _: KW_ONLY
    scouts: int = 64
    surrogate: bool = True
    batch: int = 8

    def __post_init__(self) -> None:
        cov = checks.number("cov", self.cov, above=0, below=1)
        if cov < 0.001:
            raise InputError(
                f"cov is {cov:g}, below the limit of 0.001; use repeats for more accuracy"
            )
        if not isinstance(self.surrogate, bool):
            raise InputError(f"surrogate must be True or False, not {self.surrogate!r}")
        scouts = checks.whole("scouts", self.scouts, 0, 4096)
        settle(self, cov=cov, scouts=scouts, batch=checks.whole("batch", self.batch, 1, 4096))

    @property
    def learns_from_earlier_rows(self) -> bool:
        return self.surrogate

    def forecasts(self, dim: int, costs: Sequence[float]) -> Sequence[Forecast]:
        cases = [without_learned_model(self.cov, self.scouts, tried=self.surrogate)]
        if self.surrogate:
            cases.insert(0, with_learned_model(dim, self.cov, self.scouts, self.batch))
        levels = "; good coarse levels lower this" if len(costs) > 1 else ""
        return [replace(case, basis=case.basis + levels) for case in cases]

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        context = Context(model, rng, report, self.cov, self.scouts, self.surrogate, self.batch)
        return AutoRun(context).complete()
