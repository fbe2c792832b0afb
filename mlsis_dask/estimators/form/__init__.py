"""FORM and SORM: the failure probability from the design points of the finest level alone.

Hasofer and Lind (1974) put a plane through each design point. Breitung (1984) corrects its
probability for the curvatures there. Neither knows its own error.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from ... import checks
from ...arrays import Array
from ...errors import InputError
from ..forecasts import Forecast
from ..interface import (
    DesignPoint,
    Ending,
    Estimate,
    Method,
    Model,
    OutOfBudget,
    Report,
    Step,
    Tangent,
)
from .candidates import (
    MATERIAL,
    Candidate,
    is_outweighed,
    may_matter,
    search_elsewhere,
    search_limits,
)
from .gradients import is_bent
from .margins import Margins
from .nearest_point import FURTHEST, other_starts
from .paraboloids import corrected
from .wedges import Union, uncovered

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
    approximation: ClassVar[str] = "planes"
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
            return Estimate(0.0, math.inf, model.finest, str(error), ending=Ending.BUDGET_SPENT)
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

    With n random variables, each design point takes about n (n - 1) more solves. The value of
    Hohenbichler's formula takes none, and is ``result.to_dict()["hohenbichler_probability"]``.
    """

    approximation = "paraboloids"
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
        if mode.trouble and not is_outweighed(margins, mode, modes):
            words = f"no design point was found for {titles[mode.cut.limit]}: {mode.trouble}"
            words += _one_sided(margins, mode)
            if not modes or may_matter(margins, mode, nearest):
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
    wedges, hohenbichler = [mode.wedge for mode in modes], None
    if order == 2:
        planes = corrected(margins, modes, titles)
        if planes.trouble:
            return _given_up(model, margins, planes.trouble)
        warnings += [*planes.notes, *(f"{doubt} {_ADVICE}" for doubt in planes.doubts)]
        wedges, hohenbichler = planes.breitung, math.nan
        if planes.hohenbichler:
            hohenbichler = min(float(Union(planes.hohenbichler).shares().sum()), 1.0)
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
        hohenbichler=hohenbichler,
    )


def _given_up(model: Model, margins: Margins, reason: str) -> Estimate:
    """Failed solves that may be to blame end the run, unless the user has said how they count."""
    if len(failed := margins.failed()) and math.isnan(model.stand_in):
        raise model.failure(model.finest, failed[0])
    if len(failed):
        reason += f". Of its {model.evaluations[-1]:,} solves, {len(failed):,} failed"
    reason += f". {_ADVICE.rstrip('.')}"
    return Estimate(0.0, math.inf, model.finest, reason, ending=Ending.NO_PROGRESS)


def _one_sided(margins: Margins, mode: Candidate) -> str:
    """A clause on the solves, if all lay on one side of the mode's limit state."""
    values = margins.seen()[1][:, list(mode.cut.columns)].max(axis=1)
    if not (values <= 0).any():
        return ", and no solve was on its failing side"
    return "" if (values > 0).any() else ", and no solve was on its safe side"


def _doubts(modes: Sequence[Candidate], shares: Array) -> list[str]:
    warnings = []
    if min(mode.distance for mode in modes) < 0:
        warnings.append(
            "The model fails at the inputs' medians, so the design point is the nearest safe point "
            f"and the probability can be far off. Check the sign of g. {_ADVICE}"
        )
    bent = [m.searched and m.at is not None and is_bent(m.at, m.cut.columns) for m in modes]
    if shares @ bent > MATERIAL:
        warnings.append(
            "The slope of g changes sharply at a design point, so a plane may stand for it poorly. "
            "If that is a kink of a least or greatest margin, state it with series or parallel. "
            + _ADVICE
        )
    if (guessed := shares @ [not (mode.searched or mode.exact) for mode in modes]) > MATERIAL:
        warnings.append(
            f"{guessed:.0%} of the probability is from entries of a vector that got no search of "
            f"their own, and were linearised at the design points of others. {_ADVICE}"
        )
    return warnings


def _design_points(modes: Sequence[Candidate], shares: Array) -> tuple[DesignPoint, ...]:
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
