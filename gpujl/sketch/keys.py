"""Keys as 64-bit words, the same in every process."""

import hashlib
from typing import Any

import numpy as np


def _word(key: Any) -> int:
    if isinstance(key, str):
        key = key.encode("utf-8", "surrogatepass")
    if isinstance(key, bytes):
        return int.from_bytes(hashlib.blake2b(key, digest_size=8).digest(), "little")
    if not isinstance(key, int | np.integer):
        raise TypeError(f"keys must be integers or strings, not {key!r}")
    if not -(2**63) <= int(key) < 2**64:
        raise ValueError(f"the key {key} does not fit in 64 bits")
    return int(key) % 2**64


def words(keys: Any) -> np.ndarray:
    """In the shape of ``keys``. A negative integer stands for its two's complement."""
    # NumPy would turn a mixed list into floats or text.
    array = np.asarray(keys, None if hasattr(keys, "dtype") else object)
    if array.dtype.kind in "iu":
        return array.astype(np.uint64, order="C")
    return np.fromiter(map(_word, array.flat), np.uint64, array.size).reshape(array.shape)
