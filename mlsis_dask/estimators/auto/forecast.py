"""The cost of a run before it has begun, from the costs measured on the benchmark problems.

With default settings on one level, smooth problems of 2 to 20 inputs took 100 to 220 solves, a
linear one of 100 inputs 240, and a mildly nonlinear one of 150 inputs 560. Those for which the
learned model proved poor took 2,000 to 8,000. The formulas pass near these figures.
"""

from ..forecasts import Forecast
from .cascade import Cascade
from .context import Context

_FEW_INPUTS, _MOST_INPUTS_MEASURED = 20, 150
_MEASURED_COV, _MEASURED_BATCH = 0.05, 8
_FEWEST_WAVES = 3
"""Two to learn and one to check. Each is a whole batch, however few solves are needed."""
_LEARNING_IN_VAIN = 500


def with_learned_model(dim: int, cov: float, scouts: int, batch: int) -> Forecast:
    """Learning grows with the inputs and checking as 1 / cov. About half the scouts are spared."""
    inputs, unused = max(dim - _FEW_INPUTS, 0), max(batch - _MEASURED_BATCH, 0)
    low = 33 + 1.8 * inputs + scouts / 2 + 2 / cov
    high = 70 + 2.2 * inputs + scouts + 3.8 / cov + _FEWEST_WAVES * unused
    basis = "if the solver is smooth enough to be learnt"
    if dim > _MOST_INPUTS_MEASURED:
        basis += f" (extrapolated from {_MOST_INPUTS_MEASURED} inputs)"
    return Forecast(max(low, _FEWEST_WAVES * batch), high, basis, wave=batch)


def without_learned_model(cov: float, scouts: int, *, tried: bool) -> Forecast:
    """Exploring has a least cost, and importance sampling grows as 1 / cov²."""
    draws = (_MEASURED_COV / cov) ** 2
    return Forecast(
        500 + _LEARNING_IN_VAIN * tried + 1.5 * scouts + 700 * draws,
        1800 + 3 * scouts + 6000 * draws,
        "if the learned model proves poor" if tried else "as on most benchmark problems",
    )


def usual_cost(context: Context) -> float:
    """The upper end of the forecast for these settings, and no less than for the default ones."""
    cov, scouts = min(context.cov, _MEASURED_COV), max(context.scouts, 64)
    if context.surrogate:
        return with_learned_model(context.model.dims[-1], cov, scouts, context.batch).high
    return without_learned_model(cov, scouts, tried=False).high


def advice(context: Context, cascade: Cascade, cost: float) -> str:
    """Why a run that costs about this much is dear, and what would help."""
    learned, remedies = cascade.learned, []
    cause = "The failure domain is hard to cover with draws."
    if context.surrogate:
        cause = "No learned model fits the solver closely near the limit state."
    if learned and learned.parts:
        cause = "The solver's values have kinks, jumps or gaps near the limit state."
    if context.surrogate and (learned is None or learned.values.entries == 1):
        remedies.append("several smooth outputs with a limit on each, if g is their minimum")
    remedies.append(f"a lower accuracy than cov={context.cov:g}")
    if not context.model.finest:
        remedies.append("a coarser level of the solver")
    return (
        f"This run is dear: about {float(f'{cost:.2g}'):,.0f} solves, where up to "
        f"{float(f'{usual_cost(context):.2g}'):,.0f} are usual. {cause} What would help: "
        f"{'; '.join(remedies)}."
    )
