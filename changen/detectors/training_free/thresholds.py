"""What counts as change: more than a sensor's noise or a JPEG's, and past Otsu's threshold."""

import cv2
import numpy as np
from numpy.typing import ArrayLike
from skimage.filters import threshold_multiotsu, threshold_otsu

from changen.common.tiles import Image, Region

BINS = 2048
TWO_GROUPS = 0.85  # of the variance; cutting one even spread in two explains 0.75
LEAST_DIFFERENCE, AVERAGED = 10, (5, 5)  # grey levels in any band, over so many pixels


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

    def quantile(self, share: float) -> float:
        return float(
            self._edges[np.searchsorted(self._counts.cumsum(), share * self._counts.sum())]
        )

    def highest_threshold(self) -> float:
        """Unless the values fall into two clear groups, where the highest of three starts."""
        threshold, values = self.threshold(), self._edges[:-1]
        if np.count_nonzero(self._counts) < 3:
            return threshold

        def squares(part: np.ndarray) -> float:
            mean = np.average(values[part], weights=self._counts[part])
            return float(self._counts[part] @ (values[part] - mean) ** 2)

        within = squares(values < threshold) + squares(values >= threshold)
        if within <= (1 - TWO_GROUPS) * squares(values >= 0):
            return threshold
        return float(threshold_multiotsu(hist=(self._counts, self._edges[1:]))[1])


def differing(before: Image, after: Image) -> Region:
    apart = cv2.absdiff(cv2.blur(before, AVERAGED), cv2.blur(after, AVERAGED))
    return cv2.inRange(apart, np.zeros(3), np.full(3, LEAST_DIFFERENCE - 1.0)) == 0
