"""A folder of georeferenced tiles, read as one image."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import UnreadableScene, require
from changen.common.randomness import evenly_spaced
from changen.common.tiles import Image, Region, Window
from changen.imagery.listing import list_files
from changen.imagery.rasters.alignment import counts_pixels, own_grid
from changen.imagery.rasters.conversion import Conversion, choose_conversion
from changen.imagery.rasters.georeferencing import pixel_metres, subgrid
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import MAX_SIDE, Raster
from changen.imagery.rasters.tile_index import TileFile, TileIndex
from changen.imagery.rasters.warping import TOLERANCE, Grid, Regridded
from changen.imagery.scene import OpenScenes

log = logging.getLogger(__name__)

SAMPLED_TILES, SAMPLED_SIDE = 16, 256


class Mosaic:
    """It lies on the grid that most of its tiles have. A tile that cannot be read has no data."""

    def __init__(self, folder: Path) -> None:
        self.name = str(folder)
        self.left_out: dict[Path, str] = {}
        tiles = self._tiles(folder)
        kinds = [_kind(tile.own) for tile in tiles]
        usual = tiles[kinds.index(Counter(kinds).most_common(1)[0][0])]
        self.typical = Raster(usual.path)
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
            2 * len(self.left_out) <= count, f"Most images in {self.name} cannot be used. {first}"
        )

    def _tiles(self, folder: Path) -> list[TileFile]:
        paths, tiles = [folder / file.path for file in list_files(folder).rasters], []
        require(bool(paths), f"{folder} holds no images.")
        unplaced = []
        for path in paths:
            try:
                raster = Raster(path)
            except UnreadableScene as error:
                self.leave_out(path, error)
                continue
            if raster.transform.is_identity or counts_pixels(raster):
                unplaced.append(path)
            else:
                tiles.append(TileFile(path, own_grid(raster), raster.held_bytes))
        require(
            len(unplaced) <= len(tiles),
            f"The images in {folder} are not georeferenced, so they cannot be laid side by side. "
            "Give two of them, or map each pair with 'changen pseudo-label'.",
        )
        for path in unplaced:
            self.leave_out(path, UnreadableScene(f"{path} is not georeferenced."))
        self.require_most(len(paths))
        return tiles

    def _spanning(self, tiles: Sequence[TileFile], usual: TileFile) -> Grid:
        grid = usual.own
        try:
            outlines = (tile.own.outline_in(grid, tile.own.whole) for tile in tiles)
            ends = np.array([(one.min(1), one.max(1)) for one in outlines])
        except Exception as error:  # GDAL's projection errors have no public class
            raise UnreadableScene(f"The tiles in {self.name} fit no one grid: {error}") from error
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


class MosaicPhoto:
    """What `Photo` is to a raster. All tiles become 8-bit alike, lest their seams show.

    Where tiles overlap, the first by name that has data is shown.
    """

    def __init__(self, mosaic: Mosaic, bands: Sequence[int]) -> None:
        self._mosaic, self._bands = mosaic, bands
        self._open: Any = OpenScenes[Any](self._opened, mosaic.index.budget_bytes)

    @cached_property
    def conversion(self) -> Conversion:
        typical, index = self._mosaic.typical, self._mosaic.index
        if typical.dtype == np.uint8 or typical.palette is not None:
            return Conversion("none")
        samples = []
        for tile in evenly_spaced(range(len(index.tiles)), SAMPLED_TILES):
            sides = np.array(index.grid_under(tile)[2:])
            size = sides.clip(max=SAMPLED_SIDE)
            middle = Window(*((sides - size) // 2).tolist(), *size.tolist())
            if found := self._from_tile(tile, middle, Regridded.values):
                samples.append(found[0][:, found[1]])
        if not sum(one.size for one in samples):
            raise UnreadableScene(f"{self._mosaic.name} holds nothing but no-data.")
        return choose_conversion(np.hstack(samples))

    def read(self, window: Window) -> tuple[Image, Region]:
        def converted(tile: Regridded, part: Window) -> tuple[Image, Region]:
            tile.photo.conversion = conversion
            return tile.read(part)

        conversion = self.conversion
        return self._joined(window, np.zeros((window.height, window.width, 3), np.uint8), converted)

    def values(self, window: Window) -> tuple[NDArray[Any], Region]:
        def stored(tile: Regridded, part: Window) -> tuple[NDArray[Any], Region]:
            values, valid = tile.values(part)
            return values.T.reshape(part.height, part.width, -1), ~valid.reshape(part.height, -1)

        typical = self._mosaic.typical
        count = len(self._bands) if typical.palette is None else 3
        blank = np.zeros((window.height, window.width, count), typical.dtype)
        values, no_data = self._joined(window, blank, stored)
        return values.transpose(2, 0, 1), no_data

    def _joined(
        self, window: Window, pixels: NDArray[Any], read: Callable[[Regridded, Window], Any]
    ) -> tuple[NDArray[Any], Region]:
        no_data = np.ones(pixels.shape[:2], bool)
        for tile, in_tile, place in self._mosaic.index.parts(window):
            if no_data[place].any() and (found := self._from_tile(tile, in_tile, read)):
                fresh = no_data[place] & ~found[1]
                np.copyto(pixels[place], found[0], where=fresh[..., None])
                no_data[place] &= ~fresh
        return pixels, no_data

    def _from_tile(self, tile: int, part: Window, read: Callable[[Regridded, Window], Any]) -> Any:
        mosaic = self._mosaic
        if (path := mosaic.index.tiles[tile].path) in mosaic.left_out:
            return None
        try:
            return read(self._open[tile], part)
        except UnreadableScene as error:
            mosaic.leave_out(path, error)
            mosaic.require_most(len(mosaic.index.tiles))
            return None

    def _opened(self, tile: int) -> _OpenTile:
        index, typical = self._mosaic.index, self._mosaic.typical
        raster = Raster(index.tiles[tile].path)
        require(
            raster.dtype == typical.dtype
            and raster.count > max(self._bands)
            and (raster.palette is None) == (typical.palette is None),
            f"{raster.name} has {raster.count} bands of {raster.dtype}, and {typical.name} has "
            f"{typical.count} of {typical.dtype}. The tiles of one date must be of one kind.",
        )
        photo = Photo(raster, self._bands, thin_black=True)
        return _OpenTile(photo, own_grid(raster), index.grid_under(tile))
