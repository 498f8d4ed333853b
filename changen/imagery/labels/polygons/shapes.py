"""Labels that are polygons, and the masks that they give."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine

from changen.common.class_names import family
from changen.common.errors import UnreadableScene, require
from changen.common.files.typed_text import plain_name
from changen.common.tiles import IGNORE, Mask, Region, Window
from changen.imagery.labels.legend import BUILDINGS, IGNORED_NAMES, Legend
from changen.imagery.listing import Scene
from changen.imagery.rasters.raster import Raster

MAX_LABEL_BYTES = 256 * 2**20
SURVEYED_FILES = 2000
UNNAMED, IGNORED, BACKGROUND = "", IGNORED_NAMES[0], "background"
GROUND = (BACKGROUND, "unlabelled", "land", "vegetation")


class Shapes(NamedTuple):
    """Two arrays of objects. A name is a class's, its id in digits, or `UNNAMED` for a building."""

    polygons: Any
    names: Any

    @classmethod
    def of(cls, geometries: Sequence[Any], names: Sequence[str]) -> "Shapes":
        """Leaves out points and lines, and takes collections apart."""
        parts, owners = np.array(geometries, object), np.arange(len(geometries))
        for _ in range(2):
            parts, numbers = shapely.get_parts(parts, return_index=True)
            owners = owners[numbers]
        if not np.isfinite(shapely.get_coordinates(parts)).all():
            raise ValueError("a coordinate is not finite")
        areas = (shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)
        return cls(parts[areas], np.array(names, object)[owners[areas]])


class ShapeReader:
    """Gives each scene's polygons in its own pixels. One subclass reads each kind of file."""

    description = "polygons"
    other_files: Sequence[str] = ()  # that labels depend on, besides those that the scenes name
    zero_is_an_object = True  # else polygons of the class '0' are the ground between the others
    renamed: Mapping[str, str] = {}  # what `survey`'s names turned out to stand for

    def survey(
        self, scenes: Sequence[Scene], field: str | None, listed: Legend | None
    ) -> list[str]:
        """The class names in use, in the order in which they get their ids."""
        raise NotImplementedError

    def shapes(self, scene: Scene, image: Raster) -> Shapes:
        raise NotImplementedError


class ShapeMask:
    """A pixel has the class of the smallest polygon in which its centre lies."""

    def __init__(
        self, shapes: Shapes, legend: Legend, file: Path, renamed: Mapping[str, str]
    ) -> None:
        order = np.argsort(-shapely.area(shapes.polygons), kind="stable")
        ids = {name: class_id(renamed.get(name, name), legend, file) for name in set(shapes.names)}
        self._ids = np.array([ids[name] for name in shapes.names[order]], int)
        self._index = shapely.STRtree(shapes.polygons[order])

    def read(self, window: Window) -> Mask:
        from rasterio.features import rasterize

        mask = np.zeros((window.height, window.width), np.uint8)
        box = shapely.box(window.x, window.y, window.x + window.width, window.y + window.height)
        if len(found := np.sort(self._index.query(box))):
            burned = zip(self._index.geometries[found], self._ids[found].tolist(), strict=True)
            rasterize(burned, out=mask, transform=Affine.translation(window.x, window.y))
        return mask


def class_name(value: Any) -> str:
    """From an attribute or a tool's label. `3`, `3.0` and `03` are one id."""
    text = str(value).strip()
    return str(int(float(text))) if re.fullmatch(r"\d{1,9}(\.0*)?", text) else plain_name(text)


def is_number(name: str) -> bool:
    return name.isdecimal() and len(name) < 10


def class_id(name: str, legend: Legend, file: Path | str) -> int:
    names = legend.names
    if name in IGNORED_NAMES and name not in names:
        return IGNORE
    if name == UNNAMED:
        return names.index("building") if "building" in names else 1
    for spelling in (name, f"class_{name}", name.removesuffix("s"), f"{name}s"):
        if spelling in names:
            return names.index(spelling)
    if is_number(name) and (int(name) < len(names) or int(name) == IGNORE):
        return int(name)
    kin = [value for value, other in enumerate(names) if family(other) == family(name)]
    if name == BACKGROUND or len(kin) == 1:
        return kin[0] if kin else 0
    raise UnreadableScene(
        f"{file} holds the class '{name}', which is not among {legend.describe()}. Name them all "
        "in a class list."
    )


def legend_of_shapes(used: Iterable[str], listed: Legend | None, place: Path) -> Legend:
    """Ground that no polygon covers is class 0."""
    names = [name for name in dict.fromkeys(used) if name not in (BACKGROUND, *IGNORED_NAMES)]
    if listed:
        first = listed.names[0]
        # Where only later classes are drawn, the ground between them is no building either.
        by_name = not any(map(is_number, names))
        is_drawn = {first, f"{first}s"} & set(names) or (by_name and family(first) == "building")
        if is_drawn and family(first) not in GROUND:
            listed = Legend((BACKGROUND, *listed.names))
        for name in names:
            class_id(name, listed, place)
        return listed
    if all(name == UNNAMED or family(name) == "building" for name in names):
        return BUILDINGS
    if all(map(is_number, names)):
        return _legend_of_ids(sorted(set(map(int, names)) - {0, IGNORE}), place)
    names = [name or "building" for name in names]
    names = [one for one in dict.fromkeys(names) if one[-1] != "s" or one[:-1] not in names]
    require(len(names) < IGNORE, f"{place} holds more than {IGNORE - 1} classes.")
    return Legend((BACKGROUND, *names))


def _legend_of_ids(ids: list[int], place: Path) -> Legend:
    """Small ids are kept. Codes such as CORINE's are numbered anew."""
    require(len(ids) < IGNORE, f"{place} holds more than {IGNORE - 1} classes.")
    if ids in ([], [1]):
        return replace(BUILDINGS, guessed_from=str(place))
    values = range(1, ids[-1] + 1) if ids[-1] <= 32 else ids
    names = (BACKGROUND, *(f"class_{value}" for value in values))
    return Legend(names, guessed_from=str(place), many_classes=True)


def polygon_of(points: Any) -> Any:
    """From x, y, x, y... or pairs. Fewer than three corners give nothing."""
    corners = np.asarray(points, float).reshape(-1, 2)
    return shapely.Polygon(corners if len(corners) >= 3 else None)


def traced(region: Region, x: float = 0, y: float = 0) -> Any:
    from rasterio.features import shapes as outlines

    marks = np.ascontiguousarray(region, np.uint8)
    found = outlines(marks, marks > 0, transform=Affine.translation(x, y))
    return shapely.MultiPolygon([shapely.geometry.shape(outline) for outline, _ in found])


def require_stated_size(file: Path, width: Any, height: Any, image: Raster) -> None:
    if width and height and (int(width), int(height)) != (image.width, image.height):
        raise UnreadableScene(
            f"{file} labels an image of {width} x {height} px, but {image.name} is {image.width} "
            f"x {image.height} px. Was it resized or turned after it was labelled?"
        )
