"""The cost of a run before it has begun, from the costs measured on the benchmark problems.

With default settings on one level, smooth problems of 2 to 20 inputs took 100 to 220 solves, a
linear one of 100 inputs 240, and a mildly nonlinear one of 150 inputs 560. Those for which the
learned model proved poor took 2,000 to 8,000. The formulas pass near these figures.
"""

from ..forecasts import Forecast

_FEW_INPUTS, _MOST_INPUTS_MEASURED = 20, 150
_MEASURED_COV, _MEASURED_BATCH = 0.05, 8
_FEWEST_WAVES = 3
"""Two to learn and one to check. Each is a whole batch, however few solves are needed."""
_LEARNING_IN_VAIN = 500


def with_learned_level(dim: int, cov: float, scouts: int, batch: int) -> Forecast:
    """Learning grows with the inputs and checking as 1 / cov. About half the scouts are spared."""
    inputs, unused = max(dim - _FEW_INPUTS, 0), max(batch - _MEASURED_BATCH, 0)
    low = 33 + 1.8 * inputs + scouts / 2 + 2 / cov
    high = 70 + 2.2 * inputs + scouts + 3.8 / cov + _FEWEST_WAVES * unused
    basis = "if the solver is smooth enough to be learnt"
    if dim > _MOST_INPUTS_MEASURED:
        basis += f" (extrapolated from {_MOST_INPUTS_MEASURED} inputs)"
    return Forecast(max(low, _FEWEST_WAVES * batch), high, basis, wave=batch)


def without_learned_level(cov: float, scouts: int, *, tried: bool) -> Forecast:
    """Exploring has a least cost, and importance sampling grows as 1 / cov²."""
    draws = (_MEASURED_COV / cov) ** 2
    return Forecast(
        700 + _LEARNING_IN_VAIN * tried + 1.5 * scouts + 700 * draws,
        1800 + 3 * scouts + 6000 * draws,
        "if the learned model proves poor" if tried else "as on most benchmark problems",
    )
