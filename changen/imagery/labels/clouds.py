"""Ground that one date does not show: masks or outlines of clouds."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import geometry_mask

from changen.common.errors import require
from changen.common.tiles import Mask, Region, Window
from changen.imagery.labels.polygons.own_features import laid_over, read_whole_layers
from changen.imagery.listing import fold, list_files
from changen.imagery.rasters.alignment import counts_pixels, own_grid
from changen.imagery.rasters.cloud_codes import Code, code_of, is_a_providers
from changen.imagery.rasters.raster import RASTER_SUFFIXES, Raster
from changen.imagery.rasters.tile_index import TileFile, TileIndex
from changen.imagery.rasters.warping import Grid, Regridding
from changen.imagery.scene import OpenScenes


class Clouds(NamedTuple):
    read: Callable[[Window], Region]
    files: Callable[[Window], list[Path]]  # those that a window is read from
    name: str
    is_plain: bool = True  # whether all that its files mark is cloud


def open_clouds(path: Path, images: list[TileFile], grid: Grid) -> Clouds:
    """On `grid`. `images` are the date's, on which a mask without georeferencing lies."""
    require(path.exists(), f"The cloud mask {path} does not exist.")
    is_folder = path.is_dir() and path.suffix.lower() != ".gdb"
    if not (is_folder or path.suffix.lower() in RASTER_SUFFIXES):
        outlines = [laid_over(layer, grid, path).polygons for layer in read_whole_layers(path)]
        index = shapely.STRtree(np.concatenate([np.zeros(0, object), *outlines]))
        return Clouds(partial(_within, index), lambda _: [path], path.name)
    paths = [path / file.path for file in list_files(path).rasters] if is_folder else [path]
    paths = list(filter(is_a_providers, paths)) or paths  # they may lie beside their images
    by_stem = {fold(image.path.stem): image for image in images}
    masks = _Masks(TileIndex([_placed(one, by_stem) for one in paths], grid))
    require(bool(masks.index.tiles), f"No cloud mask of {path} lies on the images.")
    code = masks.codes[0].name
    name = f"{path.name}, read as {code}," if code else path.name
    return Clouds(masks.read, masks.index.files, name, not code)


def _within(index: Any, window: Window) -> Region:
    x, y, width, height = window
    near = index.geometries[index.query(shapely.box(x, y, x + width, y + height))]
    if not len(near):
        return np.zeros((height, width), bool)
    return geometry_mask(near, (height, width), Affine.translation(x, y), invert=True)


def _placed(path: Path, by_stem: dict[str, TileFile]) -> TileFile:
    mask, first, stem = Raster(path), next(iter(by_stem.values())), fold(path.stem)
    own = own_grid(mask)
    if own.transform.is_identity or counts_pixels(mask) or first.own.transform.is_identity:
        named = [by_stem[stem[:end]] for end in range(len(stem) + 1) if stem[:end] in by_stem]
        image = named[-1] if named else first
        require(
            image.own[2:] == own[2:] and (bool(named) or len(by_stem) == 1),
            f"{path} is not georeferenced, so it must have the size of its image, and in a folder "
            "of tiles its name too.",
        )
        own = image.own
    return TileFile(path, own, mask.held_bytes)


class _OpenMask(NamedTuple):
    raster: Raster
    regridding: Regridding
    code: Code
    held_bytes: int

    def cloudy(self, window: Window) -> Mask:
        return self.code.hides(self.raster.read(window)).view(np.uint8)


class _Masks:
    def __init__(self, index: TileIndex) -> None:
        self.index, self._open = index, OpenScenes[Any](self._opened, index.budget_bytes)
        self.codes = [code_of(tile.open()) for tile in index.tiles]

    def read(self, window: Window) -> Region:
        cloudy = np.zeros((window.height, window.width), bool)
        for tile, in_tile, place in self.index.parts(window):
            mask = self._open[tile]
            cloudy[place] |= mask.regridding.labels(mask.cloudy, in_tile, 0) > 0
        return cloudy

    def _opened(self, tile: int) -> _OpenMask:
        file = self.index.tiles[tile]
        regridding = Regridding(file.own, self.index.grid_under(tile))
        return _OpenMask(file.open(), regridding, self.codes[tile], file.held_bytes)
