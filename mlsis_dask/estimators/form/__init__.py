"""FORM and SORM: the failure probability from the design points of the finest level alone.

Hasofer and Lind (1974) put a plane through each design point. Breitung (1984) corrects its
probability for the curvatures there. Neither knows its own error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from ... import checks
from ...arrays import Array
from ...errors import InputError
from ..forecasts import Forecast
from ..interface import DesignPoint, Estimate, Method, Model, OutOfBudget, Report, Step, Tangent
from .differences import curvatures
from .margins import Margins
from .modes import Mode, reach, search_elsewhere, search_limits
from .planes import Union, Wedge, uncovered
from .search import FURTHEST, other_starts

_MATERIAL = 0.01
"""A doubt about less than this share of the probability does not spoil an approximation."""
_KINK = 0.3
"""A slope that changes by this share of the gradient within one difference is not smooth."""
_NOISY = 0.05
"""Noise in the curvatures that moves the probability by this share is worth a warning."""
_GRADIENTS = 1, 15
"""The range for one design point: one gradient for a plane, and 12 for the hardest benchmark."""
_OTHER_SOLVES = 3, 30
"""The same for the line searches and the probes."""
_ADVICE = "Auto() does not need a design point, and gives an interval."


@dataclass(frozen=True)
class FORM(Method):
    """The first-order reliability method. It has no error bar: `cov` is infinite.

    Each limit, and each component of a system, gets its own design point. They are in
    ``result.data["modes"]``. The result does not depend on the seed.
    """

    uses_coarse_levels = False
    follows_g = False
    is_random = False
    order: ClassVar[int] = 1

    def forecasts(self, dim: int, costs: Sequence[float]) -> Sequence[Forecast]:
        bends = (self.order - 1) * dim * (dim - 1)
        low, high = (n * dim + more for n, more in zip(_GRADIENTS, _OTHER_SOLVES, strict=True))
        basis = (
            "for each design point; there is one for each limit, and for each entry of a vector "
            "that matters"
        )
        return [Forecast(low + bends, high + bends, basis, wave=max(dim, bends))]

    def run(self, model: Model, rng: np.random.Generator, report: Report) -> Estimate:
        self._check(model)
        try:
            # Margins may be infinite or NaN, which each step checks for in its own way.
            with np.errstate(all="ignore"):
                estimate = _approximate(model, report, self.order)
        except OutOfBudget as error:
            return Estimate(0.0, math.inf, model.finest, str(error))
        report(Step("search", model.finest, probability=estimate.probability))
        return estimate

    def _check(self, model: Model) -> None:
        assert model.solver
        name, dim = type(self).__name__, model.dims[-1]
        if stepped := model.solver.stepped:
            raise InputError(
                f"{name} needs continuous inputs, but the law of {stepped[0]!r} has steps, where "
                "a gradient says nothing. Use Auto()."
            )
        if 2 * dim ** (self.order + 1) > checks.MAX_NUMBERS:
            raise InputError(
                f"{dim:,} random variables are too many for the finite differences of {name}. "
                "Use Auto()."
            )


@dataclass(frozen=True)
class SORM(FORM):
    """FORM with Breitung's correction for curvature. It has no error bar: `cov` is infinite.

    With n random variables, each design point takes about n (n - 1) more solves.
    """

    order = 2


def _approximate(model: Model, report: Report, order: int) -> Estimate:
    assert model.solver
    level, origin = model.finest, np.zeros(model.dims[-1])
    margins = Margins(model, lambda: report(Step("search", level)))
    if np.isnan(margins(origin[None])).all() and np.isnan(margins(other_starts(len(origin)))).all():
        return _given_up(
            model, margins, "no solve succeeded, at the inputs' medians or around them"
        )
    limits = list(model.solver.cut_sets(level))
    titles = [f"the limit {name!r}" for name in limits] if len(limits) > 1 else ["the limit state"]
    searched = search_limits(margins, margins.cuts(), origin)
    modes = [mode for mode in searched if not mode.trouble]
    nearest = min((mode.distance for mode in modes), default=FURTHEST)
    warnings, unknown = [], set()
    for mode in searched:
        if mode.trouble and not _is_outweighed(margins, mode, modes):
            words = f"no design point was found for {titles[mode.cut.limit]}: {mode.trouble}"
            if not modes or _may_matter(margins, mode, reach(nearest, _MATERIAL)):
                return _given_up(model, margins, words)
            warnings.append(f"A part that was not seen to matter is left out, since {words}.")
            unknown.add(mode.cut.limit)

    modes, doubtful = search_elsewhere(margins, modes)
    for limit in sorted(doubtful):
        count = sum(mode.cut.limit == limit for mode in modes)
        warnings.append(
            f"There are signs of several design points: {titles[limit]} fails far from the plane "
            f"through the first. The value rests on the {count} that "
            f"{'were' if count > 1 else 'was'} found, and others may be missing. {_ADVICE}"
        )
    failed = margins.failed()
    if model.stand_in < 0 and len(failed) and np.linalg.norm(failed[0]) < nearest:
        words = "solves that count as failures lie nearer to the medians than any design point"
        return _given_up(model, margins, words)

    if missed := sum(mode.understated for mode in modes):
        warnings.append(
            f"At least {missed} entries of a vector fail far sooner than their slopes say, and got "
            f"no search of their own. The value may be far too low. {_ADVICE}"
        )
    # Equal or lesser entries of a vector add nothing, but would each take a share of their limit.
    modes = [modes[k] for k in uncovered([m.wedge for m in modes], [m.cut.limit for m in modes])]
    wedges = [mode.wedge for mode in modes]
    if order == 2:
        wedges, doubts, trouble = _second_order(margins, modes, titles)
        if trouble:
            return _given_up(model, margins, trouble)
        warnings += doubts
    parts = Union(wedges).shares()
    if not (probability := float(parts.sum())) > 0:
        return _given_up(model, margins, "the planes enclose too little probability to compute")
    by_limit = []
    for limit in range(len(limits)):
        own = [wedge for mode, wedge in zip(modes, wedges, strict=True) if mode.cut.limit == limit]
        by_limit.append(math.nan if limit in unknown else float(Union(own).shares().sum()))
    return Estimate(
        min(probability, 1.0),
        math.inf,
        level,
        warnings=(*dict.fromkeys(warnings), *_doubts(modes, parts / probability)),
        design_points=_design_points(modes, parts / probability),
        by_limit=tuple(by_limit),
    )


def _is_outweighed(margins: Margins, mode: Mode, found: Sequence[Mode]) -> bool:
    """Whether another sign or entry of the same margin has a design point, and a far likelier one.

    One sign of a magnitude often cannot be reached at all, which says nothing against the other.
    """
    own = [other.distance for other in found if other.cut.group == mode.cut.group]
    return bool(own) and not _may_matter(margins, mode, reach(min(own), _MATERIAL))


def _may_matter(margins: Margins, mode: Mode, radius: float) -> bool:
    """Whether a cut without a design point failed within `radius`, or seemed about to."""
    points, values = margins.seen()
    fails = (values[:, list(mode.cut.columns)] <= 0).all(axis=1)
    if mode.at is None:
        return bool(fails.any())
    return mode.distance < radius or bool((np.linalg.norm(points[fails], axis=1) < radius).any())


def _given_up(model: Model, margins: Margins, reason: str) -> Estimate:
    """Failed solves that may be to blame end the run, unless the user has said how they count."""
    if len(failed := margins.failed()) and math.isnan(model.stand_in):
        raise model.failure(model.finest, failed[0])
    return Estimate(0.0, math.inf, model.finest, f"{reason}. {_ADVICE.rstrip('.')}")


def _second_order(
    margins: Margins, modes: Sequence[Mode], titles: Sequence[str]
) -> tuple[list[Wedge], list[str], str]:
    """Planes with the probabilities that Breitung's formula gives; warnings; why there are none."""
    wedges, warnings = [mode.wedge for mode in modes], []
    if any(len(mode.cut.columns) > 1 for mode in modes):
        warnings.append("The components of a parallel system are taken as planes, as in FORM.")
    own = {k: m.at for k, m in enumerate(modes) if m.at and m.searched and len(m.cut.columns) == 1}
    found = margins.run([curvatures(at, modes[k].cut.columns[0]) for k, at in own.items()])
    nearest = min(mode.distance for mode in modes)
    for k, (kappa, noise) in zip(own, found, strict=True):
        beta, title = modes[k].distance, titles[modes[k].cut.limit]
        if abs(beta) * noise / 2 > _NOISY and beta < reach(nearest, _MATERIAL):
            warnings.append(
                f"The curvatures of {title} change with the step that measures them, so the "
                f"solver's noise or rounding spoils SORM's correction. {_ADVICE}"
            )
        # With a failing origin, the formula is for the safe domain.
        smaller = log_ndtr(-abs(beta)) - np.log1p(beta * kappa).sum() / 2
        if smaller < 0:
            distance = -float(ndtri_exp(smaller)) * (1 if beta >= 0 else -1)
            wedges[k] = replace(wedges[k], distances=np.array([distance]))
            if (beta * kappa).min(initial=0) < -0.75 and beta < reach(nearest, _MATERIAL):
                warnings.append(
                    f"At its design point, {title} bends almost as much as the sphere through it. "
                    f"Breitung's formula then gives far too much. {_ADVICE}"
                )
            continue
        trouble = (
            f"Breitung's formula has no value for {title}, which bends too much around the origin"
        )
        if np.isnan(kappa).any():
            trouble = f"{title} has no value or no slope near its design point, so no curvatures"
        if beta < reach(nearest, _MATERIAL):
            return wedges, warnings, trouble
        warnings.append(f"An unlikely design point is taken as in FORM: {trouble}.")
    return wedges, warnings, ""


def _doubts(modes: Sequence[Mode], shares: Array) -> list[str]:
    warnings = []
    if min(mode.distance for mode in modes) < 0:
        warnings.append(
            "The model fails at the inputs' medians, so the design point is the nearest safe point "
            f"and the probability can be far off. Check the sign of g. {_ADVICE}"
        )
    kinked = [
        m.searched and m.at is not None and m.at.bends[list(m.cut.columns)].max() > _KINK
        for m in modes
    ]
    if shares @ kinked > _MATERIAL:
        warnings.append(
            "The limit state has a kink or much noise at a design point, so a plane may stand for "
            "it poorly. State a least or greatest of several margins with series or parallel. "
            + _ADVICE
        )
    if (guessed := shares @ [not (mode.searched or mode.exact) for mode in modes]) > _MATERIAL:
        warnings.append(
            f"{guessed:.0%} of the probability is from entries of a vector that got no search of "
            f"their own, and were linearised at the design points of others. {_ADVICE}"
        )
    return warnings


def _design_points(modes: Sequence[Mode], shares: Array) -> tuple[DesignPoint, ...]:
    """Their planes' influences are FORM's: how the curvatures would change is not known."""
    union = Union([mode.wedge for mode in modes])
    density = np.exp(-(ndtri(min(union.shares().sum(), 1.0)) ** 2) / 2) / math.sqrt(2 * math.pi)
    points = [
        DesignPoint(
            mode.wedge.point,
            float(share),
            mode.cut.limit,
            tuple(map(Tangent, mode.wedge.normals, (-slopes / density).tolist())),
        )
        for mode, share, slopes in zip(modes, shares, union.slopes(), strict=True)
    ]
    return tuple(sorted(points, key=lambda point: (-point.share, float(point.u @ point.u))))
