"""A photo read on another grid than its own."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.enums import Resampling
from rasterio.warp import reproject
from rasterio.warp import transform as transform_points

from changen.common.tiles import Image, Region, Window
from changen.imagery.rasters.georeferencing import apply, subgrid
from changen.imagery.rasters.photo import Photo

TOLERANCE = 0.25  # pixels, within which two grids are one
MOST_SOURCE_SIDE = 2048
ANY_CRS = "EPSG:3857"  # GDAL needs one, even between two grids of the same


class Grid(NamedTuple):
    crs: Any
    transform: Affine
    width: int
    height: int

    def pixels_in(self, other: "Grid", x: Any, y: Any) -> NDArray[np.float64]:
        """Where points of this grid lie in the other, as (2, count)."""
        east, north = apply(self.transform, np.asarray(x, float), np.asarray(y, float))
        if self.crs and other.crs and self.crs != other.crs:
            east, north = map(np.array, transform_points(self.crs, other.crs, east, north))
        return np.array(apply(~other.transform, east, north))

    def outline_in(self, other: "Grid", window: Window) -> NDArray[np.float64]:
        x, y = np.meshgrid(np.linspace(0, window.width, 9), np.linspace(0, window.height, 9))
        return self.pixels_in(other, window.x + x.ravel(), window.y + y.ravel())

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


class Regridded:
    """`own` is the photo's grid. Where that is `grid` shifted by whole pixels, they are copied."""

    def __init__(self, photo: Photo, own: Grid, grid: Grid) -> None:
        self.photo, self._own, self._grid = photo, own, grid
        there = grid.outline_in(own, grid.whole)
        shifts = there - grid.outline_in(grid, grid.whole)
        self._shift = np.rint(shifts[:, 0]).astype(int).tolist()
        self.is_resampled = bool(np.abs(shifts.T - self._shift).max() > TOLERANCE)
        # The photo's pixels to one of the grid's.
        self._scale = float(np.hypot(*np.ptp(there, axis=1)) / np.hypot(*grid[2:]))

    def read(self, window: Window) -> tuple[Image, Region]:
        if not self.is_resampled:
            x, y = self._shift
            return self.photo.read(window._replace(x=window.x + x, y=window.y + y))
        image = np.zeros((window.height, window.width, 3), np.uint8)
        no_data = np.ones(image.shape[:2], bool)
        step = max(16, int(MOST_SOURCE_SIDE / max(1, self._scale)))
        for y, x in product(range(0, window.height, step), range(0, window.width, step)):
            part = Window(x, y, min(step, window.width - x), min(step, window.height - y))
            if warped := self._warped(part._replace(x=window.x + x, y=window.y + y)):
                image[part.slices], no_data[part.slices] = warped
        image[no_data] = 0
        return image, no_data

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

    def _warped(self, window: Window) -> tuple[Image, Region] | None:
        own, grid = self._own, self._grid
        if not (source := clipped(grid.outline_in(own, window), own, 2 + self._scale)):
            return None
        image, no_data = self.photo.read(source)
        # The last band tells how much of a pixel comes from data. Outside the photo it stays 0.
        bands = np.concatenate([image.transpose(2, 0, 1), ~no_data[None] * np.uint8(255)])
        warped = np.zeros((len(bands), window.height, window.width), np.uint8)
        known = own.crs and grid.crs
        reproject(
            bands,
            warped,
            src_transform=subgrid(own.transform, source.x, source.y),
            dst_transform=subgrid(grid.transform, window.x, window.y),
            src_crs=own.crs if known else ANY_CRS,
            dst_crs=grid.crs if known else ANY_CRS,
            resampling=Resampling.average if self._scale > 1.5 else Resampling.bilinear,
        )
        return warped[:3].transpose(1, 2, 0), warped[3] < 250
