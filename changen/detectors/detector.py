"""What `eval` and `detect` need of a detector."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image, Mask


class Prediction(NamedTuple):
    change: Mask  # 0 unchanged, 1 changed, 255 without data
    classes: Mask | None  # (2 dates, height, width), from a detector that knows classes
    probability: NDArray[np.float32] | None = None  # above 0.5 where it marks change


class Detector(Protocol):
    classes: tuple[str, ...]  # empty if it finds change alone
    tile: int  # the side of the windows that suit it
    overlap: int

    def predict(self, before: Image, after: Image) -> Prediction: ...
