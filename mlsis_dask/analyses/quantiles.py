"""The table of the inputs' quantiles, from which a stored result gives partial factors."""

import numpy as np

from ..arrays import Array
from ..definition.problem import Problem
from ..inputs.inverse import preimage
from ..inputs.kinds import has_steps
from ..inputs.marginals import ClosedForm, Marginal
from ..results.groups import Group, group, text_array
from ..results.partial_factors import EDGE
from .section import Analysis, FinishedRuns, Found

_SCORES = np.linspace(-6.25, 6.25, 251)
"""Between these normal scores, cubic interpolation is good to about six digits."""
_FINE_SCORES = np.linspace(-6.25, 6.25, 2501)
"""These meet every step that has a probability of 0.2% or more."""


def find(runs: FinishedRuns) -> Found:
    return Found(datasets=lambda: {"quantiles": _table(runs.problem)})


def _table(problem: Problem) -> Group:
    """Each distinct law's values at some normal scores. Fields and conditional inputs have none."""
    joint = problem._inputs.joint
    laws: dict[str, Marginal] = dict.fromkeys(problem.coordinates, ClosedForm("norm", (), 0.0, 1.0))
    if joint is not None:
        fixed = {name: ClosedForm("norm", (), x, 0.0) for name, x in joint.constants.items()}
        laws = joint.marginals | fixed
    own = [laws.get(name) for name in problem.coordinates]
    numbers = {law: k for k, law in enumerate(dict.fromkeys(filter(None, own)))}
    scores = [_knots(law) for law in numbers]
    values = [law.physical(z) for law, z in zip(numbers, scores, strict=True)]
    return group(
        input=("input", text_array(problem.coordinates)),
        law=("input", np.array([numbers[law] if law else -1 for law in own])),
        knots=("table", np.array([len(z) for z in scores], dtype=np.int64)),
        score=("knot", np.concatenate([[], *scores])),
        value=("knot", np.concatenate([[], *values])),
    )


def _knots(law: Marginal) -> Array:
    if not has_steps(law):
        is_straight = isinstance(law, ClosedForm) and law.family == "norm"
        return _SCORES[[0, -1]] if is_straight else _SCORES
    low, high, _ = preimage(law, np.unique(law.physical(_FINE_SCORES)), stepped=True)
    knots = np.concatenate([_SCORES, low - EDGE, low + EDGE, high - EDGE, high + EDGE])
    return np.unique(knots.clip(_SCORES[0], _SCORES[-1]).round(12))


ANALYSIS = Analysis(find)
