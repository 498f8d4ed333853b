"""IGN's FLAIR #1 and #2: aerial tiles of five bands, with 19 classes of land cover."""

import re

from changen.imagery.labels.legend import FLAIR
from changen.imagery.listing import File, Listing, fold, pair
from changen.imagery.source import Reading, Scene, Source

TREE = """\
flair_aerial_train/D004_2021/Z1_NN/img/IMG_000001.tif
flair_labels_train/D004_2021/Z1_NN/msk/MSK_000001.tif"""

SIGN = re.compile(r"(?<![a-z])flair(?![a-z])|/d\d{3}_\d{4}/z\d")
COLOURS = Reading(bands=("1", "2", "3"))  # near-infrared and height follow


def recognise(listing: Listing) -> bool:
    """Cameras name their files so too, so another sign is needed."""
    images = _named(listing, "img")
    if not images or len(images) + len(_named(listing, "msk")) < len(listing.rasters):
        return False
    return bool(SIGN.search(fold(f"/{listing.root.resolve().name}/{images[0].path}")))


def read(listing: Listing) -> Source:
    root, images, masks = listing.root, _named(listing, "img"), _named(listing, "msk")
    if not masks:
        return Source("folder", root, [Scene(file.path) for file in images], reading=COLOURS)
    keys = (lambda file: (file.folders[-3:-1], file.stem[4:]), lambda file: file.stem[4:])
    scenes, left_out = pair(root, images, masks, keys)
    return Source("flair", root, scenes, FLAIR, left_out, reading=COLOURS)


def _named(listing: Listing, role: str) -> list[File]:
    return [
        file
        for file in listing.rasters
        if file.stem.startswith(f"{role}_") and file.stem[4:].isdecimal() and file.suffix == ".tif"
    ]
