"""LabelMe's JSON, one file for each image. AnyLabeling writes it too."""

import base64
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import shapely

from changen.common.errors import UnreadableScene
from changen.common.randomness import evenly_spaced
from changen.imagery.datasets.folder import pair_by_name
from changen.imagery.label_files import LABELME, label_kinds
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.polygons.layers import read_label_json, reading_labels
from changen.imagery.labels.polygons.shapes import (
    SURVEYED_FILES,
    ShapeReader,
    Shapes,
    class_name,
    polygon_of,
    require_stated_size,
    traced,
)
from changen.imagery.listing import Listing
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Scene, Source

TREE = """\
NAME.jpg
NAME.json    beside its image, or in a folder of labels"""

WITHOUT_AREA = ("point", "points", "line", "linestrip")


class LabelMeShapes(ShapeReader):
    description = "LabelMe shapes"

    def __init__(self, root: Path) -> None:
        self.root = root

    def survey(
        self, scenes: Sequence[Scene], field: str | None, listed: Legend | None
    ) -> list[str]:
        names: set[str] = set()
        for scene in evenly_spaced(scenes, SURVEYED_FILES):
            with suppress(UnreadableScene):  # reported when its turn comes
                names.update(self._read(scene, None).names)
        return sorted(names)

    def shapes(self, scene: Scene, image: Raster) -> Shapes:
        return self._read(scene, image)

    def _read(self, scene: Scene, image: Raster | None) -> Shapes:
        with reading_labels(path := self.root / str(scene.labels), "LabelMe labels"):
            content = read_label_json(path)
            if image:
                require_stated_size(
                    path, content.get("imagewidth"), content.get("imageheight"), image
                )
            drawn = content["shapes"]
            return Shapes.of(
                list(map(_geometry, drawn)), [class_name(one["label"]) for one in drawn]
            )


def recognise(listing: Listing) -> bool:
    return LABELME in label_kinds(listing).values()


def read(listing: Listing) -> Source:
    files = [file for file in listing.files if file.suffix == ".json" and file.stem != "classes"]
    scenes, left_out = pair_by_name(listing, listing.rasters, files)
    return Source("labelme", listing.root, scenes, None, left_out, LabelMeShapes(listing.root))


def _geometry(shape: dict[str, Any]) -> Any:
    kind, points = (shape.get("shape_type") or "polygon").lower(), shape["points"]
    if kind in WITHOUT_AREA:
        return None
    if kind == "rectangle":
        return shapely.envelope(shapely.multipoints(points))
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points))
    if kind == "mask":
        stored = np.frombuffer(base64.b64decode(shape["mask"]), np.uint8)
        levels = cv2.imdecode(stored, cv2.IMREAD_GRAYSCALE) if stored.size else None
        if levels is None:
            raise ValueError("a shape's mask is not an image")
        return traced(levels > 0, *map(int, points[0]))
    return polygon_of(points)
