"""SpaceNet 7: monthly mosaics of each site, each with footprints of its own."""

import re

from changen.imagery.labels.legend import BUILDINGS
from changen.imagery.labels.polygons.footprints import Footprints
from changen.imagery.listing import File, Listing, pair
from changen.imagery.source import Scene, Source

TREE = """\
SITE/images_masked/global_monthly_2018_01_mosaic_SITE.tif              or images/
SITE/labels_match/global_monthly_2018_01_mosaic_SITE_Buildings.geojson  or labels/"""

MONTH = "global_monthly_"
# In the order in which they are preferred. What clouds hide is neither shown nor labelled there.
FOLDERS = ("images_masked", "labels_match", "images", "labels")
IMAGE = re.compile(rf"{MONTH}.*(?<!_udm)")


def recognise(listing: Listing) -> bool:
    """Mosaics that were given masks are a plain folder."""
    rasters = [file for file in listing.rasters if file.stem.startswith(MONTH)]
    rasters = [file for file in rasters if not file.stem.endswith("_udm")]
    sorted_alike = all(file.folders[-1:] in (("images",), ("images_masked",)) for file in rasters)
    is_whole = all(file.stem.startswith(MONTH) for file in listing.rasters)
    vectors = (file for file in listing.files if file.suffix == ".geojson")
    labelled_otherwise = any(vectors) and not _labels(listing)
    return bool(rasters) and sorted_alike and is_whole and not labelled_otherwise


def read(listing: Listing) -> Source:
    images = _preferred([file for file in listing.rasters if IMAGE.fullmatch(file.stem)])
    if not (labels := _preferred(_labels(listing))):
        return Source("folder", listing.root, [Scene(file.path) for file in images])
    scenes, left_out = pair(listing.root, images, labels, [_mosaic])
    shapes = Footprints(listing.root, buildings=True)
    return Source("spacenet", listing.root, scenes, BUILDINGS, left_out, shapes)


def _labels(listing: Listing) -> list[File]:
    """Those in labels_match_pix/ repeat the others in pixels."""
    return [
        file
        for file in listing.files
        if file.stem.endswith("_buildings") and file.suffix == ".geojson"
        if "labels_match_pix" not in file.folders
    ]


def _preferred(files: list[File]) -> list[File]:
    def rank(file: File) -> int:
        return min((FOLDERS.index(one) for one in file.folders[-1:] if one in FOLDERS), default=9)

    return sorted({_mosaic(file): file for file in sorted(files, key=rank, reverse=True)}.values())


def _mosaic(file: File) -> str:
    return file.stem.removesuffix("_buildings")
