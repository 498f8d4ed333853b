"""Which files of a date's folder are its tiles.

Providers deliver a picture beside its masks, its previews and its other products, or as a file for
each band. Names tell these apart. What still shows the same ground twice is refused.
"""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import product
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import shapely

from changen.common.errors import UnreadableScene, require
from changen.common.tiles import Window
from changen.imagery.dates.tile_index import TileFile
from changen.imagery.listing import File, list_files
from changen.imagery.rasters.alignment import Regridded, counts_pixels, own_grid
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import Raster
from changen.imagery.rasters.windows import grown, window_of

NO_PICTURE = re.compile(
    r"(cloud|data|water)?ma?sks?|clouds?|labels?|gt|targets?|udm2?|scl|q[ai]|qa60|quality|fmask"
    r"|aot|wvp|st|[sv][az]a|pvi|thumb(nail)?s?|previews?|browse|overviews?|ovr|quicklooks?|ql"
    r"|d[est]m|ndvi"
)
VISUAL, GREY = {"visual", "tci", "rgb", "truecolor"}, {"pan", "panchromatic"}
BAND = re.compile(
    r"(?<![a-z\d])((?:sr_)?b\d\d?a?|band_?\d\d?|red|green|blue|nir\d*|swir\d*|coastal|rededge\d?"
    r"|[rgb]$)(?![a-z\d])"
)
SAME_GROUND = 0.9  # of the smaller of two files
COMPARED_SIDE, COMPARED_PATCHES, COMPARED_CELL, MOST_DIFFERENCE = 256, 3, 16, 0.1


class Role(IntEnum):
    """The lower serves a map better."""

    VISUAL = 0
    PLAIN = 1
    GREY = 2


@dataclass(frozen=True)
class _Candidate:
    file: File
    tile: TileFile
    count: int
    dtype: Any
    outline: Any = None  # on a grid that all share

    @property
    def words(self) -> set[str]:
        return _words(self.file)

    @property
    def role(self) -> Role:
        if self.count < 3:
            is_named = self.words & GREY or BAND.search(self.file.stem)
            return Role.GREY if is_named else Role.PLAIN
        return Role.VISUAL if self.words & VISUAL else Role.PLAIN

    @property
    def pixel_area(self) -> float:
        return self.outline.area / (self.tile.own.width * self.tile.own.height)

    def is_like(self, other: "_Candidate") -> bool:
        is_as_fine = 0.5 < self.pixel_area / other.pixel_area < 2
        return is_as_fine and (self.count, self.dtype) == (other.count, other.dtype)


def tiles_in(
    folder: Path, leave_out: Callable[[Path, UnreadableScene], None]
) -> tuple[list[TileFile], list[str]]:
    """The tiles in the order of their names, and the names of the files that are passed over."""
    files = list_files(folder).rasters
    require(bool(files), f"{folder} holds no images.")
    everywhere = set.intersection(*map(_words, files))
    marks = {file: set(filter(NO_PICTURE.fullmatch, _words(file) - everywhere)) for file in files}
    if all(marks.values()):
        marks = {file: set() for file in files}
    found: list[_Candidate] = []
    unplaced: list[File] = []
    passed: list[File] = []
    for file in files:
        path = folder / file.path
        try:
            raster = Raster(path)
        except UnreadableScene as error:
            leave_out(path, error)
            continue
        if raster.transform.is_identity or counts_pixels(raster):
            (passed if marks[file] else unplaced).append(file)
        else:
            tile = TileFile(path, own_grid(raster), raster.held_bytes)
            found.append(_Candidate(file, tile, raster.count, raster.dtype))
    require(
        len(unplaced) <= len(found),
        f"The images in {folder} are not georeferenced, so they cannot be laid side by side. "
        "Give two of them, or map each pair with 'changen pseudo-label'.",
    )
    for file in unplaced:
        leave_out(
            folder / file.path, UnreadableScene(f"{folder / file.path} is not georeferenced.")
        )
    kept = _best(_pictures(_outlined(_stacked(found), folder), marks))
    _refuse_rivals(kept, folder)
    used = {path for one in kept for path in one.tile.paths}
    passed += [one.file for one in found if one.tile.path not in used]
    return [one.tile for one in kept], sorted(file.path for file in passed)


def _words(file: File) -> set[str]:
    return set(re.split(r"[\W_]+", " ".join((*file.folders, file.stem))))


def _stacked(found: list[_Candidate]) -> list[_Candidate]:
    """Files of one grid, whose names differ in their band alone, become one tile."""
    groups = defaultdict(list)
    for one in found:
        bands = list(BAND.finditer(stem := one.file.stem)) if one.count == 1 else []
        key: Any = one.file
        if bands:
            rest = stem[: bands[-1].start()], stem[bands[-1].end() :], one.file.suffix
            key = one.file.folders, rest, one.tile.own[1:], one.dtype
        groups[key].append((re.sub("band_?", "b", bands[-1][0]) if bands else "", one))

    def stack(group: list[tuple[str, _Candidate]]) -> _Candidate:
        group.sort(key=lambda one: int(re.sub(r"\D", "", one[0]) or 0))
        first, bands = group[0][1], tuple((name, one.tile.path) for name, one in group)
        tile = first.tile._replace(bands=bands, held_bytes=first.tile.held_bytes * len(bands))
        return replace(first, tile=tile, count=len(bands))

    return [stack(group) if len(group) > 1 else group[0][1] for group in groups.values()]


def _outlined(found: list[_Candidate], folder: Path) -> list[_Candidate]:
    try:
        points = [one.tile.own.outline_in(found[0].tile.own, one.tile.own.whole) for one in found]
        outlines = [shapely.multipoints(one.T).convex_hull for one in points]
    except Exception as error:  # GDAL's projection errors have no public class
        raise UnreadableScene(f"The tiles in {folder} fit no one grid: {error}") from error
    return [replace(one, outline=outline) for one, outline in zip(found, outlines, strict=True)]


def _covered(
    found: list[_Candidate], beats: Callable[[_Candidate, _Candidate], bool]
) -> list[bool]:
    """Whether most of each lies under others that beat it."""
    index = shapely.STRtree([one.outline for one in found])

    def is_covered(one: _Candidate) -> bool:
        others = [found[at].outline for at in index.query(one.outline) if beats(found[at], one)]
        return (
            bool(others) and 2 * (shapely.union_all(others) & one.outline).area > one.outline.area
        )

    return list(map(is_covered, found))


def _pictures(found: list[_Candidate], marks: dict[File, set[str]]) -> list[_Candidate]:
    """A word such as 'cloud' may be a place's name, unless its files are unlike the tiles or lie
    on them.
    """
    covered = _covered(found, lambda other, one: bool(marks[one.file]) and not marks[other.file])
    kinds = {(one.count, one.dtype) for one in found if not marks[one.file]}
    meant: set[str] = set()
    for one, is_covered in zip(found, covered, strict=True):
        if is_covered or (one.count, one.dtype) not in kinds:
            meant |= marks[one.file]
    return [one for one in found if not marks[one.file] & meant]


def _best(found: list[_Candidate]) -> list[_Candidate]:
    """Of a provider's products of the same ground."""

    def beats(other: _Candidate, one: _Candidate) -> bool:
        if other.is_like(one):
            return False
        if other.role != one.role:
            is_fine_enough = one.role is Role.GREY or other.pixel_area < 2 * one.pixel_area
            return other.role < one.role and other.count >= 3 and is_fine_enough
        are_products = one.role is Role.VISUAL or bool(one.tile.bands and other.tile.bands)
        return are_products and 2 * other.pixel_area <= one.pixel_area

    return [one for one, lost in zip(found, _covered(found, beats), strict=True) if not lost]


def _refuse_rivals(found: list[_Candidate], folder: Path) -> None:
    outlines = np.array([one.outline for one in found], object)
    for first, second in shapely.STRtree(outlines).query(outlines).T.tolist():
        if first >= second:
            continue
        small, large = sorted((found[first], found[second]), key=lambda one: one.outline.area)
        if (small.outline & large.outline).area >= SAME_GROUND * small.outline.area:
            require(
                small.is_like(large) and _agree(small.tile, large.tile),
                f"{small.file.path} and {large.file.path} in {folder} cover the same ground and "
                "differ, so they are not tiles of one picture. Give the file that is meant, or a "
                "folder of its tiles alone. Stack separate bands with 'gdalbuildvrt -separate'.",
            )


def _agree(small: TileFile, large: TileFile) -> bool:
    """Copies do, and so do strips that each fill another part of one frame."""
    grid = small.own
    both = [Regridded(Photo(one.open(), [0], True), one.own, grid) for one in (small, large)]
    shared, differs = [], False
    middles = (np.arange(COMPARED_PATCHES) + 0.5) / COMPARED_PATCHES
    for x, y in product(middles * grid.width, middles * grid.height):
        window: Window = grown(window_of(shapely.Point(x, y)), COMPARED_SIDE // 2, grid.whole)
        (one, has_one), (other, has_other) = (date.values(window) for date in both)
        valid, cell = (has_one & has_other).reshape(window[:1:-1]), (COMPARED_CELL, COMPARED_CELL)
        shared.append(valid.mean())
        if (inner := cv2.erode(valid.view(np.uint8), np.ones(np.add(cell, cell))) > 0).any():
            one, other = (np.where(valid, own[0].reshape(valid.shape), 0.0) for own in (one, other))
            apart = np.abs(cv2.blur(one - other, cell))[inner].max()
            differs |= apart > MOST_DIFFERENCE * np.abs(one).max()
    return not differs or np.mean(shared) < 0.5
