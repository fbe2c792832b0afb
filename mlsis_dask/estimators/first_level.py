"""A first look at the whole hierarchy, to skip coarse levels that would mislead.

The multilevel methods compare each level only with the next. That is safe if the levels converge,
since no later change is then larger. If two coarse levels agree with each other but not with a
finer one, the particles have left for the wrong place before anything is noticed.
"""

import numpy as np

from .interface import Step
from .sequential import Run

_POINTS = 24  # They show, nine times in ten, a difference that a tenth of the inputs have.
_LARGER = 3.0  # A later change must be this many times larger, since 24 points are noisy.
_NEGLIGIBLE = 0.02  # Of the spread of g. So small a change misleads no run.
_FAR_SAFER = 100.0  # Times the largest |g|: a penalty value, not an error of the mesh.


def first_level(run: Run) -> int:
    """The coarsest level from which on the hierarchy converges, by a few solves on each."""
    model = run.model
    if not model.finest:
        return 0
    points = run.rng.standard_normal((_POINTS, model.dims[-1]))
    values = np.array(model.wave([(level, points) for level in range(model.finest + 1)]))
    run.report(Step("explore", model.finest))
    finite = values[-1, np.isfinite(values[-1])]
    if not len(finite):
        return model.finest
    unsolved = ~np.isfinite(values[:-1]).any(axis=1)
    values = values.clip(-1e300, 1e300)
    spread = np.median(np.abs(finite - np.median(finite)))
    changes = np.quantile(np.abs(np.diff(values, axis=0)), 0.9, axis=1)
    later = np.array([changes[level + 1 :].max(initial=0) for level in range(model.finest)])
    misleading = later > np.maximum(_LARGER * changes, _NEGLIGIBLE * spread)
    # Where a level is far safer than the finest, say infinite, no particle would ever go.
    too_safe = (values[:-1] - values[-1] > _FAR_SAFER * np.abs(finite).max()).any(axis=1)
    level = int(np.flatnonzero(misleading | too_safe | unsolved).max(initial=-1)) + 1
    if level:
        run.warnings.append(
            f"The run began on level {level}, since the levels below it do not lead towards the "
            "finest."
        )
    return level
