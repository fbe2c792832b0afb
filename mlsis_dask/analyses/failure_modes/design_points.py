"""The design points of FORM and SORM as failure modes."""

from collections.abc import Sequence

import numpy as np

from ...estimators.interface import DesignPoint
from .description import FailureMode
from .scores import Scores

_MOST_LISTED = 24
"""A vector of time steps can have a design point for each of thousands."""


def listed(points: Sequence[DesignPoint]) -> list[DesignPoint]:
    """The likeliest, and the first of each limit."""
    firsts = {point.limit: k for k, point in reversed(list(enumerate(points)))}
    return [p for k, p in enumerate(points) if k < _MOST_LISTED or firsts[p.limit] == k]


def design_modes(points: Sequence[DesignPoint], space: Scores | None) -> list[FailureMode]:
    """Their importance is α², in coordinates that do not depend on the order of the inputs."""
    modes = []
    for point in listed(points):
        towards = (point.u if np.any(point.u) else point.planes[0].normal)[None]
        if space is not None:
            towards = space.to_uncorrelated(space.from_standard(towards))
        modes.append(FailureMode(point.share, point.u, True, towards[0] ** 2))
    return modes
