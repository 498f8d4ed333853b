"""Folders of real change pairs, as the benchmarks ship them. No image is opened."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from changen.common.errors import ChangenError, require
from changen.imagery.listing import File, Listing

TREE = """\
A/NAME.png        the earlier date; or Image1/, im1/, t1/, before/
B/NAME.png        the later date
label/NAME.png    0/1 or 0/255; for semantic change, label1/ and label2/
A split is a folder (test/A/), a prefix (A/test_1.png) or a list (list/test.txt)."""

DATE = r"(im|img|image|t|time)s?[-_ ]?"
ROLES = {
    "before": re.compile(rf"a|{DATE}[1a]|before|pre"),
    "after": re.compile(rf"b|{DATE}[2b]|after|post"),
    "change": re.compile(r"(change[-_ ]?)?(labels?|masks?)|changes?|gts?|out|targets?"),
    "label1": re.compile(r"labels?[-_ ]?1(_wo_cm)?"),
    "label2": re.compile(r"labels?[-_ ]?2(_wo_cm)?"),
}
LABEL_AFFIX = re.compile(r"[-_ .](label|mask|gt|change)$")
WHU_SCENE = re.compile(r"(2012|2016)/whole_image/(\w+)/image")
WHU_LABEL = re.compile(r"change_label/(\w+)")


class Pair(NamedTuple):
    """`place` and `stem` are folded; the rest are paths under the set's root."""

    place: tuple[str, ...]
    stem: str
    before: str
    after: str
    labels: tuple[str, ...]  # one change mask, or each date's classes


Groups = dict[tuple[tuple[str, ...], str], dict[str, list[File]]]


def holds_dates(listing: Listing) -> bool:
    """Whether any folder is named like a date of a pair."""
    groups = _whu_groups(listing) or _groups(listing)
    return any("before" in files or "after" in files for files in groups.values())


def find_pairs(
    listing: Listing, labelled: bool = True
) -> tuple[list[Pair], list[tuple[Pair, str]]]:
    """Returns the whole pairs, and the incomplete ones with the reason."""
    groups = _whu_groups(listing) or _groups(listing)
    present = {role for files in groups.values() for role in files}
    if not {"before", "after"} <= present:
        raise ChangenError(f"{listing.root} holds no change pairs. Expected:\n{TREE}")
    # S2Looking's label1 and label2 mean built and demolished. SECOND alone calls its dates im1.
    like_second = any("im1" in folders for folders in listing.folders)
    semantic = {"label1", "label2"} <= present and (like_second or "change" not in present)
    roles: tuple[str, ...] = ("before", "after")
    if labelled:
        require(
            semantic or "change" in present, f"{listing.root} holds no labels. Expected:\n{TREE}"
        )
        roles += ("label1", "label2") if semantic else ("change",)
    whole, incomplete = [], []
    for (place, stem), files in sorted(groups.items()):
        if not files.keys() & set(roles):
            continue
        if fault := _fault(listing.root, files, roles):
            incomplete.append((Pair(place, stem, "", "", ()), fault))
        else:
            before, after, *labels = (files[role][0].path for role in roles)
            whole.append(Pair(place, stem, before, after, tuple(labels)))
    return whole, incomplete


def _groups(listing: Listing) -> Groups:
    roles = {folders: _role_and_place(folders) for folders in listing.folders}
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for file in listing.rasters:
        if found := roles[file.folders]:
            role, place = found
            groups[place, LABEL_AFFIX.sub("", file.stem)][role].append(file)
    return groups


def _role_and_place(folders: tuple[str, ...]) -> tuple[str, tuple[str, ...]] | None:
    """The innermost folder with a telling name gives the role, and the others the place."""
    for depth in reversed(range(len(folders))):
        for role, pattern in ROLES.items():
            if pattern.fullmatch(folders[depth]):
                return role, folders[:depth] + folders[depth + 1 :]
    return None


def _whu_groups(listing: Listing) -> Groups:
    """WHU-CD as first published: one large scene a split, and a folder a year."""
    groups: Groups = defaultdict(lambda: defaultdict(list))
    for file in listing.rasters:
        if scene := WHU_SCENE.fullmatch("/".join(file.folders[-4:])):
            groups[(scene[2],), "scene"]["before" if scene[1] == "2012" else "after"].append(file)
    for file in listing.rasters if groups else ():
        if label := WHU_LABEL.fullmatch("/".join(file.folders[-2:])):
            groups[(label[1],), "scene"]["change"].append(file)
    return groups


def _fault(root: Path, files: dict[str, list[File]], roles: tuple[str, ...]) -> str | None:
    example = root / next(files[role][0] for role in roles if role in files).path
    for role in roles:
        if role not in files:
            lacking = {"before": "earlier image", "after": "later image", "change": "label"}
            return f"{example} has no {lacking.get(role, role)}."
        if len(files[role]) > 1:
            return f"{example} pairs ambiguously among {', '.join(f.path for f in files[role])}."
    return None
