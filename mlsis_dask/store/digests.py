"""Short keys for exact points, and finding them. Stores hold keys, so their recipe is fixed.

Take a point's float64 coordinates as little-endian 32-bit words wᵢ, and the SHAKE-128 output for
the bytes `mlsis-dask point digest` as little-endian 64-bit numbers a₀, b₀, a₁, b₁, and so on. The
key's halves are the top 52 bits of Σ aᵢwᵢ and of Σ bᵢwᵢ modulo 2⁶⁴.
"""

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
        block = words[start : start + rows].astype(np.uint64)
        np.einsum("ij,jk->ik", block, factors, out=sums[start : start + rows])
    return (sums >> 12).astype(np.float64).view(np.complex128)[:, 0]


@lru_cache(maxsize=32)
def _factors(words: int) -> NDArray[np.uint64]:
    stream = hashlib.shake_128(b"mlsis-dask point digest").digest(16 * words)
    return np.asfortranarray(np.frombuffer(stream, dtype="<u8").reshape(words, 2))


class Index:
    """Finds values in a table (3, M) of the two halves of a key and a value. NaN marks a gap."""

    def __init__(self, table: Array) -> None:
        self.table = table
        self._column_bits = np.uint64(2 ** table.shape[1].bit_length() - 1)
        columns = np.flatnonzero(~np.isnan(table[0]))
        # With the column in a key's last bits a plain sort will do, which is twice as fast.
        self._entries = self._leading(table[0][columns])
        self._entries |= columns.astype(np.uint64)
        self._entries.sort()

    def __len__(self) -> int:
        return len(self._entries)

    def _leading(self, halves: Array) -> NDArray[np.uint64]:
        return (halves.astype(np.uint64) << np.uint64(12)) & ~self._column_bits

    def look_up(self, keys: Keys) -> Array:
        """Values (N,), NaN for the keys that are not here."""
        values, leading = np.full(len(keys), np.nan), self._leading(keys.real)
        rows, places = np.arange(len(keys)), np.searchsorted(self._entries, leading)
        while (inside := places < len(self)).any():
            rows, places = rows[inside], places[inside]
            entries = self._entries[places]
            first, second, value = self.table[:, entries & self._column_bits]
            found = (first == keys.real[rows]) & (second == keys.imag[rows])
            values[rows[found]] = value[found]
            further = ~found & (entries & ~self._column_bits == leading[rows])
            rows, places = rows[further], places[further] + 1
        return values
