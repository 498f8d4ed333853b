"""xView2 (xBD): pre-disaster scenes, with target masks or else polygons."""

from changen.imagery.datasets.folder import has_label_folder, role_of
from changen.imagery.labels.footprints import Footprints
from changen.imagery.listing import File, Listing, pair
from changen.imagery.source import Scene, Source

TREE = """\
train/images/DISASTER_00000000_pre_disaster.png           or .tif
train/targets/DISASTER_00000000_pre_disaster_target.png   or
train/labels/DISASTER_00000000_pre_disaster.json
tier3/..."""

MARK = "_pre_disaster"


def recognise(listing: Listing) -> bool:
    rasters = listing.rasters
    named = sum(MARK in file.stem or "_post_disaster" in file.stem for file in rasters)
    return 2 * named > len(rasters)


def read(listing: Listing) -> Source:
    files = [file for file in listing.files if MARK in file.stem]
    rasters = [file for file in files if file.is_raster]
    images = [file for file in rasters if not _is_target(file)]
    targets = [file for file in rasters if _is_target(file)]
    with_target = {_key(file) for file in targets}
    polygons = [file for file in files if file.suffix == ".json" and _key(file) not in with_target]
    if not targets and not polygons and not has_label_folder(listing):
        return Source("xview2", listing.root, [Scene(file.path) for file in images])
    shapes = Footprints(listing.root, buildings=True) if polygons else None
    scenes, left_out = pair(listing.root, images, targets + polygons, [_key])
    return Source("xview2", listing.root, scenes, unpaired=left_out, shapes=shapes)


def _is_target(file: File) -> bool:
    return role_of(file.folders[-1:]) == "label" or not file.stem.endswith(MARK)


def _key(file: File) -> tuple[tuple[str, ...], str]:
    return file.folders[:-1], file.stem.partition(MARK)[0]
