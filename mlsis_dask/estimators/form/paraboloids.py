"""SORM's corrections of the planes for the curvatures κ at their design points.

Both multiply a plane's probability Φ(−β) by Π (1 + c κ)^(−1/2). Breitung (1984) has c = β.
Hohenbichler and Rackwitz (1988) have c = φ(β) / Φ(−β), which is a little more, and tends to β.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from ...arrays import Array
from .candidates import MATERIAL, Candidate
from .gradients import curvatures
from .margins import Margins
from .wedges import Wedge, reach

_NOISY = 0.05
"""Noise in the curvatures that moves the probability by this share is worth a warning."""
_LIKE_A_SPHERE = -0.75
"""A value of β κ that doubles Breitung's probability. At −1 his formula has a pole."""


@dataclass
class Corrected:
    """For each mode, a plane that has the probability which a formula gives."""

    breitung: list[Wedge]
    hohenbichler: list[Wedge] | None
    """None if that formula has no value at a design point that matters."""
    doubts: list[str] = field(default_factory=list)
    """Reasons to prefer a method that samples."""
    notes: list[str] = field(default_factory=list)
    trouble: str = ""
    """Why Breitung's formula gives no probability, as a clause."""


def corrected(margins: Margins, modes: Sequence[Candidate], titles: Sequence[str]) -> Corrected:
    """Measure the curvatures once, and apply both formulas. `titles` name the limits."""
    planes = Corrected([mode.wedge for mode in modes], [mode.wedge for mode in modes])
    if any(len(mode.cut.columns) > 1 for mode in modes):
        planes.notes.append("The components of a parallel system are taken as planes, as in FORM.")
    own = {k: m.at for k, m in enumerate(modes) if m.at and m.searched and len(m.cut.columns) == 1}
    found = margins.run([curvatures(at, modes[k].cut.columns[0]) for k, at in own.items()])
    radius = reach(min(mode.distance for mode in modes), MATERIAL)
    for k, (kappa, noise) in zip(own, found, strict=True):
        plane, title = modes[k].wedge, titles[modes[k].cut.limit]
        beta = plane.distance
        matters = beta < radius
        if matters and abs(beta) * noise / 2 > _NOISY:
            planes.doubts.append(
                f"The curvatures of {title} change with the step that measures them, so the "
                "solver's noise or rounding spoils SORM's correction."
            )
        if not (moved := _moved(plane, beta * kappa)):
            trouble = _why_no_value(title, kappa)
            if matters:
                return replace(planes, trouble=trouble)
            planes.notes.append(f"An unlikely design point is taken as in FORM: {trouble}.")
            continue
        planes.breitung[k] = moved
        if matters and (beta * kappa).min(initial=0) < _LIKE_A_SPHERE:
            planes.doubts.append(
                f"At its design point, {title} bends almost as much as the sphere through it. "
                "Breitung's formula then gives far too much."
            )
        hazard = math.sqrt(2 / math.pi) / erfcx(abs(beta) / math.sqrt(2))
        moved = _moved(plane, (hazard if beta >= 0 else -hazard) * kappa)
        if moved and planes.hohenbichler:
            planes.hohenbichler[k] = moved
        elif matters:
            planes.hohenbichler = None
    return planes


def _moved(plane: Wedge, bends: Array) -> Wedge | None:
    """The plane whose probability is corrected for `bends`, which are c κ; None if it has none.

    With a failing origin, the formulas are for the safe domain.
    """
    smaller = log_ndtr(-abs(plane.distance)) - np.log1p(bends).sum() / 2
    if not smaller < 0:
        return None
    distance = -float(ndtri_exp(smaller))
    return replace(plane, distances=np.array([distance if plane.distance >= 0 else -distance]))


def _why_no_value(title: str, kappa: Array) -> str:
    if np.isnan(kappa).any():
        return f"{title} has no value or no slope near its design point, so no curvatures"
    return f"Breitung's formula has no value for {title}, which bends too much around the origin"
