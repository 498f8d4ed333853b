"""Pascal VOC's segmentation layout, as LabelMe and CVAT export it too."""

from changen.imagery.listing import File, Listing, pair
from changen.imagery.source import Source

TREE = """\
JPEGImages/NAME.jpg
SegmentationClass/NAME.png    or SegmentationObject/
class_names.txt               or labelmap.txt"""

# In the order in which they are preferred. Pictures of the masks over the images are never used.
MASK_FOLDERS = (
    "segmentationclass",
    "segmentationclasspng",
    "segmentationclassaug",
    "segmentationobject",
)


def recognise(listing: Listing) -> bool:
    return any(file.folders[-1] in MASK_FOLDERS for file in listing.rasters if file.folders)


def read(listing: Listing) -> Source:
    """Most of VOC's own images have no mask."""

    def within(folder: str) -> list[File]:
        return [file for file in listing.rasters if folder in file.folders]

    masks = next(filter(None, map(within, MASK_FOLDERS)), [])
    images = within("jpegimages") or [
        file for file in listing.rasters if not any("segmentation" in one for one in file.folders)
    ]
    keys = (lambda file: (file.folders[:-1], file.stem), lambda file: file.stem)
    scenes, left_out = pair(listing.root, images, masks, keys)
    return Source("voc", listing.root, scenes, unpaired=left_out)
