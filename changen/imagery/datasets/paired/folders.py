"""Folders of real change pairs, as the benchmarks ship them. No image is opened."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from changen.common.errors import ChangenError, require
from changen.imagery.datasets import xview2
from changen.imagery.listing import File, Listing

TREE = """\
A/NAME.png        the earlier date; or Image1/, im1/, t1/, before/
B/NAME.png        the later date
label/NAME.png    0/1 or 0/255; for semantic change, label1/ and label2/
A split is a folder (test/A/), a prefix (A/test_1.png) or a list (list/test.txt).
xView2 is read as it ships: test/images/, with targets/ or labels/ of both dates."""

DATE = r"(im|img|image|t|time)s?[-_ ]?"
ROLES = {
    "before": re.compile(rf"a|{DATE}[1a]|before|pre"),
    "after": re.compile(rf"b|{DATE}[2b]|after|post"),
    "change": re.compile(r"(change[-_ ]?)?(labels?|masks?)|changes?|gts?([-_ ]?cd)?|out|targets?"),
    "label1": re.compile(rf"(labels?|gts?)[-_ ]?({DATE})?1(_wo_cm)?"),
    "label2": re.compile(rf"(labels?|gts?)[-_ ]?({DATE})?2(_wo_cm)?"),
}
LABEL_AFFIX = re.compile(r"[-_ .](label|mask|gt|change)$")
WHU_SCENE = re.compile(r"(2012|2016)/whole_image/(\w+)/image")
OSCD_FILES = {("pair", "img1"): "before", ("pair", "img2"): "after", ("cm", "cm"): "change"}
OSCD_SPLIT = re.compile(r"(train|test)[-_ ]?labels")
# A role as a word anywhere in a file's name, as in site_pre_001.
WORDS = {
    role: re.compile(rf"(?<![^\W_])({words})(?![^\W_])")
    for role, words in {
        "before": r"before|pre|(t|time|im|img|image)1",
        "after": r"after|post|(t|time|im|img|image)2",
        "change": r"labels?|masks?|changes?|gts?|cm|targets?|^ref(erence)?$",
    }.items()
}
LONE = "scene"  # the stem of a pair that has its place to itself
WHU_LABEL = re.compile(r"change_label/(\w+)")


class Pair(NamedTuple):
    """`place` and `stem` are folded; the rest are paths under the set's root."""

    place: tuple[str, ...]
    stem: str
    before: str
    after: str
    labels: tuple[str, ...]  # one change mask, or each date's classes
    graded: bool = False  # the labels are xView2's: buildings, and then their damage


Groups = dict[tuple[tuple[str, ...], str], dict[str, list[File]]]


def holds_dates(listing: Listing) -> bool:
    """Whether folders or files are named like the dates of pairs."""
    groups = _published_groups(listing) or _groups(listing)
    if any("before" in files or "after" in files for files in groups.values()):
        return True
    # Names alone count only with labels of change: xView2's are of each date.
    return any(files.keys() >= WORDS.keys() for files in _groups_by_word(listing).values())


def holds_grades(listing: Listing) -> bool:
    """Whether it is xView2, with images and labels of both dates."""
    dates = (xview2.BEFORE, xview2.AFTER)
    return xview2.recognise(listing) and all(all(xview2.files_of(listing, one)) for one in dates)


def find_pairs(
    listing: Listing, labelled: bool = True
) -> tuple[list[Pair], list[tuple[Pair, str]]]:
    """Returns the whole pairs, and the incomplete ones with the reason."""
    groups = _published_groups(listing) or _groups(listing)
    if labelled and not _whole(groups, labelled) and holds_grades(listing):
        roles: tuple[str, ...] = ("before", "after", "buildings", "grades")
        return _paired(listing.root, _xview2_groups(listing), roles, graded=True)
    if not _whole(groups, labelled) and _whole(by_word := _groups_by_word(listing), labelled):
        groups = by_word
    present = {role for files in groups.values() for role in files}
    if not {"before", "after"} <= present:
        raise ChangenError(f"{listing.root} holds no change pairs. Expected:\n{TREE}")
    # S2Looking's label1 and label2 mean built and demolished. SECOND alone has these folders.
    like_second = any("im1" in folders or "gt_t1" in folders for folders in listing.folders)
    semantic = {"label1", "label2"} <= present and (like_second or "change" not in present)
    roles = ("before", "after")
    if labelled:
        require(
            semantic or "change" in present, f"{listing.root} holds no labels. Expected:\n{TREE}"
        )
        roles += ("label1", "label2") if semantic else ("change",)
    return _paired(listing.root, groups, roles)


def _paired(
    root: Path, groups: Groups, roles: tuple[str, ...], graded: bool = False
) -> tuple[list[Pair], list[tuple[Pair, str]]]:
    whole, incomplete = [], []
    for (place, stem), files in sorted(groups.items()):
        if not files.keys() & set(roles):
            continue
        if fault := _fault(root, files, roles):
            incomplete.append((Pair(place, stem, "", "", (), graded), fault))
        else:
            before, after, *labels = (files[role][0].path for role in roles)
            whole.append(Pair(place, stem, before, after, tuple(labels), graded))
    return whole, incomplete


def _groups(listing: Listing) -> Groups:
    roles = {folders: _role_and_place(folders) for folders in listing.folders}
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for file in listing.rasters:
        if found := roles[file.folders]:
            role, place = found
            groups[place, LABEL_AFFIX.sub("", file.stem)][role].append(file)
    return groups


def _whole(groups: Groups, labelled: bool) -> bool:
    dated = (files for files in groups.values() if files.keys() >= {"before", "after"})
    return any(len(files) > 2 or not labelled for files in dated)


def _groups_by_word(listing: Listing) -> Groups:
    """For files whose names differ by their role, in a folder for each role or all in one."""
    roles = {folders: _role_and_place(folders) for folders in listing.folders}
    in_folders = any(found and found[0] == "before" for found in roles.values())
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for file in listing.rasters:
        role, place = roles[file.folders] or (None, file.folders)
        said = {one for one, word in WORDS.items() if word.search(file.stem)}
        if not in_folders:
            said |= {role} if role else set()
            role = said.pop() if len(said) == 1 else None
        if role:
            stem = file.stem
            for word in WORDS.values():
                stem = word.sub("", stem)
            # Within a folder for each role, its letter or the word 'image' may be repeated.
            spare = ("", "image", "img", *(file.folders[-1:] if in_folders else ()))
            stem = "_".join(word for word in re.split(r"[-_ .]", stem) if word not in spare)
            place = tuple(one for one in place if one not in ("image", "images"))
            groups[place, stem or LONE][role].append(file)
    return groups


def _role_and_place(folders: tuple[str, ...]) -> tuple[str, tuple[str, ...]] | None:
    """The innermost folder with a telling name gives the role, and the others the place."""
    for depth in reversed(range(len(folders))):
        for role, pattern in ROLES.items():
            if pattern.fullmatch(folders[depth]):
                return role, folders[:depth] + folders[depth + 1 :]
    return None


def _published_groups(listing: Listing) -> Groups:
    return _whu_groups(listing) or _oscd_groups(listing)


def _oscd_groups(listing: Listing) -> Groups:
    """OSCD: a folder a city, once among the images and once among a split's labels."""
    cities: dict[str, dict[str, list[File]]] = defaultdict(lambda: defaultdict(list))
    splits = {}
    for file in listing.rasters:
        if len(file.folders) > 1 and (role := OSCD_FILES.get((file.folders[-1], file.stem))):
            cities[file.folders[-2]][role].append(file)
            if found := OSCD_SPLIT.search("/".join(file.folders[:-2])):
                splits[file.folders[-2]] = (found[1],)
    if not any("before" in files for files in cities.values()):
        return {}
    return {(splits.get(city, ()), city): files for city, files in cities.items()}


def _whu_groups(listing: Listing) -> Groups:
    """WHU-CD as first published: one large scene a split, and a folder a year."""
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for file in listing.rasters:
        if scene := WHU_SCENE.fullmatch("/".join(file.folders[-4:])):
            groups[(scene[2],), LONE]["before" if scene[1] == "2012" else "after"].append(file)
    for file in listing.rasters if groups else ():
        if label := WHU_LABEL.fullmatch("/".join(file.folders[-2:])):
            groups[(label[1],), LONE]["change"].append(file)
    return groups


def _xview2_groups(listing: Listing) -> Groups:
    groups: Groups = defaultdict(lambda: defaultdict(list))
    dates = {xview2.BEFORE: ("before", "buildings"), xview2.AFTER: ("after", "grades")}
    for date, roles in dates.items():
        for role, files in zip(roles, xview2.files_of(listing, date), strict=True):
            for file in files:
                groups[xview2.scene_key(file)][role].append(file)
    return groups


def _fault(root: Path, files: dict[str, list[File]], roles: tuple[str, ...]) -> str | None:
    example = root / next(files[role][0] for role in roles if role in files).path
    for role in roles:
        if role not in files:
            lacking = {"before": "earlier image", "after": "later image", "change": "label"}
            lacking |= {"buildings": "earlier label", "grades": "later label"}
            return f"{example} has no {lacking.get(role, role)}."
        if len(files[role]) > 1:
            return f"{example} pairs ambiguously among {', '.join(f.path for f in files[role])}."
    return None
