"""Polygons from a GIS, laid over the images that they label."""

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from changen.common.class_names import family
from changen.common.errors import ChangenError, UnreadableScene
from changen.common.randomness import evenly_spaced
from changen.common.tiles import IGNORE
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.polygons.class_field import (
    NO_FIELD,
    class_in_name,
    find_field,
    names_by,
    unused_fields,
)
from changen.imagery.labels.polygons.layers import Layer
from changen.imagery.labels.polygons.placing import on_image
from changen.imagery.labels.polygons.shapes import (
    GROUND,
    SURVEYED_FILES,
    UNNAMED,
    ShapeReader,
    Shapes,
    is_number,
)
from changen.imagery.labels.polygons.vector_files import read_layers
from changen.imagery.labels.polygons.versions import (
    Version,
    by_date,
    image_name,
    named_image,
    of_image,
    period_of,
    undated,
)
from changen.imagery.listing import Scene
from changen.imagery.rasters.raster import RASTER_SUFFIXES, Raster

# What GDAL, ArcGIS and rasterio call the attribute when they turn a mask into polygons.
MASK_FIELDS = ("gridcode", "dn", "value", "raster_val")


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
        self._shared: list[Version] | None = None
        self._images: set[str] = set()

    def survey(
        self, scenes: Sequence[Scene], field: str | None, listed: Legend | None
    ) -> list[str]:
        self._field, self._listed = field or self._field, listed
        if self._field == NO_FIELD and not self.shared:
            return []
        self._images = {image_name(scene.image) for scene in scenes} if self.shared else set()
        named = self._shared_layers()
        if not self.shared:
            files = [one.labels or "" for one in scenes]
            files = [one for one in files if not one.lower().endswith(RASTER_SUFFIXES)]
            for file in evenly_spaced(files, SURVEYED_FILES):
                with suppress(UnreadableScene):  # reported when its turn comes
                    named += self._named([file])
        self.description = _describe([one.layer for one in named], self._field, listed)
        self.zero_is_an_object = self._draws_zero(named)
        return sorted({name for one in named for name in one.names})

    def shapes(self, scene: Scene, image: Raster) -> Shapes:
        path = self.root / str(scene.labels)
        named = self._shared_layers() if self.shared else self._named([str(scene.labels)])
        try:
            placed = [on_image(one.layer, image) for one in named]
        except Exception as error:  # GDAL's projection errors have no public class
            raise UnreadableScene(f"{path} cannot be laid over {image.name}: {error}") from error
        own = of_image(named, placed, scene.image)
        near = any(placed[at].covers if self.shared else len(placed[at].rows) for at in own)
        found = [(placed[at].polygons, named[at].names[placed[at].rows]) for at in own]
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

    def _shared_layers(self) -> list[Version]:
        if self._shared is None:
            self._shared = self._named(self.shared)
            if self.shared and not self._shared:
                raise ChangenError(
                    f"{self.root / self.shared[0]} holds no polygons. Points and lines give no "
                    "mask: buffer them in a GIS, or set the labels aside with --segmenter student."
                )
        return list(self._shared)

    def _named(self, files: Sequence[str]) -> list[Version]:
        """The layers that hold polygons, each with the polygons' class names."""
        found = [(file, one) for file in files for one in _layers(self.root / file)]
        blank = [(file, layer) for file, layer in found if not len(layer.polygons)]
        found = [(file, layer) for file, layer in found if len(layer.polygons)]
        layers, named = [layer for _, layer in found], []
        images = {layer.name: named_image(layer.name, self._images) for layer in layers}
        subjects = {undated(name.replace(image, "", 1)) for name, image in images.items()}
        for file, layer in found:
            field, own = find_field(layer, self._field, self._listed), UNNAMED
            if field is None and self._field != NO_FIELD and (self.shared or len(layers) > 1):
                own = self._class_of(layer, layers, len(subjects) == 1)
            subject = class_in_name(layer, self._listed) or "building"
            for part, period in by_date(layer):
                names = np.array(names_by(part, field, own), object)
                period = period or period_of(file, layer.name)
                named.append(Version(part, names, file, period, subject, images[layer.name]))
        for file, layer in blank if named else ():  # lest another date's layer stand in for it
            subject, period = (
                class_in_name(layer, self._listed) or "building",
                period_of(file, layer.name),
            )
            named.append(Version(layer, np.zeros(0, object), file, period, subject, ""))
        return named

    def _draws_zero(self, named: Sequence[Version]) -> bool:
        """Polygons that were traced from a mask leave no gaps, and their 0 is the mask's."""
        zeros = [one for one in named if (one.names == "0").any()]
        if not zeros or find_field(zeros[0].layer, self._field, self._listed) in MASK_FIELDS:
            return False
        if all((one.names == "0").all() for one in named):
            return True
        if self._listed and family(self._listed.names[0]) in GROUND:
            return False
        drawn = sum(shapely.area(one.layer.polygons).sum() for one in zeros)
        return bool(drawn < 0.8 * sum(shapely.box(*one.layer.bounds).area for one in zeros))

    def _class_of(self, layer: Layer, layers: Sequence[Layer], alike: bool) -> str:
        """`alike` is whether the layers differ only in their dates, parts or images."""
        name = class_in_name(layer, self._listed)
        if name is None and not alike:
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


def counted_from_zero(used: Sequence[str], listed: Legend | None) -> dict[str, str]:
    """The names that such numbers stand for: the listed objects, or else the next higher ids."""
    numbers = [int(name) for name in used if is_number(name) and int(name) != IGNORE]
    if 0 not in numbers:
        return {}
    higher = {str(number): str(number + 1) for number in range(IGNORE - 1)}
    if listed is None:
        return higher if all(map(is_number, used)) else {}
    objects = listed.names[family(listed.names[0]) in GROUND :]
    if {"0", "class_0"} & set(listed.names) or max(numbers) >= len(objects):
        return {}  # the numbers are the list's own names or ids
    return higher | {str(number): name for number, name in enumerate(objects)}
