"""Predictions for a scene of any size, from overlapping windows."""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from changen.detectors.detector import Detector, Prediction
from changen.errors import require
from changen.imagery.dates import TwoDates
from changen.tiles import IGNORE, Image, Window

TILE_LIMITS = (32, 2048)


class Piece(NamedTuple):
    window: Window
    before: Image
    after: Image
    prediction: Prediction


class Sweep:
    """Each pixel is taken from the window in which it lies deepest, so nothing is accumulated."""

    def __init__(self, detector: Detector, tile: int | None, overlap: int | None) -> None:
        self.detector = detector
        self.tile = detector.tile if tile is None else tile
        self.overlap = min(detector.overlap, self.tile // 4) if overlap is None else overlap
        lowest, highest = TILE_LIMITS
        require(
            lowest <= self.tile <= highest,
            f"--tile must be from {lowest} to {highest:,}, not {self.tile}.",
        )
        require(
            0 <= self.overlap <= self.tile * 3 // 4,
            f"--overlap must be from 0 to {self.tile * 3 // 4}, three quarters of the tile.",
        )

    def count(self, dates: TwoDates) -> int:
        return len(self._spans(dates.height)) * len(self._spans(dates.width))

    def __call__(self, dates: TwoDates) -> Iterator[Piece]:
        """Pieces that cover the scene exactly once, row by row."""
        height, width = min(self.tile, dates.height), min(self.tile, dates.width)
        rows, columns = self._spans(dates.height), self._spans(dates.width)
        for (y, top, bottom), (x, left, right) in product(rows, columns):
            before, after, no_data = dates.read(Window(x, y, width, height))
            change, classes = self.detector.predict(before, after)
            kept = Window(left - x, top - y, right - left, bottom - top).slices
            prediction = Prediction(
                np.where(no_data, np.uint8(IGNORE), change)[kept],
                None if classes is None else classes[:, *kept],
            )
            window = Window(left, top, right - left, bottom - top)
            yield Piece(window, before[kept], after[kept], prediction)

    def _spans(self, length: int) -> list[tuple[int, int, int]]:
        """Along one axis: where each window starts, and from where to where it is kept."""
        spare = max(0, length - self.tile)
        count = -(-spare // (self.tile - self.overlap)) + 1
        starts = [spare * number // max(1, count - 1) for number in range(count)]
        cuts = [0, *((one + self.tile + other) // 2 for one, other in pairwise(starts)), length]
        return [(start, *span) for start, span in zip(starts, pairwise(cuts), strict=True)]
