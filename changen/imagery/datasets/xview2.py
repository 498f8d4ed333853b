"""xView2 (xBD): scenes before or after a disaster, with target masks or else polygons."""

from collections.abc import Sequence
from pathlib import Path

from changen.common.class_names import DAMAGE_CLASSES
from changen.common.errors import UnreadableScene
from changen.imagery.datasets.folder import has_label_folder, role_of
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.polygons.footprints import Footprints
from changen.imagery.labels.polygons.shapes import IGNORED, ShapeReader, Shapes, class_name
from changen.imagery.labels.polygons.vector_files import read_layers
from changen.imagery.listing import File, Listing, pair
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Scene, Source

TREE = """\
train/images/DISASTER_00000000_pre_disaster.png           or .tif
train/targets/DISASTER_00000000_pre_disaster_target.png   or
train/labels/DISASTER_00000000_pre_disaster.json
tier3/...
Damage is read from the files that are named _post_disaster in their place."""

BEFORE, AFTER = "_pre_disaster", "_post_disaster"
SUBTYPES = {name: name for name in DAMAGE_CLASSES[1:]} | {"un_classified": IGNORED}


def recognise(listing: Listing) -> bool:
    rasters = listing.rasters
    named = sum(BEFORE in file.stem or AFTER in file.stem for file in rasters)
    return 2 * named > len(rasters)


def read(listing: Listing, date: str = BEFORE) -> Source:
    images, labels = files_of(listing, date)
    if not labels and not has_label_folder(listing):
        return Source("xview2", listing.root, [Scene(file.path) for file in images])
    shapes: ShapeReader | None = None
    if not all(file.is_raster for file in labels):
        root = listing.root
        shapes = Footprints(root, buildings=True) if date == BEFORE else GradedFootprints(root)
    scenes, left_out = pair(listing.root, images, labels, [scene_key])
    return Source("xview2", listing.root, scenes, unpaired=left_out, shapes=shapes)


def files_of(listing: Listing, date: str) -> tuple[list[File], list[File]]:
    """One date's images, and its labels: targets, and polygons for the scenes that have none."""
    files = [file for file in listing.files if date in file.stem]
    rasters = [file for file in files if file.is_raster]
    targets = [file for file in rasters if _is_target(file, date)]
    with_target = set(map(scene_key, targets))
    polygons = [one for one in files if one.suffix == ".json" and scene_key(one) not in with_target]
    return [file for file in rasters if not _is_target(file, date)], targets + polygons


def scene_key(file: File) -> tuple[tuple[str, ...], str]:
    return file.folders[:-1], file.stem.partition(BEFORE)[0].partition(AFTER)[0]


def _is_target(file: File, date: str) -> bool:
    return role_of(file.folders[-1:]) == "label" or not file.stem.endswith(date)


class GradedFootprints(ShapeReader):
    """The later date's polygons. A building that nobody could grade is ignored."""

    description, zero_is_an_object = "polygons, with grades from 'subtype'", False

    def __init__(self, root: Path) -> None:
        self.root = root

    def survey(
        self, scenes: Sequence[Scene], field: str | None, listed: Legend | None
    ) -> list[str]:
        return list(DAMAGE_CLASSES[1:])

    def shapes(self, scene: Scene, image: Raster) -> Shapes:
        path = self.root / str(scene.labels)
        [layer] = read_layers(path)
        stated = layer.columns.get("subtype", [None] * len(layer.polygons))
        names = [class_name(one) for one in stated]
        if unknown := set(names) - SUBTYPES.keys():
            known = ", ".join(SUBTYPES).replace("_", "-")
            raise UnreadableScene(
                f"{path} has a building whose subtype is '{min(unknown)}', and not one of {known}."
            )
        return Shapes.of(layer.polygons, [SUBTYPES[name] for name in names])
