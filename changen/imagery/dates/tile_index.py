"""Where each of many raster files lies on one grid."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray

from changen.common.tiles import Window
from changen.imagery.rasters.alignment import TOLERANCE, Grid, clipped
from changen.imagery.rasters.georeferencing import subgrid
from changen.imagery.rasters.raster import Raster

LEAST_HELD_BYTES = 2 * 2**20
TILES_AT_A_CORNER = 4


class BandFiles(Raster):
    """Takes each band's name and file. They share a grid, and the first one's mask."""

    is_ordered = False

    def __init__(self, bands: Sequence[tuple[str, Path]]) -> None:
        first, names = bands[0][1], tuple(name for name, _ in bands)
        super().__init__(first, f"the stack of band files that begins with {first}")
        self._others = [Raster(path) for _, path in bands[1:]]
        self.count, self.band_names = len(bands), names
        self.roles = ("undefined",) * self.count
        self.nodata_by_band += tuple(other.nodata for other in self._others)
        self.held_bytes *= self.count

    def read(self, window: Window) -> NDArray[Any]:
        return np.concatenate([super().read(window), *(one.read(window) for one in self._others)])


class TileFile(NamedTuple):
    path: Path
    own: Grid
    held_bytes: int  # while it is open
    bands: tuple[tuple[str, Path], ...] = ()  # their names and files, if each has its own

    @property
    def paths(self) -> list[Path]:
        return [path for _, path in self.bands] or [self.path]

    def open(self) -> Raster:
        return BandFiles(self.bands) if self.bands else Raster(self.path)


class Part(NamedTuple):
    """What one tile shows of a window."""

    tile: int
    in_tile: Window  # on the tile's `grid_under`
    in_window: tuple[slice, slice]


class TileIndex:
    """Tiles that miss the grid are left out."""

    def __init__(self, tiles: Sequence[TileFile], grid: Grid) -> None:
        placed = [(tile, place) for tile in tiles if (place := _place(tile.own, grid))]
        self.tiles, self._grid = [tile for tile, _ in placed], grid
        self._places = np.array([place for _, place in placed], int).reshape(-1, 4)
        largest = max((tile.held_bytes for tile in self.tiles), default=0)
        self.budget_bytes = max(LEAST_HELD_BYTES, TILES_AT_A_CORNER * largest)

    def grid_under(self, tile: int) -> Grid:
        """The part of the grid that the tile spans."""
        x, y, width, height = self._places[tile].tolist()
        return Grid(self._grid.crs, subgrid(self._grid.transform, x, y), width, height)

    def parts(self, window: Window) -> Iterator[Part]:
        corners = self._places[:, :2]
        starts = np.maximum(corners, window[:2])
        sizes = np.minimum(corners + self._places[:, 2:], np.add(window[:2], window[2:])) - starts
        for tile in np.flatnonzero((sizes > 0).all(1)).tolist():
            in_tile, in_window = (
                Window(*(starts[tile] - corner).tolist(), *sizes[tile].tolist())
                for corner in (corners[tile], window[:2])
            )
            yield Part(tile, in_tile, in_window.slices)

    @cached_property
    def ground(self) -> Any:
        """What the tiles span, as a polygon in pixels."""
        starts, sizes = self._places[:, :2].T, self._places[:, 2:].T
        return shapely.union_all(shapely.box(*starts, *(starts + sizes)))

    def files(self, window: Window) -> list[Path]:
        return [self.tiles[part.tile].path for part in self.parts(window)]


def _place(own: Grid, grid: Grid) -> Window | None:
    try:
        return clipped(own.outline_in(grid, own.whole), grid, -TOLERANCE)
    except Exception:  # GDAL's projection errors have no public class
        return None
