"""Drops the changed areas of which a detector is nowhere sure."""

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.detectors.detector import Prediction

SURE = 0.85


def only_sure_areas(prediction: Prediction, sure_pixels: int) -> Prediction:
    """A dropped area's probabilities are mirrored at 0.5, so that they still match the map."""
    change, classes, probability = prediction
    assert probability is not None
    count, areas = cv2.connectedComponents(change, connectivity=4)
    sure = np.bincount(areas[probability > SURE], minlength=count)
    dropped: NDArray[np.bool_] = (sure < sure_pixels)[areas] & (change == 1)
    return Prediction(change * ~dropped, classes, np.where(dropped, 1 - probability, probability))
