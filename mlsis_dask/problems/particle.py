"""The particle's way through the flow cell, by Euler steps of half a mesh width."""

import math

import numpy as np

from ..arrays import Array
from ..errors import SolveError


def step_limit(cells: int) -> int:
    """Enough steps to cross every triangle twice. A particle that needs more will never leave."""
    return 16 * cells**2


def follow(velocity: Array) -> tuple[Array, float]:
    """The path (K, 2) from (0, 0.5) to the boundary and its time, for a velocity (2, 2, n, n).

    A point on a diagonal counts to the lower triangle. Should that lead straight back out at the
    start, as it can in a rough field on a coarse mesh, the particle enters by the upper one.
    """
    n = velocity.shape[-1]
    x, y, time = 0.0, n / 2, 0.0  # In units of h.
    path = [(x, y)]
    for step in range(step_limit(n)):
        i, j = int(x), int(y)
        upper = y - j > x - i or (step == 0 and velocity[0, 0, i, j] <= 0)
        qx, qy = velocity[:, int(upper), i, j].tolist()
        speed = math.hypot(qx, qy)
        if not 0 < speed < math.inf:
            break
        dx, dy = qx / (2 * speed), qy / (2 * speed)
        reach = min((n - at if by > 0 else at) / abs(by) for at, by in ((x, dx), (y, dy)) if by)
        part = min(reach, 1)
        x, y, time = x + part * dx, y + part * dy, time + part / (2 * n * speed)
        path.append((x, y))
        if reach <= 1 or not (0 < x < n and 0 < y < n):
            return np.array(path) / n, time
    raise SolveError(f"the particle did not leave the cell: it is at ({x / n:.4g}, {y / n:.4g})")
