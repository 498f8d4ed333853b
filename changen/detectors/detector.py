"""What `eval` and `detect` need of a detector, and the dropping of areas that it is unsure of."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image, Mask

SURE = 0.85


class Prediction(NamedTuple):
    change: Mask  # 0 unchanged, 1 changed, 255 without data
    classes: Mask | None  # (2 dates, height, width), from a detector that knows classes
    probability: NDArray[np.float32] | None = None  # above 0.5 where it marks change


class Detector(Protocol):
    classes: tuple[str, ...]  # empty if it finds change alone
    tile: int  # the side of the windows that suit it
    overlap: int
    views: int = 1  # mirrored ones that it averages
    gsd: tuple[float, float] | None = None  # the metres a pixel that it has learned
    folder: Path | None = None  # of its weights
    batch_pixels: int = 0  # of the windows that it takes at once, if more than one

    def predict(self, before: Image, after: Image) -> Prediction: ...

    def predict_all(self, pairs: Sequence[tuple[Image, Image]]) -> list[Prediction]:
        """Of windows of one size."""
        return [self.predict(*pair) for pair in pairs]


def only_sure_areas(prediction: Prediction, sure_pixels: int) -> Prediction:
    """A dropped area's probabilities are mirrored at 0.5, so that they still match the map."""
    change, classes, probability = prediction
    assert probability is not None
    count, areas = cv2.connectedComponents(change, connectivity=4)
    sure = np.bincount(areas[probability > SURE], minlength=count)
    dropped: NDArray[np.bool_] = (sure < sure_pixels)[areas] & (change == 1)
    return Prediction(change * ~dropped, classes, np.where(dropped, 1 - probability, probability))
