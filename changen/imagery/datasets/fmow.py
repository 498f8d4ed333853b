"""fMoW-rgb: unlabelled views, each beside a quarter-size `_msrgb` twin that is never used."""

import re

from changen.imagery.datasets.folder import LABEL_AFFIX, has_label_folder
from changen.imagery.listing import Listing
from changen.imagery.source import Scene, Source

TREE = """\
train/CATEGORY/CATEGORY_0/CATEGORY_0_0_rgb.jpg
val/...
test/0000000/0000000_0_rgb.jpg"""

VIEW = re.compile(r"\d_\d+_(ms)?rgb$")


def recognise(listing: Listing) -> bool:
    rasters = listing.rasters
    views = sum(file.stem.endswith("_msrgb") or bool(VIEW.search(file.stem)) for file in rasters)
    if not 2 * views >= len(rasters) > 0 or has_label_folder(listing):
        return False
    return not any(LABEL_AFFIX.search(one.stem) for one in rasters if not one.stem.endswith("rgb"))


def read(listing: Listing) -> Source:
    scenes = [Scene(file.path) for file in listing.rasters if file.stem.endswith("_rgb")]
    return Source("fmow", listing.root, scenes)
