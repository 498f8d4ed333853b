"""DeepGlobe's land-cover set. Its validation and test images ship without masks."""

from changen.imagery.datasets.folder import has_label_folder, pair_by_name
from changen.imagery.listing import File, Listing
from changen.imagery.source import Source

TREE = """\
train/119_sat.jpg
train/119_mask.png
class_dict.csv"""


def recognise(listing: Listing) -> bool:
    images, masks = _named(listing, "_sat"), _named(listing, "_mask")
    alone = len(images) + len(masks) == len(listing.rasters)
    return bool(images and masks) and alone and not has_label_folder(listing)


def read(listing: Listing) -> Source:
    scenes, left_out = pair_by_name(listing, _named(listing, "_sat"), _named(listing, "_mask"))
    return Source("deepglobe", listing.root, scenes, unpaired=left_out)


def _named(listing: Listing, ending: str) -> list[File]:
    return [file for file in listing.rasters if file.stem.endswith(ending)]
