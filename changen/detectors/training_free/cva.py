"""Change vector analysis: a pixel has changed if its vector has moved past Otsu's threshold."""

from collections.abc import Iterator

import cv2
import numpy as np
import torch
import torch.nn.functional as F

from changen.common.tiles import Image
from changen.detectors.encoders.features import Features
from changen.detectors.proposals import Floats, unit
from changen.detectors.training_free.thresholds import Otsu, differing
from changen.detectors.windows import (
    Frame,
    Mapper,
    Measured,
    Measurements,
    Piece,
    thresholded_piece,
)
from changen.imagery.dates.two_dates import TwoDates

LONGEST = 2.0  # between unit vectors; colours in 0..1 are closer still
CHANNELS_AT_ONCE = 32
# Otsu's method splits even pure noise. So a change of colour must exceed the quietest tenth of the
# scene by a least length, and be so many times the steps between neighbouring pixels there.
QUIETEST, LEAST_LENGTH, NOISE_STEPS = 0.1, 15 / 255, 9
REACH = np.ones((33, 33), np.uint8)  # of a change of colour in the features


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
        otsu, steps = Otsu(LONGEST), Otsu(LONGEST)
        for _, measured in measurements():
            lengths, valid = measured["lengths"].astype(np.float32), ~measured["no_data"]
            otsu.add(lengths[valid])
            steps.add(_mean_steps(lengths)[valid])
        threshold = otsu.threshold()
        if self.features is None:
            noise = NOISE_STEPS * steps.quantile(QUIETEST)
            threshold = max(threshold, otsu.quantile(QUIETEST) + LEAST_LENGTH, noise)
        for frame, measured in measurements():
            lengths = measured["lengths"].astype(np.float32)
            if self.features is not None:
                differs = differing(*dates.read(frame.window)[:2]).view(np.uint8)
                lengths *= cv2.dilate(differs, REACH)[frame.inner]
            yield thresholded_piece(dates, frame, lengths, threshold)

    def lengths(self, before: Image, after: Image) -> Floats:
        if self.features is None:
            return np.linalg.norm(after / np.float32(255) - before / np.float32(255), axis=-1)
        moves = torch.from_numpy(unit(self.features(after)) - unit(self.features(before)))
        squares = torch.zeros(before.shape[:2])
        for some in moves.permute(2, 0, 1)[None].split(CHANNELS_AT_ONCE, dim=1):
            squares += F.interpolate(some, squares.shape, mode="bilinear")[0].square().sum(0)
        return squares.sqrt().numpy()


def _mean_steps(lengths: Floats) -> np.ndarray:
    return cv2.blur(np.abs(np.diff(lengths, prepend=lengths[:, :1])), (9, 9))
