"""Ground that one date does not show: masks or outlines of clouds."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.features import geometry_mask

from changen.common.errors import require
from changen.common.tiles import Mask, Region, Window
from changen.imagery.dates.tile_index import TileFile, TileIndex
from changen.imagery.labels.polygons.placing import laid_over, read_whole_layers
from changen.imagery.listing import fold, list_files
from changen.imagery.rasters.alignment import Grid, Regridding, counts_pixels, own_grid
from changen.imagery.rasters.raster import RASTER_SUFFIXES, Raster
from changen.imagery.scene import OpenScenes

Values = NDArray[Any]  # (bands, ...)
KINDS_OF_CLOUD = {1, 2, 3, 255}  # thick, thin, shadow and fill, in a mask that names no provider
REMEDY = "Give polygons, or a mask of one band that is 0 on clear ground and 1 on clouds"


class Code(NamedTuple):
    hides: Callable[[Values], Region]
    name: str = ""  # of a provider's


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


def _any_bit(*bits: int) -> Callable[[Values], Region]:
    return lambda values: _whole(values[0]) & sum(1 << bit for bit in bits) > 0


def _any_of(*classes: int) -> Callable[[Values], Region]:
    return lambda values: np.isin(values[0], classes)


def _whole(values: Values) -> Values:
    return np.nan_to_num(values).astype(np.int64)


# Each hides clouds, haze, their shadows and fill, but not snow. The first that fits a name counts.
UDM2 = Code(lambda values: (values[:2] == 0).all(0), "Planet's UDM2")
PROVIDERS = {
    r"scl|scene_?classification": Code(_any_of(0, 1, 3, 8, 9, 10), "Sentinel-2's SCL"),
    r"qa60": Code(_any_bit(10, 11), "Sentinel-2's QA60"),
    r"qa_?pixel": Code(_any_bit(0, 1, 2, 3, 4), "Landsat's QA_PIXEL"),
    r"pixel_?qa": Code(_any_bit(0, 3, 5), "Landsat's pixel_qa"),
    r"bqa": Code(_any_bit(0, 4), "Landsat's BQA"),
    r"hls_.*fmask": Code(_any_bit(1, 2, 3), "the Fmask of HLS"),
    r"udm": Code(lambda values: values[0] > 0, "Planet's UDM"),
    r"[\da-f]{16}_clouds": Code(_any_of(0, 2, 3), "Maxar's cloud mask"),
}
PROBABILITY = r"(cloud|cld)?pr(b|ob|obs|obability|obabilities)|clp"
OF_CLEAR_GROUND = r"(clear|valid|usable|data_?mask|cs|cs_cdf|cloud_?free)(_mask)?$"


def is_a_providers(path: Path) -> bool:
    return any(_has(pattern, path.stem) for pattern in ("udm2", *PROVIDERS))


def code_of(mask: Raster) -> Code:
    """Values whose meaning neither a name nor their pattern settles are refused."""
    stem, names = Path(mask.name).stem, [name or "" for name in mask.band_names]
    bands = [band for band in range(mask.count) if band not in mask.bands(["alpha"])]
    if mask.count == 8 and (_has("udm2", stem) or _has("clear", names[0])):
        return UDM2
    # In a stack, only a band's own name tells.
    labels = [f"{stem}_{name}" for name in names] if mask.count == 1 else names
    for pattern, code in PROVIDERS.items():
        if named := [band for band, label in enumerate(labels) if _has(pattern, label)]:
            return _in_band(named[0], code)
    if named := [band for band, label in enumerate(labels) if _has(PROBABILITY, label)]:
        return _in_band(named[0], _probability(mask, named[0]))
    require(
        len(bands) <= 3,
        f"{mask.name} has {mask.count} bands, and no name tells which marks clouds. {REMEDY}.",
    )
    require(
        not _has(OF_CLEAR_GROUND, labels[0] or stem),
        f"By its name, {mask.name} marks the clear ground and not the clouds. {REMEDY}.",
    )
    return _plain(mask, bands)


def _has(pattern: str, name: str) -> bool:
    words = re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
    return bool(re.search(rf"(?:^|_)(?:{pattern})(?:_|$)", words))


def _in_band(band: int, code: Code) -> Code:
    return code._replace(hides=lambda values: code.hides(values[band:]))


def _without(fill: float | None, values: Values) -> Values:
    return np.nan_to_num(values if fill is None else np.where(values == fill, 0, values))


def _probability(mask: Raster, band: int) -> Code:
    fill = mask.nodata_by_band[band]
    highest = _without(fill, mask.overview()[band]).max()
    is_of_255 = highest > 100 or _has("clp", Path(mask.name).stem)
    certain = 1 if mask.dtype.kind == "f" and highest <= 1 else 255 if is_of_255 else 100
    return Code(lambda values: _without(fill, values[0]) >= certain / 2, "a probability")


def _plain(mask: Raster, bands: list[int]) -> Code:
    sample = np.nan_to_num(mask.overview()[bands].max(0))
    # A mask of 0 and 255 may call either its no-data, and still means clouds by 255.
    is_fill = len(np.unique(sample[sample > 0])) > 1 or not (sample == 0).any()
    sample = _without(fill := mask.nodata if is_fill else None, sample)
    marks = sample[sample > 0]
    kinds, least = np.unique(marks), 0.0
    if mask.rings or (len(kinds) > 1 and 2 * np.count_nonzero(marks == 255) > len(marks)):
        least = 127  # it has soft edges
    elif len(kinds) > (1 if len(bands) == 1 else len(KINDS_OF_CLOUD)):
        require(
            set(kinds.tolist()) <= KINDS_OF_CLOUD and len(marks) < len(sample),
            f"{mask.name} holds {len(kinds):,} values from {kinds[0]:g} to {kinds[-1]:g}, and does "
            f"not say which are clouds. {REMEDY}. A provider's mask is known by its own name, such "
            "as SCL, QA_PIXEL, udm2 or probability.",
        )
    return Code(lambda values: _without(fill, values[bands].max(0)) > least)
