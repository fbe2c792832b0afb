"""What FORM would give, from the modes that samples show. It is left out where in doubt."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array, Indices
from ...definition.cuts import cut_sets, smooth_margins
from ...definition.split import SplitLevel
from ...errors import InputError
from ...estimators.draws import Draws
from ...estimators.form.wedges import Union, Wedge
from .description import FailureMode
from .scores import Scores

_MOST_DOUBTFUL = 0.05
"""The share of the probability that may lack a plane of its own, in a value with two digits."""


def form_probability(
    modes: Sequence[FailureMode],
    space: Scores | None,
    split: SplitLevel,
    samples: Draws,
    labels: Indices,
) -> dict[str, float]:
    """The probability beyond planes through the modes' points, as an attribute, if there is one.

    In many dimensions, a point that no model of g gave is placed so that its plane agrees with the
    samples. Its value would then flatter FORM.
    """
    distances = [np.linalg.norm(mode.point) for mode in modes]
    if min(distances, default=0) <= 0.1 or (space and space.stepped):
        return {}
    pairs = zip(modes, distances, strict=True)
    wedges = [Wedge(mode.point[None] / beta, np.array([beta])) for mode, beta in pairs]
    sure = [wedge for wedge, mode in zip(wedges, modes, strict=True) if mode.fitted and mode.close]
    if not sure or _share_of_other_margins(split, samples, labels) > _MOST_DOUBTFUL:
        return {}
    probability = Union(wedges).shares().sum()
    if len(sure) < len(wedges) and Union(sure).shares().sum() < (1 - _MOST_DOUBTFUL) * probability:
        return {}
    return {"form_probability": float(f"{probability:.6g}")}


def _share_of_other_margins(split: SplitLevel, samples: Draws, labels: Indices) -> float:
    """The share of the failures that do not fail their mode's main margin, or not by that alone.

    FORM has a plane for each entry of a vector and each part of a system, but a mode has only one.
    """
    if split.gives_g:
        return 0.0
    outputs = samples.outputs
    known = np.isfinite(samples.values)
    for values in outputs.values():
        known &= ~np.isnan(values).all(axis=tuple(range(1, values.ndim)))
    alone = [cut[0] for own in cut_sets(split.limits).values() for cut in own if len(cut) == 1]
    if not (outputs and alone and known.any()):
        return 1.0
    try:
        margins = smooth_margins(
            split, samples.points[known], {name: y[known] for name, y in outputs.items()}
        )
    except InputError:
        return 1.0  # A limit reads an output that was too long to keep.
    labels, weights = labels[known], samples.weights[known]
    in_mode: Array = (labels == np.unique(labels)[:, None]) * weights / weights.sum()
    return 1 - float((in_mode @ np.hstack([margins[k] <= 0 for k in alone])).max(axis=1).sum())
