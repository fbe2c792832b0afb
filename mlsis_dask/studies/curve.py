"""What a few noisy runs say of the curve of β, and of where it meets a target.

A position runs from 0 at the lower bound to 1 at the upper. β is the reliability index less the
target, so the curve is wanted where it is 0. That index is far more nearly straight in a load or a
dimension than the probability is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq
from scipy.special import ndtri

Z95 = float(ndtri(0.975))
SURE = 3.5
"""Standard errors that decide a side or an order. Chance passes them once in 4,000 times."""
NEAR = 0.3
"""Within this much of the target, a straight line through a run leads to it."""
_SLOPE_ERROR = 0.2
"""How wrong that line's slope may be, which makes a run count the less the further off it is."""


@dataclass(frozen=True)
class Trial:
    position: float
    beta: float
    """Infinite where the probability is 0 or 1, and +∞ for a run that is blank."""
    low: float
    high: float
    """The 95% interval of `beta`."""
    rough: bool = False
    """Whether the run was cheaper than the user's method, and cannot be the answer."""
    converged: bool = True

    @property
    def error(self) -> float:
        return (self.high - self.low) / (2 * Z95)

    @property
    def measured(self) -> bool:
        return math.isfinite(self.beta) and math.isfinite(self.error)

    @property
    def holds_target(self) -> bool:
        return self.low <= 0 <= self.high

    @property
    def blank(self) -> bool:
        """It does not even show a side. Most likely, failure was too rare for it to find."""
        return not self.measured and self.holds_target

    @property
    def distance(self) -> tuple[bool, float]:
        """Sorts runs by how close they are to the target."""
        return self.blank, abs(self.beta)

    @property
    def near(self) -> bool:
        return self.measured and abs(self.beta) < max(NEAR, SURE * self.error)

    @property
    def decided(self) -> bool:
        return not self.measured or abs(self.beta) > SURE * self.error

    def exceeds(self, other: "Trial") -> bool:
        """Whether its β is surely the higher."""
        if self.measured and other.measured:
            return self.beta - other.beta > SURE * math.hypot(self.error, other.error)
        return self.low > other.high

    def differs(self, other: "Trial") -> bool:
        return self.exceeds(other) or other.exceeds(self)


Trials = Sequence[Trial]
"""By rising position."""


def crossings(trials: Trials) -> list[tuple[Trial, Trial]]:
    """The pairs of runs between which the curve passes the target."""
    decided = [trial for trial in trials if trial.decided]
    return [(a, b) for a, b in pairwise(decided) if (a.beta > 0) != (b.beta > 0)]


def turn(trials: Trials) -> tuple[Trial, Trial, Trial] | None:
    """Three runs that no monotone curve passes through, with as few doubts as may be."""
    turns = [
        (a, b, c)
        for a, b, c in combinations(trials, 3)
        if (b.exceeds(a) and b.exceeds(c)) or (a.exceeds(b) and c.exceeds(b))
    ]
    return min(turns, key=lambda three: len(doubtful(*three)), default=None)


def doubtful(a: Trial, b: Trial, c: Trial) -> list[Trial]:
    """The runs of a turn that could have made it, by missing a failure mode."""
    return [trial for trial in ([b] if b.exceeds(a) else [a, c]) if trial.rough]


def slope_at(centre: Trial, trials: Trials) -> float:
    """From the chords to the nearest run on each side that differs from it. NaN if none does."""
    others = [trial for trial in trials if trial.measured and trial.differs(centre)]
    below = [trial for trial in others if trial.position < centre.position][-1:]
    above = [trial for trial in others if trial.position > centre.position][:1]
    steps = np.array([trial.position - centre.position for trial in below + above])
    slopes = np.array([trial.beta - centre.beta for trial in below + above]) / steps
    if not len(steps):
        return math.nan
    if np.ptp(np.sign(slopes)):
        return float(slopes[abs(steps).argmin()])
    # These weights give the slope of the parabola through the three.
    return float(np.average(slopes, weights=1 / abs(steps)))


def extrapolated(start: Trials, trials: Trials) -> float:
    """Where straight lines through the runs `start` meet the target, on average. May be NaN."""
    slope = slope_at(min(start, key=lambda trial: abs(trial.beta)), trials)
    weights = [1 / (trial.error**2 + (_SLOPE_ERROR * trial.beta) ** 2) for trial in start]
    return float(np.average([t.position - t.beta / slope for t in start], weights=weights))


def interpolated(a: Trial, b: Trial, trials: Trials) -> float:
    """Where a smooth curve through the runs meets the target, between two measured ones."""
    points = [(t.position, t.beta) for t in trials if t.measured and t.decided]
    return float(brentq(PchipInterpolator(*zip(*points, strict=True)), a.position, b.position))


def chord_interval(centre: Trial, flank: Trial, z: float) -> tuple[float, float]:
    """Where the line through two runs is within z standard errors of the target (Fieller)."""
    rise, own, other = flank.beta - centre.beta, (z * centre.error) ** 2, (z * flank.error) ** 2
    # At the share t of the way, (β + t · rise)² ≤ (1 − t)² · own + t² · other.
    a, b, c = rise**2 - own - other, centre.beta * rise + own, centre.beta**2 - own
    if a <= 0:
        return -math.inf, math.inf
    root, way = math.sqrt(max(b * b - a * c, 0.0)), flank.position - centre.position
    low, high = sorted(centre.position + way * (sign * root - b) / a for sign in (-1, 1))
    return low, high


@dataclass(frozen=True)
class Root:
    """A run that meets the target, and what shows how far off the exact position may be."""

    centre: Trial
    flanks: tuple[Trial, ...]
    """The slope at the centre lies between those of the chords to these, if the curve bends one
    way. So the union of the chords' intervals allows for the bend."""
    reach: tuple[float, ...]
    """Positions that the runs cannot rule out."""

    def interval(self, level: float) -> tuple[float, float]:
        z = float(ndtri((1 + level) / 2))
        ends = [end for flank in self.flanks for end in chord_interval(self.centre, flank, z)]
        ends += [self.centre.position, *self.reach]
        return max(min(ends), 0.0), min(max(ends), 1.0)
