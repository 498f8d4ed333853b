"""COCO's JSON, as Roboflow, CVAT and Label Studio export it: polygons or run-length masks."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import shapely

from changen.common.errors import require
from changen.imagery.label_files import COCO, label_kinds, sniffed
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.polygons.layers import read_label_json, reading_labels
from changen.imagery.labels.polygons.shapes import (
    IGNORED,
    ShapeReader,
    Shapes,
    class_name,
    polygon_of,
    require_stated_size,
    traced,
)
from changen.imagery.listing import File, Listing, fold
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Scene, Source

TREE = """\
train/NAME.jpg
train/_annotations.coco.json    or annotations/instances_train.json"""


class Labelled(NamedTuple):
    size: tuple[Any, Any]
    objects: list[tuple[str, Any, Any]]  # class, outline and box


class CocoShapes(ShapeReader):
    description = "COCO polygons"

    def __init__(self, root: Path) -> None:
        self.root = root
        self.images: dict[str, Labelled] = {}
        self.names: list[str] = []

    def survey(
        self, scenes: Sequence[Scene], field: str | None, listed: Legend | None
    ) -> list[str]:
        return self.names

    def shapes(self, scene: Scene, image: Raster) -> Shapes:
        """An object that has only a box is ignored: its outline is unknown."""
        path, (size, objects) = self.root / str(scene.labels), self.images[scene.image]
        with reading_labels(path, "COCO labels"):
            require_stated_size(path, *size, image)
            geometries, names = [], []
            for name, outline, box in objects:
                drawn = _geometry(outline, image) if outline else None
                is_known = drawn is not None and not drawn.is_empty
                geometries.append(drawn if is_known else _box(box))
                names.append(name if is_known else IGNORED)
            return Shapes.of(geometries, names)


def recognise(listing: Listing) -> bool:
    return COCO in label_kinds(listing).values()


def read(listing: Listing) -> Source:
    root, reader, labels_of, left_out = listing.root, CocoShapes(listing.root), {}, {}
    by_name = defaultdict(list)
    for raster in listing.rasters:
        by_name[raster.stem].append(raster)
    for file in (
        one for one in listing.files if one.suffix == ".json" and sniffed(listing, one) == COCO
    ):
        with reading_labels(root / file.path, "COCO labels"):
            for name, labelled in _read_file(root / file.path, reader.names).items():
                if image := _image_named(name, file, by_name):
                    reader.images[image.path], labels_of[image.path] = labelled, file.path
                else:
                    left_out[name] = (
                        f"{root / file.path} labels {name}, which is not one image here."
                    )
    unlisted = (one.path for one in listing.rasters if one.path not in labels_of)
    left_out |= {path: f"{root / path} is in no COCO file." for path in unlisted}
    scenes = [
        Scene(one.path, labels_of[one.path]) for one in listing.rasters if one.path in labels_of
    ]
    return Source("coco", root, scenes, unpaired=left_out, shapes=reader)


def _read_file(path: Path, names: list[str]) -> dict[str, Labelled]:
    """Adds the classes that are in use to `names`, in the order of their ids."""
    content = read_label_json(path)
    classes = {one["id"]: class_name(one["name"]) for one in content["categories"]}
    images = {
        one["id"]: Labelled((one.get("width"), one.get("height")), []) for one in content["images"]
    }
    notes = content["annotations"]
    require(
        not notes or any(_outline(note) for note in notes),
        f"{path} holds boxes alone, and a mask needs outlines. Export polygons, or set the labels "
        "aside with --segmenter student.",
    )
    for note in notes:
        outline, box = _outline(note), note.get("bbox")
        images[note["image_id"]].objects.append((classes[note["category_id"]], outline, box))
    used = {note["category_id"] for note in notes if _outline(note)}
    names += [classes[number] for number in sorted(used)]
    return {str(one["file_name"]): images[one["id"]] for one in content["images"]}


def _image_named(name: str, file: File, by_name: dict[str, list[File]]) -> File | None:
    """Where splits repeat a name, the image that lies nearest to the JSON file or is named for."""
    path = PurePosixPath(fold(name).replace("\\", "/"))

    def fit(image: File) -> tuple[bool, int, bool, bool]:
        stated = sum(a == b for a, b in zip(image.folders[::-1], path.parts[-2::-1], strict=False))
        split = any(folder in file.stem or folder in file.folders for folder in image.folders)
        return image.suffix == path.suffix, stated, image.folders == file.folders, split

    best = sorted(by_name.get(path.stem, ()), key=fit, reverse=True)
    return best[0] if len(best) == 1 or (best and fit(best[0]) > fit(best[1])) else None


def _outline(note: dict[str, Any]) -> Any:
    """Rings or run lengths. Exports of boxes write none as `[]`, `[[]]` or empty counts."""
    outline = note.get("segmentation")
    if not isinstance(outline, list):
        return outline if outline and outline["counts"] else None
    is_one_ring = all(not isinstance(one, list) or len(one) == 2 for one in outline)
    return [ring for ring in ([outline] if is_one_ring else outline) if _has_corners(ring)]


def _has_corners(ring: list[Any]) -> bool:
    return bool(ring) and len(ring) >= (3 if isinstance(ring[0], list) else 6)


def _box(box: Any) -> Any:
    return shapely.box(box[0], box[1], box[0] + box[2], box[1] + box[3]) if box else None


def _geometry(outline: Any, image: Raster) -> Any:
    if isinstance(outline, list):
        return shapely.GeometryCollection(list(map(polygon_of, outline)))
    from pycocotools import mask

    if list(outline["size"]) != [image.height, image.width]:
        raise ValueError(f"a run-length mask has another size than {image.name}")
    runs = (
        mask.frPyObjects(outline, *outline["size"])
        if isinstance(outline["counts"], list)
        else outline
    )
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return traced(mask.decode(runs))
