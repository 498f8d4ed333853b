"""YOLO's polygons: a text file for each image, with a class and its corners on each line."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import shapely

from changen.common.errors import ChangenError, UnreadableScene, require
from changen.common.files.typed_text import read_text, read_yaml
from changen.common.randomness import evenly_spaced
from changen.imagery.datasets.folder import pair_by_name
from changen.imagery.label_files import YOLO, label_kinds
from changen.imagery.labels.class_list import class_entries
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.polygons.layers import reading_labels
from changen.imagery.labels.polygons.shapes import (
    BACKGROUND,
    IGNORED,
    MAX_LABEL_BYTES,
    SURVEYED_FILES,
    ShapeReader,
    Shapes,
    class_name,
    polygon_of,
)
from changen.imagery.listing import File, Listing
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Scene, Source

TREE = """\
train/images/NAME.jpg
train/labels/NAME.txt    CLASS X Y X Y X Y ..., in shares of the image
data.yaml                with the classes' names"""

NAME_FILES = ("classes.txt", "obj.names", "classes.names", "labels.txt")
BOX_NUMBERS = 4
SKIMMED_FILES = 50_000


class YoloShapes(ShapeReader):
    description = "YOLO polygons"

    def __init__(self, root: Path, names: dict[int, str]) -> None:
        self.root, self._names = root, names

    def survey(
        self, scenes: Sequence[Scene], field: str | None, listed: Legend | None
    ) -> list[str]:
        if listed and not self._names:  # YOLO has no id for the background
            self._names = dict(enumerate(name for name in listed.names if name != BACKGROUND))
        lines = []
        for scene in evenly_spaced(scenes, SURVEYED_FILES):
            with suppress(UnreadableScene):  # reported when its turn comes
                lines += self._lines(scene)
        outlined = sorted(_outlined(lines))
        if len(scenes) > SURVEYED_FILES:
            outlined = sorted(self._with_rare(set(outlined), scenes))
        require(
            bool(outlined) or not lines,
            f"The YOLO labels in {self.root} are boxes alone, and a mask needs outlines. Export "
            "polygons, or set the labels aside with --segmenter student.",
        )
        return list(map(self._name, outlined))

    def shapes(self, scene: Scene, image: Raster) -> Shapes:
        """An object that has only a box is ignored: its outline is unknown."""
        geometries, names, size = [], [], (image.width, image.height)
        for number, values in self._lines(scene):
            points = values[: len(values) // 2 * 2].reshape(-1, 2) * size  # a confidence may follow
            if len(points) == 2:
                geometries.append(
                    shapely.box(*points[0] - points[1] / 2, *points[0] + points[1] / 2)
                )
            else:
                geometries.append(polygon_of(points))
            names.append(IGNORED if len(points) == 2 else self._name(number))
        return Shapes.of(geometries, names)

    def _with_rare(self, found: set[int], scenes: Sequence[Scene]) -> set[int]:
        """Skims more files for classes. Where even those are a sample, all listed ones count."""
        for scene in evenly_spaced(scenes, SKIMMED_FILES):
            if self._names and found >= self._names.keys():
                break
            with suppress(ChangenError):  # reported when its turn comes
                text = read_text(self.root / scene.labels, MAX_LABEL_BYTES) if scene.labels else ""
                if set(re.findall(r"(?m)^\s*(\S+)", text)) - set(map(str, found)):
                    found |= _outlined(self._lines(scene))
        return found | self._names.keys() if found and len(scenes) > SKIMMED_FILES else found

    def _name(self, number: int) -> str:
        return self._names.get(number, str(number + 1))

    def _lines(self, scene: Scene) -> list[tuple[int, np.ndarray]]:
        if not scene.labels:
            return []
        with reading_labels(path := self.root / scene.labels, "YOLO labels"):
            rows = [line.split() for line in read_text(path, MAX_LABEL_BYTES).splitlines()]
            lines = [(int(float(row[0])), np.array(row[1:], float)) for row in rows if row]
            if not all(
                number >= 0 and len(one) >= BOX_NUMBERS and np.abs(one - 0.5).max() <= 1
                for number, one in lines
            ):
                raise ValueError("each line needs a class, and corners from 0 to 1")
            return lines


def _outlined(lines: list[tuple[int, np.ndarray]]) -> set[int]:
    return {number for number, values in lines if len(values) > BOX_NUMBERS + 1}


def recognise(listing: Listing) -> bool:
    return YOLO in label_kinds(listing).values()


def read(listing: Listing) -> Source:
    """An image without a text file has no objects, unless none in its folder has one."""
    stems = {file.stem for file in listing.rasters}
    files = [file for file in listing.files if file.suffix == ".txt" and file.stem in stems]
    paired, left_out = pair_by_name(listing, listing.rasters, files)
    labels = {scene.image: scene.labels for scene in paired}
    labelled = {file.folders for file in listing.rasters if file.path in labels}
    scenes = [
        Scene(file.path, labels.get(file.path, ""))
        for file in listing.rasters
        if file.folders in labelled and "ambiguously" not in left_out.get(file.path, "")
    ]
    used = {scene.image for scene in scenes}
    left_out = {path: cause for path, cause in left_out.items() if path not in used}
    reader = YoloShapes(listing.root, _names(listing))
    return Source("yolo", listing.root, scenes, None, left_out, reader)


def _names(listing: Listing) -> dict[int, str]:
    def holds_names(file: File) -> bool:
        if file.suffix not in (".yaml", ".yml"):
            return file.stem + file.suffix in NAME_FILES
        content = read_yaml(listing.root / file.path)
        return isinstance(content, dict) and "names" in content

    file = next(filter(holds_names, listing.files), None)
    entries = class_entries(listing.root / file.path) if file else []
    return {
        place if entry.value is None else entry.value: class_name(entry.name)
        for place, entry in enumerate(entries)
    }
