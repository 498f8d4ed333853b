"""What the detector has said of the ground under any shape, read back from the scene's rasters."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np
import rasterio.windows
import shapely
from numpy.typing import NDArray
from rasterio import Affine, features
from rasterio.dtypes import dtype_rev, typename_fwd
from shapely.geometry import shape as shape_of

from changen.common.tiles import IGNORE, Mask, Region, Window

PIXELS_AT_ONCE = 2**21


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
        x, y, width, height = window
        left, top, right, bottom = shape.bounds
        inside = np.ones((height, width), bool)
        if shape.area < (right - left) * (bottom - top) or any(end % 1 for end in shape.bounds):
            inside = features.geometry_mask(
                [shape], inside.shape, Affine.translation(x, y), invert=True
            )
        place = rasterio.windows.Window(*window)
        classes = self._classes.read(window=place) if self._classes else None
        return Crop(window, inside, self._probability.read(1, window=place), classes)


def traced_in_files(values: Any, mask: Any, islands: Sequence[Window]) -> Iterator[tuple[Any, int]]:
    """As `traced`, of two open rasters. No area crosses from one of `islands` to another."""
    for island in islands:
        with _view(values, island) as own_values, _view(mask, island) as own_mask:
            yield from traced(rasterio.band(own_values, 1), rasterio.band(own_mask, 1))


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
        yield shape_of(outline), int(value)
