"""An open change pair: both dates and their labels, read by window."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from changen.common.damage import DAMAGE_CLASSES, INTACT
from changen.common.tiles import IGNORE, Mask, Window
from changen.imagery.datasets.paired.folders import Pair
from changen.imagery.datasets.paired.second import GT_FOLDER_ORDER, SECOND
from changen.imagery.datasets.xview2 import GradedFootprints
from changen.imagery.labels.change_labels import ChangeLabel
from changen.imagery.labels.footprints import Footprints
from changen.imagery.labels.legend import BUILDINGS, Legend
from changen.imagery.labels.masks import MaskFile
from changen.imagery.labels.shapes import ShapeMask
from changen.imagery.rasters.alignment import AlignedLabels
from changen.imagery.rasters.raster import Raster
from changen.imagery.rasters.two_dates import TwoDates
from changen.imagery.source import Scene

DAMAGE = Legend(DAMAGE_CLASSES)

Read = Callable[[Window], Mask]


class Truth(NamedTuple):
    change: Mask
    classes: Mask | None  # (2 dates, height, width) in SECOND's ids, where 0 is unchanged
    grades: Mask | None = None  # (2 dates, height, width): buildings as intact, then their damage


class OpenPair:
    def __init__(
        self,
        root: Path,
        pair: Pair,
        bands: tuple[str, ...] | None = None,
        pixel_size: float | None = None,
    ) -> None:
        images = root / pair.before, root / pair.after
        self.dates = TwoDates(*images, bands, quiet=True, pixel_size=pixel_size)
        self.held_bytes, self._graded = self.dates.held_bytes, pair.graded
        if pair.graded:
            self._labels = [
                self._dated(root, Scene(pair.before, pair.labels[0]), BUILDINGS),
                self._dated(root, Scene(pair.after, pair.labels[1]), DAMAGE),
            ]
        else:
            in_gt_folders = "gt_t1" in pair.labels[0].lower().split("/")
            read = _change if len(pair.labels) == 1 else _renumbered if in_gt_folders else _classes
            self._labels = [self._mask(root / name, read) for name in pair.labels]

    def truth(self, window: Window) -> Truth:
        labels = np.stack([one.read(window) for one in self._labels])
        labels = np.where(self.dates.beyond_later(window), np.uint8(IGNORE), labels)
        if len(labels) == 1:
            return Truth(labels[0], None)
        if self._graded:
            change = np.where(labels[1] == IGNORE, np.uint8(IGNORE), labels[1] > INTACT)
            return Truth(change, None, labels)
        ignored = (labels == IGNORE).any(axis=0)
        return Truth(np.where(ignored, np.uint8(IGNORE), labels[0] != 0), labels)

    def _mask(self, path: Path, reader: Callable[[MaskFile], Read]) -> AlignedLabels:
        file = MaskFile(Raster(path))
        self.held_bytes += file.raster.held_bytes
        return self.dates.aligned(file.raster, reader(file))

    def _dated(self, root: Path, scene: Scene, legend: Legend) -> AlignedLabels:
        """xView2's labels of one date: a target, or polygons in the pixels of its image."""
        path, has_grades = root / str(scene.labels), legend is DAMAGE
        if path.suffix.lower() != ".json":
            return self._mask(path, _grades if has_grades else _change)
        image = Raster(root / scene.image)
        reader = GradedFootprints(root) if has_grades else Footprints(root, buildings=True)
        polygons = ShapeMask(reader.shapes(scene, image), legend, path, {})
        return self.dates.aligned(image, polygons.read)


def _grades(labels: MaskFile) -> Read:
    return partial(labels.read, legend=DAMAGE)


def _classes(labels: MaskFile) -> Read:
    return partial(labels.read, legend=SECOND)


def _renumbered(labels: MaskFile) -> Read:
    ids = np.arange(256, dtype=np.uint8)
    if not labels.is_coloured_as(SECOND):
        ids[: len(GT_FOLDER_ORDER)] = list(map(SECOND.names.index, GT_FOLDER_ORDER))
    return lambda window: ids[labels.read(window, SECOND)]


def _change(labels: MaskFile) -> Read:
    return ChangeLabel(labels).read
