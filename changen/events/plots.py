"""The ground that a parcel or a new object takes, fitted to what the scene holds."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from changen.common.regions import MIN_OBJECT_PIXELS
from changen.common.tiles import Image, Mask, Region, Window

MARGIN = 12  # around a plot, so that an object at its edge can be taken in whole
CROOKEDNESS, TURN = 0.07, 6  # of a corner, in the shorter side; and of a bearing, in degrees
STRIP_SHARE, STRIP_WIDTHS = 0.15, (8, 28)  # for roads and canals
EVERY, NEIGHBOURHOOD = 3, 17  # in pixels: how far apart edges vote, and how far a vote carries


class Plot(NamedTuple):
    box: Window
    shape: Region  # within the box


def bearing_of(image: Image) -> float:
    """In degrees, the direction of most edges. Fields and streets lie along it or across it."""
    return float(np.angle(np.sum(_votes_of_edges(image)), deg=True) / 4)


def bearings_of(image: Image) -> NDArray[np.float32]:
    """For each pixel, the bearing of the edges near it, as streets bend."""
    votes = _votes_of_edges(image)
    near = cv2.GaussianBlur(np.dstack([votes.real, votes.imag]), (0, 0), NEIGHBOURHOOD / EVERY)
    near = cv2.resize(near.astype(np.float32), image.shape[1::-1])
    return np.degrees(np.arctan2(near[..., 1], near[..., 0])) / 4


def _votes_of_edges(image: Image) -> NDArray[np.complex128]:
    """At four times their angles, edges that are square to each other vote alike."""
    grey = cv2.blur(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), (3, 3))
    across, down = (
        cv2.Sobel(grey, cv2.CV_16S, *axis)[::EVERY, ::EVERY] for axis in ((1, 0), (0, 1))
    )
    slopes = across + 1j * down
    return slopes**4 / (1 + abs(slopes) ** 3)


def laid_at(shape: Region, corner: tuple[int, int], blocked: Mask) -> Plot | None:
    """The part of `shape` within the tile, unless it is blocked or too small to show."""
    (top, left), (height, width) = corner, blocked.shape
    y, x = max(0, top), max(0, left)
    visible = shape[y - top : height - top, x - left : width - left]
    box = Window(x, y, visible.shape[1], visible.shape[0])
    fits = (
        not np.logical_and(blocked[box.slices], visible).any()
        and np.count_nonzero(visible) >= MIN_OBJECT_PIXELS
    )
    return Plot(box, visible) if fits else None


def draw_plot(
    free: Region, sides: ArrayLike, bearing: float, generator: np.random.Generator
) -> Plot:
    """Around a pixel of `free`, which must have one. `sides` are the least and the most."""
    (y, x), (least, most) = random_pixel(free, generator), np.asarray(sides)
    lengths = np.exp(generator.uniform(np.log(least), np.log(most), 2))
    if generator.random() < STRIP_SHARE:
        lengths = np.array([most, np.clip(generator.uniform(*STRIP_WIDTHS), least, most)])
    turn = bearing + generator.normal(0, TURN) + 90 * generator.integers(2)
    corners = cv2.boxPoints(((x, y), lengths.tolist(), turn))
    corners = np.rint(corners + generator.normal(0, CROOKEDNESS * lengths.min(), (4, 2)))
    start = np.maximum(corners.min(0) - MARGIN, 0).astype(int)
    end = np.minimum(corners.max(0) + MARGIN, free.shape[::-1]).astype(int)
    box = Window(*start.tolist(), *(end - start).tolist())
    drawn = np.zeros((box.height, box.width), np.uint8)
    cv2.fillPoly(drawn, [(corners - start).astype(np.int32)], 1)
    return Plot(box, (drawn > 0) & free[box.slices])


def random_pixel(region: Region, generator: np.random.Generator) -> tuple[int, int]:
    """Its row and column."""
    ends = np.cumsum(np.count_nonzero(region, axis=1))
    number = int(generator.integers(ends[-1]))
    row = int(np.searchsorted(ends, number, side="right"))
    return row, int(np.flatnonzero(region[row])[number - ends[row]])
