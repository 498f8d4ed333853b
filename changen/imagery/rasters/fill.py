"""Areas of one flat colour that stand for no-data, though the file does not declare them."""

from collections.abc import Callable
from functools import cached_property
from itertools import compress
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Region, Window
from changen.imagery.rasters.raster import Raster
from changen.imagery.rasters.windows import grown, within

# Fill values also occur in shadows, so only a run of this many pixels each way is no-data.
NO_DATA_SIDE = 15
# A white roof can touch a scene's edge too, but fill runs along much of it.
LEAST_CONTACT = 0.5  # of the shorter side
SEAM, MOST_SPECKS = 33, 1e-4
MOST_PATCHES, PATCH = 16, 256
CONTEXT, LONG = 512, 64  # pixels


def solid_areas(fill: Region) -> Region:
    if np.count_nonzero(fill) < NO_DATA_SIDE:
        return np.zeros_like(fill)
    square = np.ones((NO_DATA_SIDE, NO_DATA_SIDE), np.uint8)
    return cv2.morphologyEx(fill.view(np.uint8), cv2.MORPH_OPEN, square) > 0


def long_lines(fill: Region) -> Region:
    """Such as warping leaves between two sheets."""
    if np.count_nonzero(fill) < LONG:
        return np.zeros_like(fill)
    across, down = (
        cv2.morphologyEx(
            fill.view(np.uint8), cv2.MORPH_OPEN, np.ones(shape, np.uint8), borderValue=0
        )
        for shape in ((1, LONG + 1), (LONG + 1, 1))
    )
    return (across | down) > 0


def on_rim(is_fill: Callable[[NDArray[Any]], Region], bands: NDArray[Any]) -> bool:
    return any(is_fill(side).any() for side in (bands[:, [0, -1]], bands[:, :, [0, -1]]))


class EdgeFill:
    """The collar that mosaicking or warping leaves: one colour, joined to the edge of the data."""

    def __init__(self, raster: Raster, is_fill: Callable[[NDArray[Any]], Region]) -> None:
        self._raster, self._is_fill = raster, is_fill
        self._least = LEAST_CONTACT * min(raster.width, raster.height)
        self._last: tuple[Window, Region] | None = None

    @cached_property
    def present(self) -> bool:
        return self._contact() >= self._least

    def within(self, window: Window, bands: NDArray[Any]) -> Region | bool:
        raster = self._raster
        # A collar enters a window by its rim. Asking that first spares decoding a JPEG's edges.
        if not (raster.has_gaps or (on_rim(self._is_fill, bands) and self.present)):
            return False
        if not raster.windowed:
            context = raster.whole
        elif _has_large_piece(self._is_fill(bands) & np.logical_not(raster.masked(window))):
            context = grown(window, CONTEXT, raster.whole)
        else:
            return False
        if self._last is None or self._last[0] != context:
            self._last = context, self._collar_in(context)
        return self._last[1][within(window, context)]

    def _collar_in(self, context: Window) -> Region:
        """A raster that is too large to hold is followed only so far, which no roof reaches."""
        raster = self._raster
        gaps = np.zeros(context[:1:-1], bool) | raster.masked(context)
        fill = self._is_fill(raster.read(context)) & ~gaps
        count, pieces = cv2.connectedComponents(fill.view(np.uint8), connectivity=4)
        x, y, width, height = context
        sides = pieces[:, 0], pieces[0], pieces[:, -1], pieces[-1]
        are_edges = x == 0, y == 0, x + width == raster.width, y + height == raster.height
        beside_gaps = pieces[cv2.dilate(gaps.view(np.uint8), np.ones((3, 3), np.uint8)) > 0]
        contact = np.bincount(
            np.hstack([beside_gaps, *compress(sides, are_edges)]), minlength=count
        )
        least = min(self._least, CONTEXT) if raster.windowed else self._least
        kept = (contact >= least / 4) & (self.present or contact[1:].sum() >= least)
        for side, is_edge in zip(sides, are_edges, strict=True):
            if not is_edge:
                kept[side] = True
        kept[0] = False
        collar = kept[pieces]
        return collar & _is_blank(collar)

    def _contact(self) -> float:
        """The length of the scene's edge that has the colour. A long edge is sampled."""
        raster, total = self._raster, 0.0
        for length, across, upright in (
            (raster.width, raster.height, False),
            (raster.height, raster.width, True),
        ):
            step = min(length, PATCH) if raster.windowed else length
            starts = np.linspace(0, length - step, min(MOST_PATCHES, -(-length // step)), dtype=int)
            for line in {0, across - 1}:
                windows = [
                    Window(line, start, 1, step) if upright else Window(start, line, step, 1)
                    for start in starts.tolist()
                ]
                total += length * np.mean([self._is_fill(raster.read(one)) for one in windows])
        return total


def _is_blank(collar: Region) -> bool:
    """An overexposed roof has vents and joints, which are small holes in its white.

    JPEG's ringing leaves such holes too, but only along the seam.
    """
    closed = cv2.morphologyEx(collar.view(np.uint8), cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8))
    inner = cv2.erode(closed, np.ones((SEAM, SEAM), np.uint8)) > 0
    return bool(np.count_nonzero(inner & ~collar) <= MOST_SPECKS * np.count_nonzero(inner))


def _has_large_piece(fill: Region) -> bool:
    sizes = cv2.connectedComponentsWithStats(fill.view(np.uint8))[2][1:, cv2.CC_STAT_AREA]
    return bool(sizes.max(initial=0) >= min(LONG, fill.size))
