"""WebDataset tars of images, read in place."""

import re
import tarfile
from pathlib import PurePosixPath

from changen.imagery.datasets.folder import split_by_role
from changen.imagery.label_files import ARCHIVED_MASK
from changen.imagery.listing import File, Listing, listing_of
from changen.imagery.rasters.raster import RASTER_SUFFIXES
from changen.imagery.source import Scene, Source

TREE = """\
000000.tar    uncompressed, holding KEY.jpg, KEY.png or KEY.tif
000001.tar"""

NOT_IMAGERY = re.compile(r"mask|label|change|target|seg|msrgb|(^|[._])(gt|ann\w*|msk|lbl|cls)[._]")


def recognise(listing: Listing) -> bool:
    """A stray preview does not hide the tars, nor a stray archive a folder of images."""
    return sum(file.suffix == ".tar" for file in listing.files) > len(
        [file for file in listing.rasters if file.stem != "preview"]
    )


def read(listing: Listing) -> Source:
    scenes: list[Scene] = []
    damaged: dict[str, str] = {}
    for file in listing.files:
        if file.suffix == ".tar":
            try:
                scenes += _images(listing, file)
            except (tarfile.TarError, OSError) as error:
                damaged[file.path] = (
                    f"{listing.root / file.path} is truncated, compressed or not a tar: {error}."
                )
    return Source("shards", listing.root, _without_masks(listing, scenes), unpaired=damaged)


def _without_masks(listing: Listing, scenes: list[Scene]) -> list[Scene]:
    """A folder of images and masks may have been archived as it was, or one tar for each."""
    paths = {re.sub(r"(?i)\.tar/", "/", one.image, count=1): one for one in scenes}
    images, masks = split_by_role(listing_of(listing.root, paths))
    if not (images and masks):
        return scenes
    listing.memo[ARCHIVED_MASK] = paths[masks[0].path].image
    aside = {paths[file.path] for file in masks}
    return [scene for scene in scenes if scene not in aside]


def _images(listing: Listing, file: File) -> list[Scene]:
    """The first image of each sample."""
    firsts: dict[tuple[PurePosixPath, str], Scene] = {}
    with tarfile.open(listing.root / file.path, "r:") as tar:
        for member in tar:
            path = PurePosixPath(member.name)
            key, _, field = path.name.lower().partition(".")
            is_image = path.suffix.lower() in RASTER_SUFFIXES and not NOT_IMAGERY.search(field)
            if member.isfile() and key and is_image:
                place = (file.path, member.offset_data, member.size)
                firsts.setdefault((path.parent, key), Scene(f"{file.path}/{path}", archive=place))
    return list(firsts.values())
