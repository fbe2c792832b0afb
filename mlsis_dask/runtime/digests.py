"""Short keys for exact points. Stores hold these, so the recipe must never change."""

import hashlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array

Keys = NDArray[np.complex128]
"""Two whole numbers below 2⁵² per point. As one complex number they compare and hash at once."""

_BLOCK_WORDS = 2**15


def digests(u: Array) -> Keys:
    """Keys (N,) of points (N, n), by multilinear hashing of their 32-bit words modulo 2⁶⁴.

    Two different points share a key with a chance of at most 2⁻⁶⁶, and typically of 2⁻¹⁰⁴.
    """
    words = np.ascontiguousarray(u, dtype="<f8").view("<u4")
    factors = _factors(words.shape[1])
    sums = np.empty((len(words), 2), dtype=np.uint64)
    rows = max(1, _BLOCK_WORDS // words.shape[1])
    for start in range(0, len(words), rows):
        np.matmul(words[start : start + rows], factors, out=sums[start : start + rows])
    return (sums >> 12).astype(np.float64).view(np.complex128)[:, 0]


@lru_cache(maxsize=32)
def _factors(words: int) -> NDArray[np.uint64]:
    stream = hashlib.shake_128(b"mlsis-dask point digest").digest(16 * words)
    return np.asfortranarray(np.frombuffer(stream, dtype="<u8").reshape(words, 2))
