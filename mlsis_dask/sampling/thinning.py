"""Weighted samples in bounded memory."""

import numpy as np

from ..arrays import Array, Indices


def thin(weights: Array, most: int) -> tuple[Indices, Array]:
    """At most `most` rows, with new weights that keep the total and every mean unbiased.

    Heavy rows stay as they are and the light ones are resampled systematically, which leaves no
    row twice (Fearnhead and Clifford, 2003).
    """
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    falling = np.sort(weights)[::-1]
    shares = np.cumsum(falling[::-1])[::-1][:most] / np.arange(most, 0, -1)
    floor = shares[np.argmax(falling[:most] <= shares)]
    # Shuffle first, since evenly spaced picks could keep hitting the same step of each chain.
    order = np.random.default_rng(0).permutation(len(weights))
    picks = np.floor(np.cumsum(np.minimum(weights[order] / floor, 1)) + 0.5)
    rows = np.sort(order[np.diff(picks, prepend=0) > 0])
    return rows, np.maximum(weights[rows], floor)
