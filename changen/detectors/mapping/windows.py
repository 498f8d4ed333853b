"""Predictions for a scene of any size, from overlapping windows."""

from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from changen.common.errors import require
from changen.common.progress import Advance, silent
from changen.common.tiles import IGNORE, Image, Window
from changen.detectors.detector import Detector, Prediction
from changen.detectors.mapping.proposals import Proposals
from changen.detectors.mapping.scale import at_learned_scale, require_fine_enough
from changen.imagery.rasters.two_dates import TwoDates

TILE_LIMITS = (32, 2048)


class Frame(NamedTuple):
    """Both are in the scene's pixels."""

    window: Window
    kept: Window  # the part that lies deeper in this window than in any other

    @property
    def inner(self) -> tuple[slice, slice]:
        """The kept part, as slices of the window."""
        x, y, width, height = self.kept
        return Window(x - self.window.x, y - self.window.y, width, height).slices


class Piece(NamedTuple):
    frame: Frame
    before: Image  # this and the next two are of the kept part
    after: Image
    prediction: Prediction
    instances: Proposals | None = None  # of the whole window


class Mapper:
    """Runs a detector over a scene's windows, row by row, and yields the change map in pieces.

    The pieces cover the scene exactly once. Nothing is accumulated in memory.
    """

    classes: tuple[str, ...] = ()  # empty if it finds change alone
    finds_instances = False
    views = 1

    def __init__(self, tile: int | None, overlap: int | None, usual: tuple[int, int]) -> None:
        self.tile = usual[0] if tile is None else tile
        self.overlap = min(usual[1], self.tile // 4) if overlap is None else overlap
        lowest, highest = TILE_LIMITS
        require(
            lowest <= self.tile <= highest,
            f"--tile must be from {lowest} to {highest:,}, not {self.tile}.",
        )
        require(
            0 <= self.overlap <= self.tile * 3 // 4,
            f"--overlap must be from 0 to {self.tile * 3 // 4}, three quarters of the tile.",
        )

    def __call__(self, dates: TwoDates, advance: Advance = silent) -> Iterator[Piece]:
        raise NotImplementedError

    def suited_to(self, dates: TwoDates, rescale: bool = True) -> "Mapper":
        """One that works at the scale that its detector has learned, where both are known.

        Without `rescale`, it only refuses pixels that are too coarse.
        """
        return self

    def count(self, dates: TwoDates) -> int:
        return len(self._spans(dates.height)) * len(self._spans(dates.width))

    def frames(self, dates: TwoDates) -> Iterator[Frame]:
        height, width = min(self.tile, dates.height), min(self.tile, dates.width)
        rows, columns = self._spans(dates.height), self._spans(dates.width)
        for (y, top, bottom), (x, left, right) in product(rows, columns):
            yield Frame(Window(x, y, width, height), Window(left, top, right - left, bottom - top))

    def _spans(self, length: int) -> list[tuple[int, int, int]]:
        """Along one axis: where each window starts, and from where to where it is kept."""
        spare = max(0, length - self.tile)
        count = -(-spare // (self.tile - self.overlap)) + 1
        starts = [spare * number // max(1, count - 1) for number in range(count)]
        cuts = [0, *((one + self.tile + other) // 2 for one, other in pairwise(starts)), length]
        return [(start, *span) for start, span in zip(starts, pairwise(cuts), strict=True)]


class WindowMapper(Mapper):
    """For a detector that decides on each window by itself."""

    def __init__(self, detector: Detector, tile: int | None, overlap: int | None) -> None:
        super().__init__(tile, overlap, (detector.tile, detector.overlap))
        self.detector, self.classes = detector, detector.classes
        self.views = getattr(detector, "views", 1)
        self._given = tile, overlap

    def suited_to(self, dates: TwoDates, rescale: bool = True) -> Mapper:
        require_fine_enough(self.detector, dates)
        if not rescale:
            return self
        detector = at_learned_scale(self.detector, dates, TILE_LIMITS[1])
        return self if detector is self.detector else WindowMapper(detector, *self._given)

    def __call__(self, dates: TwoDates, advance: Advance = silent) -> Iterator[Piece]:
        for frame in self.frames(dates):
            before, after, no_data = dates.read(frame.window)
            change, classes, probability = self.detector.predict(before, after)
            prediction = Prediction(
                np.where(no_data, np.uint8(IGNORE), change)[frame.inner],
                None if classes is None else classes[:, *frame.inner],
                None if probability is None else probability[frame.inner],
            )
            advance(1)
            yield Piece(frame, before[frame.inner], after[frame.inner], prediction)


def thresholded_piece(
    dates: TwoDates,
    frame: Frame,
    scores: np.ndarray,
    threshold: float,
    instances: Proposals | None = None,
) -> Piece:
    """For a second pass over a scene. `scores` are of the kept part.

    What stands in for a probability is 0.5 at the threshold, and nears 1 far above it.
    """
    before, after, no_data = dates.read(frame.kept)
    change = np.where(no_data, IGNORE, scores >= threshold).astype(np.uint8)
    positive = scores.clip(0)
    probability = (positive / np.maximum(positive + threshold, 1e-12)).astype(np.float32)
    return Piece(frame, before, after, Prediction(change, None, probability), instances)
