"""Values on the edges of the grid: conductances going in, and the particle's travel coming out.

An edge array is (N, 2, n + 1, n + 1). Entry [0, i, j] is for the edge from node (i, j) to
(i + 1, j), and [1, i, j] for that to (i, j + 1). Entries that point out of the square are unused.
"""

import math

import numpy as np

from ...arrays import Array
from .compiler import compiled


@compiled
def conductances(lower: Array, upper: Array, edges: Array) -> None:
    """Fill `edges` from 1/a on the `lower` and `upper` triangles, each (N, n, n).

    In the P1 stiffness matrix, a right triangle gives half of its coefficient to each short edge.
    """
    n = lower.shape[1]
    for s in range(len(lower)):
        for i in range(n):
            edges[s, 0, i, 0] = 0.5 * lower[s, i, 0]
            for j in range(n - 1):
                edges[s, 0, i, j + 1] = 0.5 * (lower[s, i, j + 1] + upper[s, i, j])
            edges[s, 0, i, n] = 0.5 * upper[s, i, n - 1]
        for i in range(n - 1):
            for j in range(n):
                edges[s, 1, i + 1, j] = 0.5 * (upper[s, i + 1, j] + lower[s, i, j])
        for j in range(n):
            edges[s, 1, 0, j] = 0.5 * upper[s, 0, j]
            edges[s, 1, n, j] = 0.5 * lower[s, n - 1, j]
        for j in range(n + 1):
            edges[s, 0, n, j] = edges[s, 1, j, n] = 0.0


@compiled
def track(rises: Array, energy: Array, limit: int, times: Array, slowness: Array) -> None:
    """Fill in the travel `times` (N,), from the rises of ψ along the edges and its energy.

    The time is NaN if the particle is not out after `limit` steps. `slowness` is the mean over
    that time of h / rise: 1 in uniform flow, and the factor by which errors in ψ are magnified.
    """
    n = rises.shape[2] - 1
    for s in range(len(rises)):
        x, y = 0.0, 0.5 * n  # In units of h.
        total, squares, times[s] = 0.0, 0.0, np.nan
        for step in range(limit):
            i, j = int(x), int(y)
            upper = int(y - j > x - i or (step == 0 and rises[s, 1, 1, j] <= 0))
            qx, qy = rises[s, 1, i + 1 - upper, j], -rises[s, 0, i, j + upper]
            duration = 0.5 / math.sqrt(qx * qx + qy * qy)
            if not 0 < duration < math.inf:
                break
            dx, dy = duration * qx, duration * qy
            squares += duration * duration
            if not (0 < x + dx < n and 0 < y + dy < n):
                across = (n - x if dx > 0 else x) / abs(dx) if dx else 1.0
                along = (n - y if dy > 0 else y) / abs(dy) if dy else 1.0
                times[s] = (total + duration * min(across, along)) * energy[s] / (n * n)
                total += duration
                break
            x, y, total = x + dx, y + dy, total + duration
        slowness[s] = 2 * squares / (total * n)
