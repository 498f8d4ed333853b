"""Revisits: images that are other dates of one place, as their paths tell."""

import re
from collections import defaultdict
from typing import NamedTuple

from changen.common.errors import ChangenError
from changen.imagery.datasets.folder import LABEL_FOLDER, role_of
from changen.imagery.listing import File, Listing

TREE = """\
2019/NAME.tif        or A/ and B/, t1/ and t2/, before/ and after/
2024/NAME.tif        or NAME/2024.tif, or NAME_2024-05-01.tif
2024_masks/NAME.png  of one date; or none"""

YEAR, MONTH, DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
DATE = rf"{YEAR}(?:[-_.]?{MONTH}(?:[-_.]?{DAY})?)?"
WORDS = {"a": "1", "b": "2", "c": "3", "before": "1", "after": "2", "pre": "1", "post": "2"}
DATED_FOLDER = re.compile(
    rf"(?:(?:images?|masks?|labels?)[-_ ])?({DATE}|{'|'.join(WORDS)}|(?:t|time|date|im)[-_]?\d\d?)"
    r"(?:[-_ ](?:images?|masks?|labels?))?"
)
# A year or a month within a longer name may be the number of a tile.
DATED_NAME = re.compile(rf"^({DATE})$|(?<![^\W_])({YEAR}[-_.]?{MONTH}[-_.]?{DAY})(?!\d)")
FMOW_VIEW = re.compile(r"(?<=\d_)(\d+)(?=_rgb$)")


class Revisited(NamedTuple):
    listing: Listing  # without masks that are set aside, or else without the dates that lack masks
    others: dict[str, tuple[str, ...]]  # for one image of each place, its other dates


def find_revisits(listing: Listing, is_fmow: bool, labels_aside: bool) -> Revisited:
    """A place is known by its latest image with masks, or without masks by its latest."""
    dates: dict[tuple[str, ...], dict[str, File]] = defaultdict(dict)
    masks = [file for file in listing.rasters if role_of(file.folders) == "label"]
    images = [file for file in listing.rasters if role_of(file.folders) != "label"]
    images = [file for file in images if not is_fmow or file.stem.endswith("_rgb")]
    for file in images:
        if dated := _dated(file, is_fmow):
            dates[dated[0]].setdefault(dated[1], file)
    places = [one for one in dates.values() if len(one) > 1]
    if 2 * sum(map(len, places)) <= len(images):
        return Revisited(listing, {})
    labelled = set() if labels_aside else {_date_of_mask(file) for file in masks}
    if labelled == {None}:
        _refuse_undated(listing, masks[0], places[0])
    others = {}
    for place in places:
        own = max(place.keys() & labelled or place)
        others[place[own].path] = tuple(place[date].path for date in sorted(place) if date != own)
    apart = set(masks) if labels_aside else set()
    if labelled:
        apart = {one for place in dates.values() for at, one in place.items() if at not in labelled}
    if apart:
        listing = listing.with_only([one for one in listing.files if one not in apart])
    return Revisited(listing, others)


def _dated(file: File, is_fmow: bool) -> tuple[tuple[str, ...], str] | None:
    """The file's place, and its date in a form that sorts."""
    if found := (FMOW_VIEW if is_fmow else DATED_NAME).search(file.stem):
        rest = file.stem[: found.start()] + file.stem[found.end() :]
        if is_fmow or not any(map(DATED_FOLDER.fullmatch, file.folders)) or rest:
            return (*_undated(file.folders), rest), _sortable(found[0])
    for folder in reversed(file.folders):
        if found := DATED_FOLDER.fullmatch(folder):
            return (*_undated(file.folders), file.stem), _sortable(found[1])
    return None


def _undated(folders: tuple[str, ...]) -> list[str]:
    return [name for name in folders if not DATED_FOLDER.fullmatch(name)]


def _sortable(date: str) -> str:
    digits = re.sub(r"\D", "", WORDS.get(date, date))
    return digits.zfill(3)


def _date_of_mask(file: File) -> str | None:
    return (dated := _dated(file, False)) and dated[1]


def _refuse_undated(listing: Listing, mask: File, place: dict[str, File]) -> None:
    folder = next(name for name in reversed(mask.folders) if LABEL_FOLDER.fullmatch(name))
    raise ChangenError(
        f"{listing.root} holds several dates of each place, such as "
        f"{' and '.join(file.path for file in list(place.values())[:2])}, and {mask.path} does not "
        f"say which date it belongs to. If it marks change, set it aside with --label-with "
        f"buildings. If it marks the objects of one date, rename {folder}/ after that date, "
        f"as in:\n{TREE}"
    )
