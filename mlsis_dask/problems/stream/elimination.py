"""A direct solver for the stream function that bears extreme contrast.

The system is a network of conductances. Removing a node joins its neighbours pairwise (the
star-mesh transform), which takes sums and products of positive numbers only, so nothing cancels.
Going back, each node is a weighted mean of later ones. The rises between nodes are carried along
themselves, since a rise of 1e-20 cannot be had by subtracting two values of ψ.
"""

import numpy as np

from ...arrays import Array
from .compiler import compiled


def solve(edges: Array) -> Array:
    """Turn conductances into rises of ψ in place, and return the energy (N,)."""
    n = edges.shape[2] - 1
    rows = (n + 2) * (n - 1)
    energy = np.empty(len(edges))
    _solve(edges, np.empty((rows, n)), np.empty((rows, 2)), np.empty(n), energy)
    return energy


@compiled
def _solve(edges: Array, links: Array, walls: Array, rises: Array, energy: Array) -> None:
    """Node p = i (n − 1) + j − 1 is joined to p + d by links[p, d], and to the walls by walls[p].

    On the way back these become ψ(p + d) − ψ(p), and ψ(p) with 1 − ψ(p).
    """
    n = edges.shape[2] - 1
    band, nodes = n - 1, n * n - 1
    one, width = np.uint64(1), np.uint64(n)  # Unsigned indices let the inner loops vectorise.
    for s in range(len(edges)):
        links[:] = 0.0
        walls[:] = 0.0
        for i in range(n + 1):
            for j in range(1, n):
                links[i * band + j - 1, band] = edges[s, 0, i, j]
                links[i * band + j - 1, 1] = edges[s, 1, i, j] if j < band else 0.0
            walls[i * band, 0] = edges[s, 1, i, 0]
            walls[i * band + band - 1, 1] = edges[s, 1, i, band]

        energy[s] = 0.0
        for p in range(np.uint64(nodes)):
            bottom, top = walls[p, 0], walls[p, 1]
            total = bottom + top
            for d in range(one, width):
                total += links[p, d]
            scale = 1 / total
            for d in range(one, width):
                weight = links[p, d] * scale
                walls[p + d, 0] += weight * bottom
                walls[p + d, 1] += weight * top
                for e in range(one, width - d):
                    links[p + d, e] += weight * links[p, d + e]
                links[p, d] = weight
            walls[p, 0], walls[p, 1] = bottom * scale, top * scale
            # In the end only a link from wall to wall is left, and ψ rises by 1 along it.
            energy[s] += bottom * scale * top

        for back in range(nodes):
            p = np.uint64(nodes - 1 - back)  # type: ignore[assignment]
            bottom, top = walls[p, 0], walls[p, 1]
            psi, rest = top, bottom
            for d in range(one, width):
                rises[d] = bottom * walls[p + d, 0] - top * walls[p + d, 1]
            for d in range(one, width):
                weight, beyond = links[p, d], 0.0
                psi += weight * walls[p + d, 0]
                rest += weight * walls[p + d, 1]
                for e in range(one, width - d):
                    rises[d + e] += weight * links[p + d, e]
                    beyond += links[p, d + e] * links[p + d, e]
                rises[d] -= beyond
            for d in range(one, width):
                links[p, d] = rises[d]
            walls[p, 0], walls[p, 1] = psi, rest

        for i in range(n + 1):
            for j in range(1, n):
                edges[s, 0, i, j] = links[i * band + j - 1, band]
                edges[s, 1, i, j] = links[i * band + j - 1, 1]
            edges[s, 0, i, 0] = edges[s, 0, i, n] = 0.0
            edges[s, 1, i, 0] = walls[i * band, 0]
            edges[s, 1, i, band] = walls[i * band + band - 1, 1]
