"""SpaceNet buildings: GeoTIFFs with footprints in GeoJSON."""

import re
from dataclasses import replace

from changen.imagery.datasets import spacenet7, vectors
from changen.imagery.datasets.folder import has_label_folder
from changen.imagery.labels.legend import BUILDINGS
from changen.imagery.labels.polygons.footprints import Footprints
from changen.imagery.listing import VECTOR_SUFFIXES, File, Listing, pair
from changen.imagery.source import Source

TREE = """\
AOI_2_Vegas/RGB-PanSharpen/RGB-PanSharpen_AOI_2_Vegas_img1.tif
AOI_2_Vegas/geojson/buildings/buildings_AOI_2_Vegas_img1.geojson"""

CHIP = re.compile(r"aoi_(\d+)_.*(?:img|chip)(\d+)$")
# Each chip also ships as panchromatic and multispectral files.
RGB_PRODUCT = re.compile(r"rgb|3band")
OTHER_PRODUCT = re.compile(r"(^|_)(mul|ms|pan|ps-ms|8band|mul-pansharpen)(_|$)")


def recognise(listing: Listing) -> bool:
    chips = ("aoi_" in file.stem and CHIP.search(file.stem) for file in listing.rasters)
    return any(chips) and not has_label_folder(listing)


def read(listing: Listing) -> Source:
    if spacenet7.recognise(listing):
        return spacenet7.read(listing)
    images = listing.rasters
    if any(CHIP.search(file.stem) and RGB_PRODUCT.search(file.stem) for file in images):
        images = [file for file in images if not OTHER_PRODUCT.search(file.stem)]
    labels = [
        file
        for file in listing.files
        if file.suffix == ".geojson" or (file.suffix in VECTOR_SUFFIXES and CHIP.search(file.stem))
    ]
    if not any(CHIP.search(file.stem) for file in labels):
        others = set(listing.rasters) - set(images)
        rest = [file for file in listing.files if file not in others]
        return replace(vectors.read(Listing(listing.root, rest, listing.folders)), kind="spacenet")
    scenes, left_out = pair(listing.root, images, labels, [_chip])
    shapes = Footprints(listing.root, buildings=True)
    return Source("spacenet", listing.root, scenes, BUILDINGS, left_out, shapes)


def _chip(file: File) -> object:
    """Chip numbers repeat across cities, and between a city's training and test sets."""
    found = CHIP.search(file.stem)
    in_test = any("test" in folder for folder in file.folders)
    return (in_test, *found.groups()) if found else file.path
