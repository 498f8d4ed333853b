"""Change vector analysis: a pixel has changed if its vector has moved past Otsu's threshold."""

import tempfile
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F

from changen.common.progress import Advance, silent
from changen.common.tiles import Image
from changen.detectors.encoders.features import Features
from changen.detectors.mapping.proposals import Floats, unit
from changen.detectors.mapping.windows import Mapper, Piece, thresholded_piece
from changen.detectors.training_free.otsu import Otsu
from changen.imagery.rasters.two_dates import TwoDates

LONGEST = 2.0  # between unit vectors; colours in 0..1 are closer still
CHANNELS_AT_ONCE = 32


class ChangeVectors(Mapper):
    """On colours, or on `features`. A scene has one threshold, so it is passed over twice."""

    def __init__(self, features: Features | None, tile: int | None, overlap: int | None) -> None:
        super().__init__(tile, overlap, features.windows if features else (1024, 0))
        self.features = features

    def __call__(self, dates: TwoDates, advance: Advance = silent) -> Iterator[Piece]:
        otsu = Otsu(LONGEST)
        with tempfile.TemporaryFile() as spilled:
            for frame in self.frames(dates):
                before, after, no_data = dates.read(frame.window)
                lengths = self.lengths(before, after)[frame.inner].astype(np.float16)
                otsu.add(lengths[~no_data[frame.inner]].astype(np.float32))
                spilled.write(lengths.tobytes())  # np.save can miss a full disk
                advance(1)
            threshold = otsu.threshold()
            spilled.seek(0)
            for frame in self.frames(dates):
                *_, width, height = frame.kept
                lengths = np.frombuffer(spilled.read(2 * height * width), np.float16)
                scores = lengths.reshape(height, width).astype(np.float32)
                yield thresholded_piece(dates, frame, scores, threshold)

    def lengths(self, before: Image, after: Image) -> Floats:
        if self.features is None:
            return np.linalg.norm(after / np.float32(255) - before / np.float32(255), axis=-1)
        moves = torch.from_numpy(unit(self.features(after)) - unit(self.features(before)))
        squares = torch.zeros(before.shape[:2])
        for some in moves.permute(2, 0, 1)[None].split(CHANNELS_AT_ONCE, dim=1):
            squares += F.interpolate(some, squares.shape, mode="bilinear")[0].square().sum(0)
        return squares.sqrt().numpy()
