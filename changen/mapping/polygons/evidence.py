"""What the detector has said of the ground under any shape, read back from the scene's rasters."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from html import escape
from typing import Any, NamedTuple

import cv2
import numpy as np
import rasterio.windows
import shapely
from numpy.typing import NDArray
from rasterio import Affine, features
from rasterio.dtypes import dtype_rev, typename_fwd
from rasterio.features import rasterize

from changen.common.tiles import IGNORE, Mask, Region, Window
from changen.imagery.dates.two_dates import TwoDates

PIXELS_AT_ONCE = 2**21
PIXEL_METRES = 0.5  # finer images are reduced to this; it is the unit of the next two
LEAN, RIM = 6, 2  # how far a roof may move between the dates, and how far its edge reaches
CELL, CONTEXT = 256, 64  # footprints are read cell by cell, with ground that tells the light
# The correlation of two roofs' edges, and the change of colour in deviations of the cell's colours.
LEAST_CORRELATION, MOST_COLOUR_CHANGE = 0.4, 1.2
# Where all else looks nearly the same on both dates, more is asked of a roof: so much of the cell's
# correlation, and no more than a margin and a multiple of its change of colour.
SHARE_OF_CELL, COLOUR_MARGIN, TIMES_THE_CELL = 0.75, 0.4, 4
PLAIN = 0.002  # the energy of edges below which two roofs are alike for having none


class Crop(NamedTuple):
    window: Window
    inside: Region
    probability: NDArray[np.float32]  # NaN without data
    classes: Mask | None


class Cover(NamedTuple):
    """Counts of a shape's pixels."""

    seen: int  # those that have data
    changed: int
    probability: float  # the sum over those
    classes: NDArray[np.int64]  # (2 dates, class ids)

    def share_of(self, class_id: int) -> tuple[float, float]:
        """On each date, among the pixels that have data."""
        before, after = (self.classes[:, class_id] / max(1, self.seen)).tolist()
        return before, after


class Evidence:
    """Takes open rasters, and the windows that hold all their data.

    `classes` is `None` for a detector that knows none.
    """

    def __init__(self, probability: Any, classes: Any, islands: Sequence[Window]) -> None:
        self._probability, self._classes = probability, classes
        corners, sizes = np.reshape(islands, (-1, 2, 2)).transpose(1, 0, 2)
        self._starts, self._ends = corners, corners + sizes

    def crop(self, shape: Any) -> Crop | None:
        """`None` if it is too large to hold."""
        window = self._around(shape)
        return self._read(shape, window) if window.width * window.height <= PIXELS_AT_ONCE else None

    def cover(self, shape: Any) -> Cover:
        seen, changed, total, classes = 0, 0, 0.0, np.zeros((2, IGNORE + 1), np.int64)
        for strip in self._strips(shape):
            crop = self._read(shape, strip)
            valid = crop.inside & ~np.isnan(crop.probability)
            scores = crop.probability[valid]
            seen, changed = seen + len(scores), changed + int(np.count_nonzero(scores > 0.5))
            total += float(scores.sum(dtype=float))
            if crop.classes is not None:
                classes += [np.bincount(one[valid], minlength=IGNORE + 1) for one in crop.classes]
        return Cover(seen, changed, total, classes)

    def classes_in(self, window: Window) -> Mask:
        """(2 dates, height, width). What lies beyond the scene is without data."""
        x, y, width, height = window
        found = np.full((2, height, width), IGNORE, np.uint8)
        seen = self._around(shapely.box(x, y, x + width, y + height))
        if seen.width and seen.height:
            place = Window(seen.x - x, seen.y - y, seen.width, seen.height).slices
            found[:, *place] = self._classes.read(window=rasterio.windows.Window(*seen))
        return found

    def _strips(self, shape: Any) -> Iterator[Window]:
        """One shape can span the scene, and the empty ground between far tiles."""
        starts = np.maximum(self._starts, np.floor(shape.bounds[:2])).astype(int)
        sizes = np.minimum(self._ends, np.ceil(shape.bounds[2:])).astype(int) - starts
        for x, y, width, height in np.hstack([starts, sizes])[(sizes > 0).all(axis=1)].tolist():
            rows = max(1, PIXELS_AT_ONCE // width)
            for top in range(y, y + height, rows):
                yield Window(x, top, width, min(rows, y + height - top))

    def _around(self, shape: Any) -> Window:
        size = self._probability.shape[::-1]
        start = np.floor(shape.bounds[:2]).clip(0, size).astype(int)
        end = np.ceil(shape.bounds[2:]).clip(0, size).astype(int)
        return Window(*start.tolist(), *(end - start).tolist())

    def _read(self, shape: Any, window: Window) -> Crop:
        place = rasterio.windows.Window(*window)
        classes = self._classes.read(window=place) if self._classes else None
        return Crop(
            window, _inside(shape, window), self._probability.read(1, window=place), classes
        )


def _inside(shape: Any, window: Window) -> Region:
    """A traced shape is filled between its upright edges, as GDAL takes long to start."""
    x, y, width, height = window
    points, rings = shapely.get_coordinates(shapely.get_rings(shape), return_index=True)
    steps = np.diff(points, axis=0) * (np.diff(rings) == 0)[:, None]
    if not len(points) or (points % 1).any() or steps.all(1).any():
        corner = Affine.translation(x, y)
        return features.geometry_mask([shape], (height, width), corner, invert=True)
    upright = np.flatnonzero(steps[:, 1])
    ends = (points[np.r_[upright, upright + 1]] - (x, y)).clip(0, (width, height)).astype(int)
    flips = np.zeros((height + 1, width + 1), bool)
    np.logical_xor.at(flips, (ends[:, 1], ends[:, 0]), True)
    return np.logical_xor.accumulate(np.logical_xor.accumulate(flips[:-1, :-1]), axis=1)


def traced_in_file(marks: Any, islands: Sequence[Window]) -> Iterator[Any]:
    """The marked areas of an open raster. None crosses from one of `islands` to another."""
    for island in islands:
        with _view(marks, island) as own:
            yield from (area for area, _ in traced(rasterio.band(own, 1), rasterio.band(own, 1)))


def _view(file: Any, window: Window) -> Any:
    """A window as a raster of its own, which GDAL traces without holding it in memory."""
    x, y, width, height = window
    size, kind = f'xSize="{width}" ySize="{height}"', typename_fwd[dtype_rev[file.dtypes[0]]]
    return rasterio.open(
        f'<VRTDataset rasterXSize="{width}" rasterYSize="{height}">'
        f"<GeoTransform>{x},1,0,{y},0,1</GeoTransform>"
        f'<VRTRasterBand dataType="{kind}"><SimpleSource>'
        f"<SourceFilename>{escape(file.name)}</SourceFilename>"
        f'<SrcRect xOff="{x}" yOff="{y}" {size}/><DstRect xOff="0" yOff="0" {size}/>'
        "</SimpleSource></VRTRasterBand></VRTDataset>"
    )


def traced(values: Any, mask: Any, x: int = 0, y: int = 0) -> Iterator[tuple[Any, int]]:
    """Each area of one value within `mask`, along its pixels' edges. Takes arrays, or bands."""
    for outline, value in features.shapes(values, mask, transform=Affine.translation(x, y)):
        outer, *holes = map(np.array, outline["coordinates"])
        yield shapely.Polygon(outer, holes), int(value)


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
