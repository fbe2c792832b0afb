"""Draw particles in proportion to their weights. The schemes differ in their uniform numbers."""

import numpy as np

from ..arrays import Array, Indices

SCHEMES = ("multinomial", "stratified", "systematic")


def resample(weights: Array, count: int, scheme: str, rng: np.random.Generator) -> Indices:
    """Indices (count,) into `weights`, in rising order. A zero weight is never drawn."""
    if scheme == "multinomial":
        uniforms = np.sort(rng.random(count))
    else:
        uniforms = (np.arange(count) + rng.random(count if scheme == "stratified" else 1)) / count
    alive = np.flatnonzero(weights)
    edges = np.cumsum(weights[alive])
    return alive[np.searchsorted(edges[:-1], uniforms * edges[-1], side="right")]
