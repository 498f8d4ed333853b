"""Change vector analysis: a pixel has changed if its vector has moved past Otsu's threshold."""

from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F

from changen.common.tiles import Image
from changen.detectors.encoders.features import Features
from changen.detectors.proposals import Floats, unit
from changen.detectors.training_free.otsu import Otsu
from changen.detectors.windows import (
    Frame,
    Mapper,
    Measured,
    Measurements,
    Piece,
    thresholded_piece,
)
from changen.imagery.rasters.two_dates import TwoDates

LONGEST = 2.0  # between unit vectors; colours in 0..1 are closer still
CHANNELS_AT_ONCE = 32


class ChangeVectors(Mapper):
    """On colours, or on `features`. A scene has one threshold, so it is passed over twice."""

    def __init__(self, features: Features | None, tile: int | None, overlap: int | None) -> None:
        super().__init__(tile, overlap, features.windows if features else (1024, 0))
        self.features = features

    def measure(self, dates: TwoDates, frame: Frame) -> Measured:
        before, after, no_data = dates.read(frame.window)
        lengths = self.lengths(before, after)[frame.inner].astype(np.float16)
        return {"lengths": lengths, "no_data": no_data[frame.inner]}

    def decide(self, dates: TwoDates, measurements: Measurements) -> Iterator[Piece]:
        otsu = Otsu(LONGEST)
        for _, measured in measurements():
            otsu.add(measured["lengths"][~measured["no_data"]].astype(np.float32))
        threshold = otsu.threshold()
        for frame, measured in measurements():
            yield thresholded_piece(dates, frame, measured["lengths"].astype(np.float32), threshold)

    def lengths(self, before: Image, after: Image) -> Floats:
        if self.features is None:
            return np.linalg.norm(after / np.float32(255) - before / np.float32(255), axis=-1)
        moves = torch.from_numpy(unit(self.features(after)) - unit(self.features(before)))
        squares = torch.zeros(before.shape[:2])
        for some in moves.permute(2, 0, 1)[None].split(CHANNELS_AT_ONCE, dim=1):
            squares += F.interpolate(some, squares.shape, mode="bilinear")[0].square().sum(0)
        return squares.sqrt().numpy()
