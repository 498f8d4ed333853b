"""SpaceNet buildings: GeoTIFFs with footprints in GeoJSON."""

import re

from changen.imagery.datasets.folder import has_label_folder, pair_by_name
from changen.imagery.labels.legend import BUILDINGS
from changen.imagery.listing import VECTOR_SUFFIXES, File, Listing, pair
from changen.imagery.source import Scene, Source

TREE = """\
AOI_2_Vegas/RGB-PanSharpen/RGB-PanSharpen_AOI_2_Vegas_img1.tif
AOI_2_Vegas/geojson/buildings/buildings_AOI_2_Vegas_img1.geojson
or GeoTIFFs beside GeoJSON files of the same names, or beside one for them all"""

CHIP = re.compile(r"aoi_(\d+)_.*(?:img|chip)(\d+)$")
# Each chip also ships as panchromatic and multispectral files.
RGB_PRODUCT = re.compile(r"rgb|3band")
OTHER_PRODUCT = re.compile(r"(^|_)(mul|ms|pan|ps-ms|8band|mul-pansharpen)(_|$)")


def recognise(listing: Listing) -> bool:
    if has_label_folder(listing):
        return False
    rasters = listing.rasters
    polygons = any(file.suffix == ".geojson" for file in listing.files)
    return (polygons and any(file.suffix in (".tif", ".tiff", ".jp2") for file in rasters)) or any(
        "aoi_" in file.stem and CHIP.search(file.stem) for file in rasters
    )


def read(listing: Listing) -> Source:
    images = listing.rasters
    if any(CHIP.search(file.stem) and RGB_PRODUCT.search(file.stem) for file in images):
        images = [file for file in images if not OTHER_PRODUCT.search(file.stem)]
    labels = [
        file
        for file in listing.files
        if file.suffix == ".geojson" or (file.suffix in VECTOR_SUFFIXES and CHIP.search(file.stem))
    ]
    if not labels:
        return Source("spacenet", listing.root, [Scene(file.path) for file in images])
    if any(CHIP.search(file.stem) for file in labels):
        scenes, left_out = pair(listing.root, images, labels, [_chip])
    else:
        scenes, left_out = pair_by_name(listing, images, labels)
        if not scenes and len(labels) == 1:
            scenes, left_out = [Scene(file.path, labels[0].path) for file in images], {}
    return Source("spacenet", listing.root, scenes, BUILDINGS, left_out)


def _chip(file: File) -> object:
    """Chip numbers repeat across cities, and between a city's training and test sets."""
    found = CHIP.search(file.stem)
    in_test = any("test" in folder for folder in file.folders)
    return (in_test, *found.groups()) if found else file.path
