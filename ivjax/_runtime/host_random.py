"""`jax.random`'s numbers, computed on the host.

A program pays about a second to compile the generator, even if it needs only a few numbers for each row. These
functions give the same ones in NumPy, for many keys at once. A key is a pair of 32-bit words along the last axis.
"""

import math

import numpy as np
import scipy.special

from .arrays import Array, Numeric

# Threefry-2x32 with 20 rounds, as defined by Salmon, Moraes, Dror and Shaw (2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_KEY_PARITY = np.uint32(0x1BD11BDA)
_KEY_INJECTIONS = 5


def _threefry(keys: np.ndarray, counters: Array) -> tuple[np.ndarray, np.ndarray]:
    """The two words that each key gives for each 32-bit counter. The counters lie along a new last axis."""
    schedule = keys[..., :1], keys[..., 1:], keys[..., :1] ^ keys[..., 1:] ^ _KEY_PARITY
    left, right = schedule[0], schedule[1] + np.asarray(counters, np.uint32)
    for injection in range(1, _KEY_INJECTIONS + 1):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            left = left + right
            right = left ^ (right << rotation | right >> 32 - rotation)
        left, right = left + schedule[injection % 3], right + schedule[(injection + 1) % 3] + injection
    return left, right


def key(seed: Numeric) -> np.ndarray:
    return np.array([0, seed], np.uint32)


def fold_in(keys: np.ndarray, data: Array) -> np.ndarray:
    """New keys, one for each key and whole number. The two broadcast together."""
    return np.concatenate(_threefry(keys, np.asarray(data)[..., None]), axis=-1)


def bits(keys: np.ndarray, count: int) -> np.ndarray:
    """`count` random words for each key."""
    left, right = _threefry(keys, np.arange(count))
    return left ^ right


def normal(keys: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Standard normals of this shape for each key, in float64. `dtype` picks the stream, as it does in JAX."""
    left, right = _threefry(keys, np.arange(math.prod(shape)))
    words = left.astype(np.uint64) << 32 | right if dtype == np.float64 else left ^ right
    precision = np.finfo(dtype)
    uniform = (words >> precision.bits - precision.nmant) * 2.0**-precision.nmant
    centred = 2 * uniform - 1 + float(precision.epsneg)  # Strictly between -1 and 1.
    return math.sqrt(2) * scipy.special.erfinv(centred).reshape(*keys.shape[:-1], *shape)
