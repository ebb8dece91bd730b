"""Hashes of numbers. They choose rows in a way that no partition or library version changes."""

import numpy as np

from almostexact.runtime.arrays import Ints

MIXER = np.uint64(0x9E3779B97F4A7C15)


def mixed(hashes: Ints | np.uint64, values: np.ndarray) -> Ints:
    bits = (values + 0.0).view(np.uint64) if values.dtype.kind == "f" else values.astype(np.uint64)
    found = bits >> np.uint64(32)
    found ^= bits
    found ^= hashes
    found *= MIXER
    found ^= found >> np.uint64(29)
    found *= MIXER
    return found


def hashed(values: np.ndarray) -> Ints:
    return mixed(MIXER, values)
