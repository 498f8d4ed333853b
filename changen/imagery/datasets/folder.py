"""Plain folders: images alone, or with masks of the same name."""

import re

from changen.common.errors import ChangenError
from changen.imagery.label_files import label_files
from changen.imagery.labels.polygons.footprints import Footprints
from changen.imagery.listing import File, Listing, pair
from changen.imagery.source import Scene, Source

TREE = """\
images/NAME.png    PNG, JPEG or TIFF, in subfolders if you like
masks/NAME.png     or labels/, gt/; leave out for self-supervision"""

LABEL_WORDS = r"masks?|msks?|labels?|lbls?|gts?|targets?|annotations?|ground[-_ ]?truths?"
LABEL_FOLDER = re.compile(rf"(.+[-_ ])?({LABEL_WORDS}|ann)([-_ ](png|dir|tif))?")
IMAGE_FOLDER = re.compile(r"(.+[-_ ])?(images?|imgs?|imagery)([-_ ](png|dir|tif))?")
LABEL_AFFIX = re.compile(rf"[-_ .]({LABEL_WORDS}|seg)$|^({LABEL_WORDS})[-_ ]")
IMAGE_AFFIX = re.compile(r"[-_ .](image|img|sat|rgb)$|^(image|img)[-_ ]")
# The same words anywhere in a name, as in tile_mask_001 or train_labels_v2.
INNER_LABEL = re.compile(rf"(?<![^\W\d_])({LABEL_WORDS}|seg)(?![^\W\d_])")
INNER_IMAGE = re.compile(r"(?<![^\W\d_])(images?|imgs?|imagery|sat|rgb|aerial)(?![^\W\d_])")


def role_of(folders: tuple[str, ...]) -> str | None:
    """The innermost folder with a telling name decides."""
    for name in reversed(folders):
        if LABEL_FOLDER.fullmatch(name):
            return "label"
        if IMAGE_FOLDER.fullmatch(name):
            return "image"
    return None


def has_label_folder(listing: Listing) -> bool:
    return any(LABEL_FOLDER.fullmatch(folders[-1]) for folders in listing.folders if folders)


def split_by_role(listing: Listing) -> tuple[list[File], list[File]]:
    if "by_role" not in listing.memo:
        images, labels = _by_plain_role(listing)
        by_word = None if labels else _by_inner_word(listing)
        listing.memo["by_role"] = by_word or (images, labels)
    return listing.memo["by_role"]


def _by_inner_word(listing: Listing) -> tuple[list[File], list[File]] | None:
    """Such a word is often chance, so it counts only if most of those files find an image."""
    told = {folders: bool(INNER_LABEL.search("/".join(folders))) for folders in listing.folders}
    for is_label in (
        lambda file: INNER_LABEL.search(file.stem),
        lambda file: told[file.folders],
    ):
        labels = [file for file in listing.rasters if is_label(file)]
        images = [file for file in listing.rasters if not is_label(file)] if labels else []
        if images and 2 * len(pair_by_name(listing, images, labels)[0]) > len(labels):
            return images, labels
    return None


def _by_plain_role(listing: Listing) -> tuple[list[File], list[File]]:
    roles = {folders: role_of(folders) for folders in listing.folders}
    rasters = listing.rasters
    if "label" in roles.values():
        labels = [
            file
            for file in listing.files
            if roles[file.folders] == "label" and (file.is_raster or file.suffix == ".geojson")
        ]
        wanted = "image" if "image" in roles.values() else None
        return [file for file in rasters if roles[file.folders] == wanted], labels
    labels = [file for file in rasters if LABEL_AFFIX.search(file.stem)]
    images = [file for file in rasters if not LABEL_AFFIX.search(file.stem)]
    # A word such as 'target' in an image's name does not make it a mask.
    return (images, labels) if pair_by_name(listing, images, labels)[0] else (rasters, [])


def pair_by_name(
    listing: Listing, images: list[File], labels: list[File]
) -> tuple[list[Scene], dict[str, str]]:
    if not labels:
        return [], {file.path: f"{listing.root / file.path} has no mask." for file in images}
    places = {folders: tuple(map(_without_role, folders)) for folders in listing.folders}

    def bare(file: File) -> str:
        # NAME.jpg may have the mask NAME.jpg.png.
        stem = re.sub(
            r"\.(jpe?g|png|tiff?|csv|(geo)?jsonl?|shp)$", "", LABEL_AFFIX.sub("", file.stem)
        )
        return IMAGE_AFFIX.sub("", stem)

    def roleless(file: File) -> str:
        # image.png and mask.png belong together, but labels.shp is for every image.
        return _without_inner_role(file.stem) or ("" if file.is_raster else file.path)

    keys = (
        lambda file: (places[file.folders], file.stem),
        lambda file: (places[file.folders], bare(file)),
        bare,
        lambda file: (*map(_without_inner_role, places[file.folders]), roleless(file)),
        lambda file: roleless(file) or file.path,
    )
    return pair(listing.root, images, labels, keys)


def _without_inner_role(name: str) -> str:
    return re.sub(r"[-_ .]+", "_", INNER_IMAGE.sub("_", INNER_LABEL.sub("_", name))).strip("_")


def _without_role(folder: str) -> str:
    """`train_images` and `train_masks` are the same place."""
    found = LABEL_FOLDER.fullmatch(folder) or IMAGE_FOLDER.fullmatch(folder)
    return found[1] or "" if found else folder


def read(listing: Listing, labels_aside: bool = False) -> Source:
    images, labels = split_by_role(listing)
    if not labels and (
        labels_aside or not has_label_folder(listing) or _holds_other_labels(listing)
    ):
        return Source("folder", listing.root, [Scene(file.path) for file in images])
    scenes, left_out = pair_by_name(listing, images, labels)
    require_most(listing, scenes, images, left_out)
    shapes = None if all(file.is_raster for file in labels) else Footprints(listing.root)
    return Source("folder", listing.root, scenes, unpaired=left_out, shapes=shapes)


def require_most(
    listing: Listing, scenes: list[Scene], images: list[File], left_out: dict[str, str]
) -> None:
    if 2 * len(scenes) < len(images):
        examples = "\n  ".join(list(left_out.values())[:3])
        raise ChangenError(
            f"Only {len(scenes)} of the {len(images)} images in {listing.root} have a mask. "
            f"Give each mask its image's name.\n  {examples}"
        )


def _holds_other_labels(listing: Listing) -> bool:
    """Such a folder is refused for those files, which says more than that it has no masks."""
    return next(label_files(listing), None) is not None
