"""Whether a footprint shows the same roof on both dates. Detectors miss one that is replaced."""

from collections import defaultdict
from typing import Any

import cv2
import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.features import rasterize

from changen.common.tiles import Region, Window
from changen.imagery.dates.two_dates import TwoDates

PIXEL_METRES = 0.5  # finer images are reduced to this; it is the unit of the next two
LEAN, RIM = 6, 2  # how far a roof may move between the dates, and how far its edge reaches
CELL, CONTEXT = 256, 64  # footprints are read cell by cell, with ground that tells the light
# The correlation of two roofs' edges, and the change of colour in deviations of the cell's colours.
LEAST_CORRELATION, MOST_COLOUR_CHANGE = 0.4, 1.2
# Where all else looks nearly the same on both dates, more is asked of a roof: so much of the cell's
# correlation, and no more than a margin and a multiple of its change of colour.
SHARE_OF_CELL, COLOUR_MARGIN, TIMES_THE_CELL = 0.75, 0.4, 4
PLAIN = 0.002  # the energy of edges below which two roofs are alike for having none


def unlike_roofs(shapes: Any, dates: TwoDates) -> list[bool]:
    """Of a very large footprint, the part near a point within it is compared."""
    step = max(1, round(PIXEL_METRES / max(dates.metres or (1,))))
    points = shapely.get_coordinates(shapely.point_on_surface(shapes))
    places = points.clip(0, (dates.width - 1, dates.height - 1)) // (CELL * step)
    cells, found = defaultdict(list), dict[int, bool]()
    for at, (column, row) in enumerate(places.tolist()):
        cells[row, column].append(at)
    for (row, column), members in sorted(cells.items()):
        corner = np.multiply((column, row), CELL * step).astype(int)
        start = (corner - CONTEXT * step).clip(0)
        end = np.minimum(corner + (CELL + CONTEXT) * step, (dates.width, dates.height))
        cell = _Cell(dates, Window(*start.tolist(), *(end - start).tolist()), step)
        found |= {at: cell.is_unlike(shapes[at]) for at in members}
    return [found[at] for at in range(len(shapes))]


class _Cell:
    def __init__(self, dates: TwoDates, window: Window, step: int) -> None:
        size = max(1, window.width // step), max(1, window.height // step)
        *images, no_data = (
            cv2.resize(layer.astype(np.float32), size, interpolation=cv2.INTER_AREA)
            for layer in dates.read(window)
        )
        self._valid = cv2.erode((no_data == 0).view(np.uint8), np.ones((5, 5), np.uint8)) > 0
        self._grid = Affine(step, 0, window.x, 0, step, window.y)
        self._colours = [_standardised(image, no_data < 1) for image in images]
        earlier, later = (_edges(image) * self._valid[..., None] for image in images)
        self._edges = earlier, cv2.copyMakeBorder(later, *[LEAN] * 4, cv2.BORDER_CONSTANT)
        correlation = np.vdot(earlier, later) / (
            np.linalg.norm(earlier) * np.linalg.norm(later) + 1e-6
        )
        self._least_correlation = max(LEAST_CORRELATION, SHARE_OF_CELL * float(correlation))
        changes = np.abs(np.subtract(*self._colours))[self._valid]
        usual = float(np.median(changes)) if changes.size else 0
        self._most_colour_change = min(MOST_COLOUR_CHANGE, COLOUR_MARGIN + TIMES_THE_CELL * usual)

    def is_unlike(self, shape: Any) -> bool:
        inside = rasterize(
            [shape], self._valid.shape, transform=self._grid, all_touched=True, dtype="uint8"
        )
        inside &= self._valid
        if not inside.any():
            return True  # it cannot be checked
        around = cv2.dilate(inside, np.ones((2 * RIM + 1,) * 2, np.uint8))
        x, y, width, height = cv2.boundingRect(around)
        weights = around[y : y + height, x : x + width].astype(np.float32)
        earlier = self._edges[0][y : y + height, x : x + width] * weights[..., None]
        later = self._edges[1][y : y + height + 2 * LEAN, x : x + width + 2 * LEAN]
        energy = cv2.matchTemplate(np.square(later).sum(2), weights, cv2.TM_CCORR).clip(0)
        floor = PLAIN * weights.sum()
        scores = (cv2.matchTemplate(later, earlier, cv2.TM_CCORR) + floor) / np.sqrt(
            (energy + floor) * (np.square(earlier).sum() + floor)
        )
        _, best, _, (across, down) = cv2.minMaxLoc(scores)
        rows, columns = np.nonzero(inside)
        moved = (
            (rows + down - LEAN).clip(0, len(inside) - 1),
            (columns + across - LEAN).clip(0, inside.shape[1] - 1),
        )
        before, after = self._colours[0][rows, columns], self._colours[1][moved]
        colour_change = np.abs(np.median(before - after, axis=0)).max()
        return bool(best < self._least_correlation or colour_change > self._most_colour_change)


def _standardised(image: NDArray[np.float32], valid: Region) -> NDArray[np.float32]:
    seen = image[valid] if valid.any() else image[0]
    return (image - seen.mean(0)) / (seen.std(0) + 4)


def _edges(image: NDArray[np.float32]) -> NDArray[np.float32]:
    """Each edge as a vector of twice its angle, so that it matters not which side is brighter."""
    grey = cv2.GaussianBlur(np.log(image.mean(2) + 16), (0, 0), 0.8)
    slope = cv2.Sobel(grey, -1, 1, 0) + 1j * cv2.Sobel(grey, -1, 0, 1)
    strength = np.abs(slope)
    doubled = slope**2 / (strength + 1e-6) / (strength + np.median(strength) + 0.05)
    return cv2.GaussianBlur(np.dstack([doubled.real, doubled.imag]).astype(np.float32), (0, 0), 0.8)
