"""Coordinates for the analysis that do not depend on the order of the inputs.

The methods' standard normals u favour whichever of two dependent inputs is listed first. The
inputs' normal scores z = Φ⁻¹(F(x)) do not, and nor do w = C^(-1/2) z, where C is the scores'
correlation matrix: of all uncorrelated coordinates these are the nearest to the scores (Johnson,
2000). Under a Gaussian copula w is u turned round. Under others it is only nearly normal.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Indices
from ...inputs.dependence.stated import Rosenblatt
from ...inputs.joint import JointLaw


@dataclass(frozen=True)
class _Block:
    """One group of dependent inputs."""

    coordinates: Indices
    transform: Rosenblatt
    gaussian: bool
    root: Array
    inverse_root: Array


class Scores:
    """All points are (N, dim)."""

    def __init__(self, joint: JointLaw, coordinates: Mapping[str, Indices]) -> None:
        self.blocks = []
        for group in joint.groups:
            own = np.array([coordinates[name][0] for name in group.names if name in coordinates])
            if len(own) > 1:
                sizes, axes = np.linalg.eigh(group.score_correlation()[: len(own), : len(own)])
                root, inverse = ((axes * sizes.clip(1e-14) ** p) @ axes.T for p in (0.5, -0.5))
                self.blocks.append(_Block(own, group.transform, group.gaussian, root, inverse))
        stepped = joint.stepped & joint.marginals.keys() & coordinates.keys()
        self.stepped = {int(coordinates[n][0]): joint.marginals[n] for n in sorted(stepped)}
        """The law of each coordinate whose input has steps."""
        self.gaussian = all(block.gaussian for block in self.blocks)

    def from_standard(self, u: Array) -> Array:
        return self._mapped(u, lambda block, rows: block.transform.scores(rows))

    def to_standard(self, z: Array) -> Array:
        return self._mapped(z, lambda block, rows: block.transform.independent(rows))

    def from_uncorrelated(self, w: Array) -> Array:
        return self._mapped(w, lambda block, rows: block.root @ rows)

    def to_uncorrelated(self, z: Array) -> Array:
        return self._mapped(z, lambda block, rows: block.inverse_root @ rows)

    def unlikeliness(self, z: Array) -> Array:
        """-2 log of the scores' density, up to a constant: |u|² for independent inputs."""
        total, step = (self.to_standard(z) ** 2).sum(axis=1), 1e-4
        for block in self.blocks:
            rows = z.T[block.coordinates]
            # The transform is triangular, so its determinant is the product of these slopes.
            for k in range(1, 0 if block.gaussian else len(rows)):
                nudge = step * (np.arange(k + 1) == k)[:, None]
                up, down = (block.transform.independent(rows[: k + 1] + s * nudge) for s in (1, -1))
                total -= 2 * np.log(np.maximum(up[k] - down[k], 1e-300) / (2 * step))
        return total

    def distance(self, u: Array) -> Array:
        """|u|, with the members of each copula taken from the most extreme to the least."""
        u, z = u.copy(), self.from_standard(u)
        for block in self.blocks:
            if block.gaussian:
                continue
            for point, scores in zip(u, z[:, block.coordinates], strict=True):
                order = np.argsort(-abs(scores))
                transform = block.transform.reordered(order)
                point[block.coordinates] = transform.independent(scores[order, None])[:, 0]
        return np.linalg.norm(u, axis=1)

    def _mapped(self, points: Array, change: Callable[[_Block, Array], Array]) -> Array:
        points = points.copy()
        for block in self.blocks if len(points) else ():
            points[:, block.coordinates] = change(block, points.T[block.coordinates]).T
        return points
