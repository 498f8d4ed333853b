"""Otsu's threshold over values that arrive in parts."""

import numpy as np
from numpy.typing import ArrayLike
from skimage.filters import threshold_otsu

BINS = 2048


class Otsu:
    def __init__(self, highest: float) -> None:
        self._edges, self._counts = np.linspace(0, highest, BINS + 1), np.zeros(BINS, np.int64)

    def add(self, values: ArrayLike) -> None:
        span = (0, self._edges[-1])
        self._counts += np.histogram(np.clip(values, *span), BINS, span)[0]

    def threshold(self) -> float:
        """The upper class starts here. Values that are all alike fall below it."""
        if np.count_nonzero(self._counts) < 2:
            return np.inf
        return float(threshold_otsu(hist=(self._counts, self._edges[1:])))
