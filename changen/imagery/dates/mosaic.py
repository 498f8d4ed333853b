"""A folder of georeferenced tiles, read as one image."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.errors import UnreadableScene, require
from changen.common.tiles import Mask, Region, Window
from changen.imagery.dates.deliveries import tiles_in
from changen.imagery.dates.tile_index import TileFile, TileIndex
from changen.imagery.rasters.alignment import TOLERANCE, Grid, Regridded
from changen.imagery.rasters.georeferencing import pixel_metres, subgrid
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import MAX_SIDE, SURVEYED_SIDE, Raster
from changen.imagery.rasters.windows import samples_of
from changen.imagery.scene import OpenScenes

log = logging.getLogger(__name__)

NEARLY_FLAT, RINGING = 12, 12  # grey levels from black or white, and pixels beside such an area
SOUND, MAY_BE_COLLAR, COLLAR, ABSENT = range(4)


class Mosaic:
    """It lies on the grid that most of its tiles have. A tile that cannot be read has no data."""

    def __init__(self, folder: Path) -> None:
        self.name = str(folder)
        self.left_out: dict[Path, str] = {}
        tiles, self.passed_over = tiles_in(folder, self.leave_out)
        self.require_most(len(tiles) + len(self.left_out))
        kinds = [_kind(tile.own) for tile in tiles]
        usual = tiles[kinds.index(Counter(kinds).most_common(1)[0][0])]
        self.typical = usual.open()
        self.crs, self.transform, self.width, self.height = grid = self._spanning(tiles, usual)
        self.georeferencing = {"crs": self.crs, "transform": self.transform}
        self.index = TileIndex(tiles, grid)
        self.held_bytes = self.index.budget_bytes
        one_of_each = dict(zip(kinds, tiles, strict=True)).values()
        self.coarsest_metres = max(max(pixel_metres(*one.own) or (0,)) for one in one_of_each)

    def leave_out(self, path: Path, error: UnreadableScene) -> None:
        if path not in self.left_out:
            self.left_out[path] = str(error)
            log.warning("A tile is left out: %s", error)

    def require_most(self, count: int) -> None:
        first = next(iter(self.left_out.values()), "")
        require(
            0 < count >= 2 * len(self.left_out),
            f"Most images in {self.name} cannot be used. {first}",
        )

    def _spanning(self, tiles: Sequence[TileFile], usual: TileFile) -> Grid:
        grid = usual.own
        outlines = (tile.own.outline_in(grid, tile.own.whole) for tile in tiles)
        ends = np.array([(one.min(1), one.max(1)) for one in outlines])
        start = np.floor(ends[:, 0].min(0) + TOLERANCE)
        size = np.ceil(ends[:, 1].max(0) - TOLERANCE) - start
        farthest = tiles[np.abs(ends).max((1, 2)).argmax()]
        require(
            bool((size <= MAX_SIDE).all()),
            f"The tiles in {self.name} span more than the limit of {MAX_SIDE:,} px a side, from "
            f"{usual.path.name} to {farthest.path.name}. Give each region a folder of its own.",
        )
        return Grid(grid.crs, subgrid(grid.transform, *start), *size.astype(int).tolist())


def _kind(grid: Grid) -> tuple[str, ...]:
    a, b, _, d, e, _ = grid.transform[:6]
    return str(grid.crs), *(f"{step:.4g}" for step in (a, b, d, e))


class _OpenTile(Regridded):
    @property
    def held_bytes(self) -> int:
        return self.photo.raster.held_bytes


class Joined(Raster):
    """A mosaic's colour bands as one raster, so that all rules for a file hold for it too.

    Where tiles overlap, the first by name is shown, unless it looks like a collar there.
    """

    def __init__(self, mosaic: Mosaic, bands: Sequence[int]) -> None:
        self._mosaic, self._bands, typical = mosaic, list(bands), mosaic.typical
        self.name, self.width, self.height = mosaic.name, mosaic.width, mosaic.height
        self.count, self.dtype = len(bands), typical.dtype
        self.nodata_by_band = tuple(typical.nodata_by_band[band] for band in bands)
        if typical.palette is not None:
            self.count, self.dtype, self.nodata_by_band = 3, np.dtype(np.uint8), (None,) * 3
        self.nodata, self.roles, self.palette = self.nodata_by_band[0], (), None
        self.lossy, self.rings, self._has_mask = typical.lossy, typical.rings, True
        self.has_gaps = typical.has_gaps or mosaic.index.ground.area < self.width * self.height
        self.windowed = self.is_large(typical.count)
        self._open: Any = OpenScenes[Any](self._opened, mosaic.index.budget_bytes)
        self._joined = lru_cache(maxsize=2)(self._join)

    def read(self, window: Window) -> NDArray[Any]:
        return self._layer(0, window)

    def masked(self, window: Window) -> Any:
        return self._layer(1, window)

    def _layer(self, number: int, window: Window) -> Any:
        if self.windowed:
            return self._joined(window)[number]
        return self._joined(self.whole)[number][..., *window.slices]

    def _surveyed(self) -> list[tuple[Window, int]]:
        if not self.windowed:
            return super()._surveyed()
        return [
            (one, 1) for one in samples_of(self._mosaic.index.ground, self.whole, SURVEYED_SIDE)
        ]

    def _join(self, window: Window) -> tuple[NDArray[Any], Region]:
        mosaic, parts = self._mosaic, list(self._mosaic.index.parts(window))
        pixels = np.zeros((self.count, window.height, window.width), self.dtype)
        doubt, layers = (
            np.full(pixels.shape[1:], ABSENT, np.uint8),
            np.zeros(pixels.shape[1:], np.uint16),
        )
        for part in parts:
            layers[part.in_window] += 1
        for tile, in_tile, place in parts:
            if (path := mosaic.index.tiles[tile].path) in mosaic.left_out or not doubt[place].any():
                continue
            try:
                values, own = self._from_tile(self._open[tile], in_tile, layers[place].max() > 1)
            except UnreadableScene as error:
                mosaic.leave_out(path, error)
                mosaic.require_most(len(mosaic.index.tiles))
                continue
            np.copyto(pixels[:, *place], values, where=own < doubt[place])
            np.minimum(doubt[place], own, out=doubt[place])
        return pixels, doubt == ABSENT

    def _from_tile(
        self, tile: _OpenTile, part: Window, overlaps: bool
    ) -> tuple[NDArray[Any], Mask]:
        """Its values, and how doubtful each pixel is."""
        photo, declared = tile.photo, tile.photo.raster.nodata
        # Resampling would blend its fill into the picture, and another tile's is not known later.
        is_own = tile.is_resampled or str(declared) != str(self._mosaic.typical.nodata)
        values, absent = tile.bands(photo.values if is_own else photo.stored, part)
        doubt = np.full(absent.shape, SOUND, np.uint8)
        if overlaps:
            if values.dtype == np.uint8:
                doubt[_near_flat_areas(values)] = MAY_BE_COLLAR
            doubt[tile.bands(photo.values, part)[1]] = COLLAR
        doubt[absent] = ABSENT
        return values, doubt

    def _opened(self, tile: int) -> _OpenTile:
        index, typical = self._mosaic.index, self._mosaic.typical
        raster = index.tiles[tile].open()
        require(
            raster.dtype == typical.dtype
            and raster.count > max(self._bands)
            and (raster.is_ordered or raster.band_names == typical.band_names)
            and (raster.palette is None) == (typical.palette is None),
            f"{raster.name} has {raster.count} bands of {raster.dtype}, and {typical.name} has "
            f"{typical.count} of {typical.dtype}. The tiles of one date must be of one kind.",
        )
        photo = Photo(raster, self._bands, of_two_dates=True)
        return _OpenTile(photo, index.tiles[tile].own, index.grid_under(tile))


def _near_flat_areas(values: NDArray[np.uint8]) -> Region:
    flat = (values.max(0) <= NEARLY_FLAT) | (values.min(0) >= 255 - NEARLY_FLAT)
    areas = cv2.erode(flat.view(np.uint8), np.ones((5, 5), np.uint8))
    return cv2.dilate(areas, np.ones((2 * RINGING + 5,) * 2, np.uint8)) > 0
