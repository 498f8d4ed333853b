"""An open change pair: both dates and their labels, read by window."""

from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from changen.common.class_names import DAMAGE_CLASSES, INTACT
from changen.common.errors import UnreadableScene
from changen.common.tiles import CHANGE_CLASSES, IGNORE, Mask, Window
from changen.imagery.datasets.paired.folders import Pair
from changen.imagery.datasets.paired.second import GT_FOLDER_ORDER, SECOND
from changen.imagery.datasets.xview2 import GradedFootprints
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.labels.legend import BUILDINGS, Legend
from changen.imagery.labels.masks import ABSENT, BLACK, BRIGHT, WHITE, MaskFile
from changen.imagery.labels.polygons.footprints import Footprints
from changen.imagery.labels.polygons.shapes import ShapeMask
from changen.imagery.rasters.alignment import AlignedLabels
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Scene

DAMAGE = Legend(DAMAGE_CLASSES)

Read = Callable[[Window], Mask]
LARGEST_ID, MIDDLE = 16, 128
AREA = np.ones((3, 3), np.uint8)  # no blurred edge is of one level over so much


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


class ChangeLabel:
    def __init__(self, file: MaskFile) -> None:
        self.file = file

    def read(self, window: Window) -> Mask:
        file, survey = self.file, self.file.survey
        if survey.values is None:
            kinds = sorted(file.painted(None) - {BLACK})
            if len(kinds) > 1 and BLACK in file.painted(None) and WHITE not in kinds:
                ids = file.read(window, Legend(("", *map(str, kinds)), (BLACK, *kinds)))
                return (ids > 0).astype(np.uint8)
        if not (survey.values or frozenset()) - BRIGHT - {0, 1}:
            # White is change, unless the file marks change with 1.
            bright = 1 not in (survey.values or ())
            return file.read(window, Legend(CHANGE_CLASSES, bright_is_object=bright))
        levels, (least, ignored) = file.levels(window), self._rule
        return np.where(np.isin(levels, ignored), IGNORE, levels >= least).astype(np.uint8)

    @cached_property
    def _rule(self) -> tuple[float, list[int]]:
        """The least level of change, and the levels that are ignored.

        A level that covers an area is a kind of change, and any other is the edge of one.
        """
        values, name = self.file.survey.values or frozenset(), self.file.raster.name
        levels = self.file.levels(self.file.middle).astype(np.float32)
        flat = cv2.erode(levels, AREA) == cv2.dilate(levels, AREA)
        areas = set(np.unique(levels[flat]).astype(int).tolist()) - {0, ABSENT}
        shown = ", ".join(map(str, sorted(values)[:8]))
        if 0 not in values and len(areas - BRIGHT) > 1:
            raise UnreadableScene(
                f"{name} holds the values {shown} and no 0, so it does not tell which is "
                "unchanged. Save unchanged ground as 0, and change as 1."
            )
        numbered = max(values - BRIGHT) <= LARGEST_ID and (areas - BRIGHT or not areas)
        if numbered or self.file.raster.marks_ignore or self._is_indexed:
            return 1, [ABSENT, *BRIGHT]
        if areas & BRIGHT and min(areas) < MIDDLE:
            raise UnreadableScene(
                f"{name} has areas of both white and the grey level {min(areas)}, which may be a "
                "kind of change or doubt. Save unchanged ground as 0, change as 1 and doubt as 255."
            )
        if not areas and len(values - {0}) > 1:  # the faint edge of a shape beyond the tile
            return MIDDLE, [ABSENT]
        return min(areas or values - {0}) / 2, [ABSENT]

    @property
    def _is_indexed(self) -> bool:
        """The values are places in a palette of colours, and so no shades."""
        return self.file.raster.palette is not None and not self.file.survey.grey
