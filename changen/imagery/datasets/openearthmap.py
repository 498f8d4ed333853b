"""OpenEarthMap. It ships without its xBD images and its test labels, so much stays unpaired."""

from changen.imagery.datasets.folder import pair_by_name, split_by_role
from changen.imagery.labels.legend import DUBAI, OPENEARTHMAP
from changen.imagery.labels.legend_search import survey_masks
from changen.imagery.listing import Listing, fold
from changen.imagery.source import Source

TREE = """\
REGION/images/REGION_1.tif
REGION/labels/REGION_1.tif"""


def recognise(listing: Listing) -> bool:
    """Anyone may name files after their folder, so another sign is needed too."""
    root = listing.root.resolve()
    _, labels = split_by_role(listing)
    regional = sum(
        file.stem.rpartition("_")[0] in (fold(root.name), *file.folders)[-2:-1] for file in labels
    )
    if 2 * regional <= len(labels):
        return False
    if "openearthmap" in fold(str(root)) or any(f.stem == "xbd_files" for f in listing.files):
        return True
    surveys = [mask.survey for mask in survey_masks(read(listing)).values()]
    highest = max((max(survey.values or {0}) for survey in surveys), default=0)
    return len(DUBAI.names) <= highest < len(OPENEARTHMAP.names)


def read(listing: Listing) -> Source:
    scenes, left_out = pair_by_name(listing, *split_by_role(listing))
    return Source("openearthmap", listing.root, scenes, OPENEARTHMAP, left_out)
