"""The Fréchet distance between two sets of features, each (count, channels)."""

import numpy as np
from numpy.typing import NDArray

Features = NDArray[np.float64]


def frechet_distance(first: Features, second: Features) -> float:
    """Between Gaussians fitted to the sets. It is biased upward for small sets."""
    first, second = first.astype(np.float64), second.astype(np.float64)
    one, other = ((rows - rows.mean(0)) / np.sqrt(len(rows) - 1) for rows in (first, second))
    # The trace of the root of the covariances' product, without an unstable matrix root.
    one, other = _triangle(one), _triangle(other)
    shared = np.linalg.norm(one @ other.T, "nuc")
    offset = first.mean(0) - second.mean(0)
    return float(offset @ offset + (one**2).sum() + (other**2).sum() - 2 * shared)


def _triangle(matrix: Features) -> Features:
    return np.asarray(np.linalg.qr(matrix, mode="r"))
