"""Clouds of a date that has no mask: white, smooth, absent on the other date, and soft-edged.

The edge is what tells a cloud from a white roof, which is as sharp as anything in its image.
"""

import zlib
from collections.abc import Callable
from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image, Region, Window
from changen.imagery.rasters.windows import cells_under, grown, within

WHITE, MOST_TINT, LEAST_LIFT, MOST_GRAIN = 175, 35, 40, 2.2  # grey levels
LEAST_TOP, MOST_CORE_TINT = 198, 18  # in its thickest part; sand and roads are duller or tinted
RECTANGULAR = 0.87  # of the least rectangle around it, of which an ellipse fills 0.79
LEAST_AREA, CORE = 150, 0.8  # pixels, and the share of its height above the ground
# An edge's steepest slope, as a share of its height; and that share beside the ground's edges.
SOFT, SOFT_HALFWAY, SOFTER = 0.2, 0.28, 0.65
FRINGE = (8, 64)  # pixels around the white, through which the ground shows only dimly
CELL, CONTEXT = 1024, 96


class BrightClouds:
    """They are found in fixed cells, so that every window shows the same.

    Args:
        read: Gives both dates of a window, and where either has no data.
        shared: Gives the part of a window in which both have tiles.
    """

    def __init__(
        self,
        read: Callable[[Window], tuple[Image, Image, Region]],
        shared: Callable[[Window], Window | None],
        whole: Window,
    ) -> None:
        self._read, self._shared, self._whole = read, shared, whole
        self._cell = cache(self._found_in)

    def read(self, date: int, window: Window) -> Region:
        cloudy = np.zeros((window.height, window.width), bool)
        for cell in cells_under(window, CELL, self._whole):
            if packed := self._cell(cell)[date]:
                part = grown(cell, 0, window)
                found = np.frombuffer(zlib.decompress(packed), bool).reshape(cell.height, -1)
                cloudy[within(part, window)] = found[within(part, cell)]
        return cloudy

    def _found_in(self, cell: Window) -> list[bytes]:
        context = grown(cell, CONTEXT, self._whole)
        both = np.zeros((2, context.height, context.width), bool)
        if part := self._shared(context):
            before, after, no_data = self._read(part)
            for found, dates in zip(both, ((before, after), (after, before)), strict=True):
                found[within(part, context)] = clouds_of(*dates, no_data)
        inner = (one[within(cell, context)] for one in both)
        return [zlib.compress(one.tobytes()) if one.any() else b"" for one in inner]


def clouds_of(image: Image, other: Image, no_data: Region) -> Region:
    cloudy = np.zeros(no_data.shape, bool)
    red, green, blue = cv2.split(image)
    darkest, brightest = cv2.min(cv2.min(red, green), blue), cv2.max(cv2.max(red, green), blue)
    white = (darkest >= WHITE) & (brightest - darkest <= MOST_TINT) & ~no_data
    beneath = cv2.cvtColor(other, cv2.COLOR_RGB2GRAY)
    white &= cv2.subtract(brightest, beneath) >= LEAST_LIFT / 2
    white = cv2.morphologyEx(white.view(np.uint8), cv2.MORPH_OPEN, _square(5))
    if cv2.countNonZero(white) < LEAST_AREA:
        return cloudy
    count, pieces, boxes, _ = cv2.connectedComponentsWithStats(white)
    whole = Window(0, 0, *no_data.shape[::-1])
    for number in np.flatnonzero(boxes[1:count, cv2.CC_STAT_AREA] >= LEAST_AREA) + 1:
        near = grown(Window(*boxes[number, :4].tolist()), FRINGE[1], whole).slices
        if found := _cloud(pieces[near] == number, image[near], beneath[near], no_data[near]):
            core, fringe = found
            cloudy[near] |= cv2.distanceTransform((~core).view(np.uint8), cv2.DIST_L2, 3) <= fringe
    return cloudy


def _cloud(
    white: Region, image: Image, beneath: Image, no_data: Region
) -> tuple[Region, float] | None:
    """The thickest part of a white area, and how far it fades out. `None` if it is no cloud."""
    values = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(np.float32)
    smooth, seen = cv2.blur(values, (5, 5)), cv2.dilate(no_data.view(np.uint8), _square(9)) == 0
    thickest = np.unravel_index(np.argmax(cv2.blur(smooth * white, (15, 15)) * white), white.shape)
    top, rest = smooth[thickest], seen & ~white
    lift = top - np.median(values[rest] if rest.any() else beneath)
    if top < LEAST_TOP or lift < LEAST_LIFT:
        return None

    fine = cv2.GaussianBlur(values, (3, 3), 0)  # without the sensor's noise

    def above(share: float) -> Region:
        high = (fine >= top - (1 - share) * lift).view(np.uint8)
        pieces = cv2.connectedComponents(cv2.morphologyEx(high, cv2.MORPH_OPEN, _square(5)))[1]
        return (pieces == pieces[thickest]) & (pieces > 0)

    # A cloud may touch a roof that is white on both dates, whose outline then tells nothing.
    is_new = fine - cv2.dilate(beneath, _square(5)) >= LEAST_LIFT / 2
    core = above(CORE) & (fine - beneath >= LEAST_LIFT / 2)
    if np.count_nonzero(core) < LEAST_AREA or 3 * np.count_nonzero(core) < np.count_nonzero(
        above(CORE)
    ):
        return None
    grain = np.percentile(np.abs(fine - smooth)[core], 75)
    if grain > MOST_GRAIN or np.ptp(image[core].mean(0)) > MOST_CORE_TINT:
        return None
    if core[seen].all():  # it fills the view, as no roof does
        return (core, FRINGE[0]) if min(core.shape) > 4 * FRINGE[1] else None
    if _is_rectangular(white) or _is_rectangular(above(0.5)):
        return None
    slopes = np.hypot(cv2.Sobel(values, -1, 1, 0), cv2.Sobel(values, -1, 0, 1)) / 8
    steepest = cv2.dilate(slopes, _square(3))

    def steepness(area: Region) -> float:
        outline = area & seen & (cv2.erode(area.view(np.uint8), _square(3)) == 0)
        own = steepest[outline & is_new]
        return float(np.median(own) / lift) if 3 * len(own) > np.count_nonzero(outline) else 1

    # A blurred image, or one of coarser pixels, has soft roofs too.
    heights = cv2.morphologyEx(values, cv2.MORPH_GRADIENT, _square(21))
    ground = (
        seen & (cv2.dilate(white.view(np.uint8), _square(33)) == 0) & (heights > LEAST_LIFT / 2)
    )
    usual = np.percentile((steepest / heights.clip(1))[ground], 95) if ground.any() else 1
    if (inner := steepness(above(CORE))) > min(SOFT, SOFTER * usual) or steepness(
        above(0.5)
    ) > SOFT_HALFWAY:
        return None
    return core, float(np.clip(2.2 / max(inner, 1e-3), *FRINGE))


def _is_rectangular(area: Region) -> bool:
    """What the view cuts off has straight sides, whatever it is."""
    if area[[0, -1]].any() or area[:, [0, -1]].any():
        return False
    width, height = cv2.minAreaRect(cv2.findNonZero(area.view(np.uint8)))[1]
    return np.count_nonzero(area) > RECTANGULAR * (width + 1) * (height + 1)


def _square(side: int) -> NDArray[np.uint8]:
    return np.ones((side, side), np.uint8)
