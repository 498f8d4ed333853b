"""Polygons from a GIS, laid over the images that they label."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.crs import CRS
from rasterio.warp import transform, transform_bounds

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.sampling import evenly_spaced
from changen.imagery.labels.class_field import (
    NO_FIELD,
    class_in_name,
    find_field,
    names_by,
    unused_fields,
)
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.shapes import SURVEYED_FILES, UNNAMED, ShapeReader, Shapes
from changen.imagery.labels.vector_files import PIXELS, Layer, read_layers
from changen.imagery.rasters.georeferencing import apply
from changen.imagery.rasters.raster import RASTER_SUFFIXES, Raster
from changen.imagery.scene_files import Scene


class Footprints(ShapeReader):
    """Each scene has a vector file of its own, or all have the `shared` ones.

    Args:
        buildings: The data set labels nothing else, so no class attribute is looked for.
    """

    def __init__(
        self,
        root: Path,
        shared: Sequence[str] = (),
        other_files: Sequence[str] = (),
        buildings: bool = False,
    ) -> None:
        self.root, self.shared, self.other_files = root, shared, other_files
        self._field = NO_FIELD if buildings else None
        self._listed: Legend | None = None
        self._shared: list[tuple[Layer, Any]] | None = None

    def survey(
        self, scenes: Sequence[Scene], field: str | None, listed: Legend | None
    ) -> list[str]:
        self._field, self._listed = field or self._field, listed
        if self._field == NO_FIELD and not self.shared:
            return []
        named = self._shared_layers()
        if not self.shared:
            files = [one.labels or "" for one in scenes]
            files = [one for one in files if not one.lower().endswith(RASTER_SUFFIXES)]
            for file in evenly_spaced(files, SURVEYED_FILES):
                with suppress(UnreadableScene):  # reported when its turn comes
                    named += self._named([file])
        self.description = _describe([layer for layer, _ in named], self._field, listed)
        return sorted({name for _, names in named for name in names})

    def shapes(self, scene: Scene, image: Raster) -> Shapes:
        path, found, near = self.root / str(scene.labels), [], False
        named = self._shared_layers() if self.shared else self._named([str(scene.labels)])
        for layer, names in named:
            try:
                rows, polygons, covers = _on_image(layer, image)
            except Exception as error:  # GDAL's projection errors have no public class
                raise UnreadableScene(
                    f"{path} cannot be laid over {image.name}: {error}"
                ) from error
            found.append((polygons, names[rows]))
            near |= covers if self.shared else bool(len(rows))
        if named and not near:
            raise UnreadableScene(
                f"No polygon of {path} lies on {image.name}. Check that they belong together, "
                "and that both state their coordinate system."
            )
        return (
            Shapes(*map(np.concatenate, zip(*found, strict=True))) if found else Shapes.of([], [])
        )

    def __getstate__(self) -> dict[str, Any]:
        """A data worker reads the files anew."""
        return vars(self) | {"_shared": None}

    def _shared_layers(self) -> list[tuple[Layer, Any]]:
        if self._shared is None:
            self._shared = self._named(self.shared)
            if self.shared and not self._shared:
                raise ChangenError(
                    f"{self.root / self.shared[0]} holds no polygons. Points and lines give no "
                    "mask: buffer them in a GIS, or set the labels aside with --segmenter student."
                )
        return list(self._shared)

    def _named(self, files: Sequence[str]) -> list[tuple[Layer, Any]]:
        """The layers that hold polygons, each with the polygons' class names."""
        paths = [self.root / file for file in files]
        layers = [one for path in paths for one in _layers(path) if len(one.polygons)]
        named = []
        for layer in layers:
            field = find_field(layer, self._field, self._listed)
            own = UNNAMED
            if field is None and self._field != NO_FIELD and (self.shared or len(layers) > 1):
                own = self._class_of(layer, layers)
            named.append((layer, np.array(names_by(layer, field, own), object)))
        return named

    def _class_of(self, layer: Layer, layers: Sequence[Layer]) -> str:
        name = class_in_name(layer, self._listed)
        if name is None and len(layers) > 1:
            raise ChangenError(
                f"{self.root} holds the layers {', '.join(one.name for one in layers[:8])}, and "
                f"nothing tells the class of '{layer.name}'. Name their class attribute with "
                "--class-field, or list the layers' names in --classes. If all hold buildings, "
                "give --class-field -."
            )
        # A lone layer that is named after a place, such as 'lake_city', holds buildings.
        lone = len(layers) == 1 and (name == "building" or name != layer.name.removesuffix("s"))
        return UNNAMED if lone else name or UNNAMED


def _layers(path: Path) -> list[Layer]:
    try:
        return _cached_layers(path, path.stat().st_mtime_ns)
    except OSError as error:
        raise UnreadableScene(f"{path} cannot be read: {error.strerror}.") from error


@lru_cache(maxsize=1)
def _cached_layers(path: Path, modified: int) -> list[Layer]:
    return read_layers(path)


def _describe(layers: Sequence[Layer], wanted: str | None, listed: Legend | None) -> str:
    if fields := sorted({find_field(layer, wanted, listed) or "" for layer in layers[:20]} - {""}):
        return f"polygons, with classes from '{', '.join(fields)}'"
    spare = unused_fields(layers[0]) if layers and not wanted else []
    hint = f" (if '{spare[0]}' holds their classes, give it as --class-field)" if spare else ""
    return f"polygons{hint}"


def _on_image(layer: Layer, image: Raster) -> tuple[Any, Any, bool]:
    """The rows and pixels of the polygons on an image, and whether the layer reaches that far."""
    if layer.crs == PIXELS or image.transform.is_identity:
        polygons = _in_pixels(layer, image)
        rows = np.flatnonzero(shapely.intersects(shapely.envelope(polygons), _frame(image)))
        return rows, polygons[rows], bool(len(rows))
    west, south, east, north = np.abs(layer.bounds)
    degrees = max(west, east) <= 180 and max(south, north) <= 90
    # GeoJSON is in degrees unless it says otherwise; larger numbers can only be the image's own.
    crs = layer.crs or (CRS.from_epsg(4326) if degrees else image.crs)
    projected = bool(image.crs and crs != image.crs)
    xs, ys = apply(image.transform, *shapely.get_coordinates(_frame(image)).T)
    reach = xs.min(), ys.min(), xs.max(), ys.max()
    area = shapely.box(*(transform_bounds(image.crs, crs, *reach) if projected else reach))

    def project(points: Any) -> Any:
        xs, ys = points.T
        if projected:
            xs, ys = map(np.array, transform(crs, image.crs, xs, ys))
        to_pixel = np.reshape(tuple(~image.transform), (3, 3))[:2]
        return np.column_stack([xs, ys, np.ones_like(xs)]) @ to_pixel.T

    rows = np.sort(layer.index.query(area))
    polygons = shapely.transform(layer.polygons[rows], project) if len(rows) else layer.polygons[:0]
    return rows, polygons, area.intersects(shapely.box(*layer.bounds))


def _frame(image: Raster) -> Any:
    return shapely.box(0, 0, image.width, image.height)


def _in_pixels(layer: Layer, image: Raster) -> Any:
    if layer.crs == PIXELS:
        return layer.polygons
    left, top, right, bottom = layer.bounds
    if max(right - left, bottom - top) < 1:
        raise ValueError("the polygons are in degrees, and the image is not georeferenced.")
    # A GIS shows an image without georeferencing below its x axis.
    return (
        shapely.transform(layer.polygons, lambda xy: xy * [1, -1])
        if top + bottom < 0
        else layer.polygons
    )
