"""Runs a detector at the pixel size that it has learned, and answers on the images' own grid."""

import cv2
import numpy as np

from changen.common.errors import require
from changen.common.tiles import Image
from changen.detectors.detector import Detector, Prediction
from changen.imagery.rasters.two_dates import TwoDates
from changen.imagery.scene import resized_labels

MOST_ENLARGEMENT, CLOSE_ENOUGH = 4, 0.05


def at_learned_scale(detector: Detector, dates: TwoDates, largest_tile: int) -> Detector:
    """The detector itself, unless the pixels are known to be of a size outside its range."""
    learned, sides = detector.gsd, dates.metres
    if not (learned and sides):
        return detector
    factors = np.divide(sides, np.clip(sides, *learned))
    if np.allclose(factors, 1, atol=CLOSE_ENOUGH):
        return detector
    known = f"the detector has learned {learned[0]:g} to {learned[1]:g} m"
    dates.note(f"The pixels are of {max(sides):.2g} m and {known}, so it sees them resized.")
    across, down = factors.tolist()
    return Rescaled(detector, across, down, largest_tile)


def require_fine_enough(detector: Detector, dates: TwoDates) -> None:
    """Of both dates as they are stored, since resampling adds no detail, and as they are read."""
    learned, read_at = detector.gsd, dates.metres or (0,)
    coarsest = max(dates.coarsest_metres or 0, *read_at)
    if learned:
        require(
            coarsest <= MOST_ENLARGEMENT * learned[1],
            f"{dates.name} have pixels of {coarsest:.3g} m at their coarsest, and the detector has "
            f"learned {learned[0]:g} to {learned[1]:g} m. They cannot show what it looks for. "
            "Use a detector that was trained on such imagery, or --detector anychange.",
        )


class Rescaled(Detector):
    def __init__(self, detector: Detector, across: float, down: float, largest_tile: int) -> None:
        self._detector, self._factors = detector, (across, down)
        self.classes, self.views, self.folder = detector.classes, detector.views, detector.folder
        self.tile = min(round(detector.tile / max(across, down)), largest_tile)
        self.overlap = round(detector.overlap / min(across, down))

    def predict(self, before: Image, after: Image) -> Prediction:
        own = before.shape[1], before.shape[0]
        seen = np.rint(np.multiply(own, self._factors)).clip(1).astype(int).tolist()
        smoothing = cv2.INTER_AREA if max(self._factors) <= 1 else cv2.INTER_CUBIC
        dates = (cv2.resize(date, seen, interpolation=smoothing) for date in (before, after))
        _, classes, probability = self._detector.predict(*dates)
        assert probability is not None
        probability = cv2.resize(probability, own, interpolation=cv2.INTER_LINEAR)
        if classes is not None:
            classes = np.stack([resized_labels(date, own) for date in classes])
        return Prediction((probability > 0.5).view(np.uint8), classes, probability)
