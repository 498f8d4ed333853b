"""An open change pair: both dates and their labels, read by window."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from changen.common.tiles import CHANGE_CLASSES, IGNORE, Mask, Window
from changen.imagery.datasets.paired.folders import Pair
from changen.imagery.datasets.paired.second import SECOND
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.masks import BRIGHT, MaskFile
from changen.imagery.rasters.raster import Raster
from changen.imagery.rasters.two_dates import TwoDates, require_same_size

LARGEST_ID = 16  # a grey level above it is the faint edge of a white shape, not a class


class Truth(NamedTuple):
    change: Mask
    classes: Mask | None  # (2 dates, height, width) in SECOND's ids, where 0 is unchanged


class OpenPair:
    def __init__(self, root: Path, pair: Pair, bands: tuple[str, ...] | None = None) -> None:
        self.dates = TwoDates(root / pair.before, root / pair.after, bands)
        self._labels = [MaskFile(Raster(root / name)) for name in pair.labels]
        for labels in self._labels:
            require_same_size(labels.raster, self.dates.rasters[0])
        rasters = (labels.raster for labels in self._labels)
        self.held_bytes = self.dates.held_bytes + sum(raster.held_bytes for raster in rasters)

    def truth(self, window: Window) -> Truth:
        if len(self._labels) == 1:
            return Truth(_read_change(self._labels[0], window), None)
        classes = np.stack([labels.read(window, SECOND) for labels in self._labels])
        ignored = (classes == IGNORE).any(axis=0)
        return Truth(np.where(ignored, np.uint8(IGNORE), classes[0] != 0), classes)


def _read_change(labels: MaskFile, window: Window) -> Mask:
    values = labels.survey.values or frozenset()
    if values - BRIGHT - {0, 1} and LARGEST_ID < max(values) <= 255:
        return (labels.levels(window) >= 128).astype(np.uint8)
    # White is change, unless the file marks change with 1.
    return labels.read(window, Legend(CHANGE_CLASSES, bright_is_object=1 not in values))
