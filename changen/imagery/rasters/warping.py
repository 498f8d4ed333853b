"""A photo or its labels, read on another grid than their own."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.enums import Resampling
from rasterio.warp import reproject
from rasterio.warp import transform as transform_points

from changen.common.tiles import Image, Mask, Region, Window
from changen.imagery.rasters.georeferencing import apply, horizontal, subgrid

TOLERANCE = 0.25  # pixels, within which two grids are one
MOST_SOURCE_SIDE = 2048
ANY_CRS = "EPSG:3857"  # GDAL needs one, even between two grids of the same

ReadBands = Callable[[Window], tuple[NDArray[Any], Region]]


class Grid(NamedTuple):
    crs: Any
    transform: Affine
    width: int
    height: int

    def pixels_in(self, other: "Grid", x: Any, y: Any) -> NDArray[np.float64]:
        """Where points of this grid lie in the other, as (2, count)."""
        east, north = apply(self.transform, np.asarray(x, float), np.asarray(y, float))
        if systems := self.systems_with(other):
            east, north = map(np.array, transform_points(*systems, east, north))
        return np.array(apply(~other.transform, east, north))

    def outline_in(self, other: "Grid", window: Window) -> NDArray[np.float64]:
        x, y = np.meshgrid(np.linspace(0, window.width, 9), np.linspace(0, window.height, 9))
        return self.pixels_in(other, window.x + x.ravel(), window.y + y.ravel())

    def systems_with(self, other: "Grid") -> tuple[Any, Any] | None:
        """Both coordinate systems, if they differ. A grid without one is in the other's."""
        if not self.crs or not other.crs or self.crs == other.crs:
            return None
        systems = horizontal(self.crs), horizontal(other.crs)
        return systems if all(systems) and systems[0] != systems[1] else None

    def is_close_to(self, other: "Grid", pixels: float = TOLERANCE) -> bool:
        apart = self.outline_in(other, self.whole) - self.outline_in(self, self.whole)
        return self[2:] == other[2:] and bool(np.abs(apart).max() <= pixels)

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.width, self.height)


def clipped(points: NDArray[np.float64], grid: Grid, margin: float) -> Window | None:
    """The part of `grid` that the points span, if there is any."""
    if not (points := points[:, np.isfinite(points).all(0)]).size:
        return None
    left, top = np.floor(points.min(1) - margin).clip(0, grid[2:]).astype(int).tolist()
    right, bottom = np.ceil(points.max(1) + margin).clip(0, grid[2:]).astype(int).tolist()
    return Window(left, top, right - left, bottom - top) if right > left and bottom > top else None


class Regridding:
    """From the grid `own` to `grid`. Where they are whole pixels apart, pixels are copied."""

    def __init__(self, own: Grid, grid: Grid) -> None:
        self._own, self._grid = own, grid
        there = grid.outline_in(own, grid.whole)
        shifts = there - grid.outline_in(grid, grid.whole)
        self._shift = np.rint(shifts[:, 0]).astype(int).tolist()
        self.is_resampled = bool(np.abs(shifts.T - self._shift).max() > TOLERANCE)
        # Pixels of `own` to one of the grid's.
        self._scale = float(np.hypot(*np.ptp(there, axis=1)) / np.hypot(*grid[2:]))

    def labels(self, read: Callable[[Window], Mask], window: Window, beyond: int) -> Mask:
        """Each pixel takes the label at its centre."""
        x, y = np.add(window[:2], self._shift).tolist()
        fits = (
            0 <= x <= self._own.width - window.width and 0 <= y <= self._own.height - window.height
        )
        if fits and not self.is_resampled:
            return read(window._replace(x=x, y=y))
        mask = np.full((window.height, window.width), beyond, np.uint8)
        for part, target, source in self._parts(window):
            ids = read(source)
            bands = np.stack([ids, np.ones_like(ids)])
            ids, reached = self._warped(bands, source, target, Resampling.nearest)
            mask[part.slices] = np.where(reached, ids, beyond)
        return mask

    def bands(self, read: ReadBands, window: Window) -> tuple[NDArray[Any], Region]:
        """Resampled values, and where there are none."""
        if not self.is_resampled:
            x, y = self._shift
            return read(window._replace(x=window.x + x, y=window.y + y))
        no_data, found = np.ones((window.height, window.width), bool), None
        resampling = Resampling.average if self._scale > 1.5 else Resampling.bilinear
        for part, target, source in self._parts(window):
            values, absent = read(source)
            if found is None:
                found = np.zeros((len(values), *no_data.shape), values.dtype)
            # The last band tells how much of a pixel comes from data. Outside the photo it stays 0.
            bands = np.concatenate([np.where(absent, 0, values), ~absent[None] * np.uint8(255)])
            warped = self._warped(bands, source, target, resampling)
            found[:, *part.slices], no_data[part.slices] = warped[:-1], warped[-1] < 250
        if found is None:
            return np.zeros((1, *no_data.shape), np.uint8), no_data
        found[:, no_data] = 0
        return found, no_data

    def _parts(self, window: Window) -> Iterator[tuple[Window, Window, Window]]:
        """Pieces of the window: within it, on `grid`, and what they need of `own`."""
        step = max(16, int(MOST_SOURCE_SIDE / max(1, self._scale)))
        for y, x in product(range(0, window.height, step), range(0, window.width, step)):
            part = Window(x, y, min(step, window.width - x), min(step, window.height - y))
            target = part._replace(x=window.x + x, y=window.y + y)
            outline = self._grid.outline_in(self._own, target)
            if source := clipped(outline, self._own, 2 + self._scale):
                yield part, target, source

    def _warped(
        self, bands: NDArray[Any], source: Window, target: Window, resampling: Resampling
    ) -> NDArray[Any]:
        warped = np.zeros((len(bands), target.height, target.width), bands.dtype)
        systems = self._own.systems_with(self._grid) or (ANY_CRS, ANY_CRS)
        reproject(
            bands,
            warped,
            src_transform=subgrid(self._own.transform, source.x, source.y),
            dst_transform=subgrid(self._grid.transform, target.x, target.y),
            src_crs=systems[0],
            dst_crs=systems[1],
            resampling=resampling,
        )
        return warped


class Regridded(Regridding):
    """`own` is the grid of the photo."""

    def __init__(self, photo: Any, own: Grid, grid: Grid) -> None:
        super().__init__(own, grid)
        self.photo = photo

    def read(self, window: Window) -> tuple[Image, Region]:
        def as_bands(part: Window) -> tuple[NDArray[Any], Region]:
            image, no_data = self.photo.read(part)
            return image.transpose(2, 0, 1), no_data

        bands, no_data = self.bands(as_bands, window)
        if len(bands) == 1:  # the photo lies elsewhere
            bands = bands.repeat(3, 0)
        return np.ascontiguousarray(bands.transpose(1, 2, 0)), no_data

    def values(self, window: Window) -> tuple[NDArray[Any], Region]:
        """The stored values nearest to the window's pixels, (bands, count), and which are data."""
        y, x = np.mgrid[window.slices].reshape(2, -1) + 0.5
        points = self._grid.pixels_in(self._own, x, y)
        source = clipped(points, self._own, 1) or Window(0, 0, 1, 1)
        values, no_data = self.photo.values(source)
        places = np.floor(np.nan_to_num(points, nan=-1, posinf=-1, neginf=-1).T - source[:2])
        inside: Any = ((places >= 0) & (places < source[2:])).all(1)
        columns, rows = np.where(inside[:, None], places, 0).astype(int).T
        return values[:, rows, columns], inside & ~no_data[rows, columns]
