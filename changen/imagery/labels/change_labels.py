"""A real pair's label of change, whatever grey levels or colours it marks change with."""

from functools import cached_property

import cv2
import numpy as np

from changen.common.errors import UnreadableScene
from changen.common.tiles import CHANGE_CLASSES, IGNORE, Mask, Window
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.masks import ABSENT, BLACK, BRIGHT, WHITE, MaskFile

LARGEST_ID, MIDDLE = 16, 128
AREA = np.ones((3, 3), np.uint8)  # no blurred edge is of one level over so much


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
