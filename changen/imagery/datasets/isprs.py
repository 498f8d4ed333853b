"""The ISPRS 2D semantic labelling sets of Potsdam and Vaihingen."""

import re

from changen.imagery.datasets.folder import has_label_folder, split_by_role
from changen.imagery.labels.legend import ISPRS
from changen.imagery.listing import File, Listing, pair
from changen.imagery.source import Scene, Source

TREE = """\
2_Ortho_RGB/top_potsdam_2_10_RGB.tif     or top/top_mosaic_09cm_area1.tif
5_Labels_all/top_potsdam_2_10_label.tif  or gts_for_participants/top_mosaic_09cm_area1.tif"""

TILE = re.compile(
    r"top_(potsdam_\d+_\d+|mosaic_09cm_area\d+)(_rgb|_irrg|_rgbir|_label)?(_noboundary)?"
)
LABEL_FOLDER = re.compile(r"label|ground_?truth|gts?(_|$)|mask")


def recognise(listing: Listing) -> bool:
    """Tiles that were sorted into images/ and masks/ are a plain folder."""
    if not any(
        TILE.fullmatch(file.stem) for file in listing.rasters if file.stem.startswith("top_")
    ):
        return False
    images, labels = split_by_role(listing) if has_label_folder(listing) else ([], [])
    return not {file.stem for file in images} & {file.stem for file in labels}


def read(listing: Listing) -> Source:
    """Of a tile's several products, the RGB image and the labels with full borders are taken."""
    best: dict[tuple[bool, str], File] = {}
    tiles = [file for file in listing.rasters if TILE.fullmatch(file.stem)]
    for file in sorted(
        tiles, key=lambda one: ("_noboundary" in one.stem, "_irrg" in one.stem, len(one.stem))
    ):
        best.setdefault((_is_label(file), _tile(file)), file)
    images, labels = (
        [file for file in sorted(best.values()) if _is_label(file) == kind]
        for kind in (False, True)
    )
    if not labels:
        return Source("isprs", listing.root, [Scene(file.path) for file in images])
    scenes, left_out = pair(listing.root, images, labels, [_tile])
    return Source("isprs", listing.root, scenes, ISPRS, left_out)


def _tile(file: File) -> str:
    return TILE.findall(file.stem)[0][0]


def _is_label(file: File) -> bool:
    # The set's own archives are named 'semantic_labeling', whatever they hold.
    folder = file.folders[-1].replace("labeling", "") if file.folders else ""
    return file.stem.endswith(("_label", "_noboundary")) or bool(LABEL_FOLDER.search(folder))
