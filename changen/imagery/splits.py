"""Which split of a data set a file is in, by its folders, its name, or a list that names it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from changen.common.errors import ChangenError
from changen.common.files.typed_text import read_text
from changen.imagery.listing import MAX_LIST_BYTES, File, Listing, fold
from changen.imagery.rasters.raster import RASTER_SUFFIXES

ALL, TRAIN = "all", "train"
SPLITS = {
    # xBD's GeoTIFF release calls its training split tier1.
    **dict.fromkeys(("train", "training", "tier1"), TRAIN),
    **dict.fromkeys(("val", "valid", "validation"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
    **dict.fromkeys(("hold", "holdout", "heldout"), "hold"),
}
HELD_OUT = frozenset(SPLITS.values()) - {TRAIN}
WORD = re.compile(rf"(?<![^\W\d_])({'|'.join(SPLITS)})(?:list|set|data)?(?![^\W\d_])")
# Beside these the word is no chance, as it may be in val_di_fassa or test_site.
FILLER = re.compile(
    r"[\W\d_]|(image|img|mask|label|gt|annotation|data|set|split|tile|list|public|out|tar)s?"
)
LIST_SUFFIXES = (".txt", ".lst", ".list", ".csv", ".tsv")
LISTED_FILE = re.compile(
    rf"""([^,;\t"']+?)(?:{"|".join(map(re.escape, RASTER_SUFFIXES))})(?![^\s,;"'])"""
)


def split_in(name: str) -> str | None:
    """The one split that a folded name has among its words."""
    found = {SPLITS[word] for word in WORD.findall(name)}
    return found.pop() if len(found) == 1 else None


@lru_cache(4096)
def split_called(name: str) -> str | None:
    """The split that is all a name says, as test, val2017 and train_images do."""
    split = split_in(name)
    return split if split and not FILLER.sub("", WORD.sub("", name)) else None


def split_of_folders(folders: Sequence[str]) -> str | None:
    return next(filter(None, map(split_called, reversed(folders))), None)


class Listed(NamedTuple):
    folders: tuple[str, ...]
    stem: str


def read_lists(listing: Listing) -> dict[str, list[list[Listed]]]:
    """For each split, the files that each line names. train.txt goes before train_half.txt."""
    images = {file.stem for file in listing.rasters}  # train_1.txt may hold an image's labels
    files = defaultdict(list)
    for file in listing.files:
        may_list = file.suffix in LIST_SUFFIXES and (file.stem in SPLITS or file.stem not in images)
        if may_list and (split := split_in(file.stem)):
            files[split].append(file)
    lists: dict[str, list[list[Listed]]] = defaultdict(list)
    known = images | {name for folders in listing.folders for name in folders}
    for split, own in files.items():
        plain = [file for file in own if file.stem in SPLITS and file.suffix == ".txt"]
        for file in plain or own:
            if plain:
                lists[split] += lines_of(listing, file)
                continue
            with suppress(ChangenError):  # it may be anything, such as a log or a table of scores
                lines = lines_of(listing, file)
                if any(one.stem in known for line in lines for one in line):
                    lists[split] += lines[not any(one.stem in known for one in lines[0]) :]
    return dict(lists)


def lines_of(listing: Listing, file: File) -> list[list[Listed]]:
    lines = fold(read_text(listing.root / file.path, MAX_LIST_BYTES)).strip().splitlines()
    if len(lines) == 1:  # as OSCD lists its cities
        lines = lines[0].split(",")
    bare = str if file.suffix == ".txt" else lambda line: re.split(r"[,;\t]", line)[0]
    paths = (LISTED_FILE.findall(line) or [bare(line)] for line in lines if line.strip())
    parts = ([re.split(r"[/\\]", path.strip(' "')) for path in line] for line in paths)
    return [[Listed(tuple(one[:-1]), one[-1]) for one in line] for line in parts]


class Splits:
    """Of `files`. A folder's name goes before a list, and that before a word within a name."""

    def __init__(self, listing: Listing, files: Iterable[File]) -> None:
        self._listed: dict[str, list[tuple[str, tuple[str, ...]]]] = defaultdict(list)
        for split, lines in read_lists(listing).items():
            for one in (one for line in lines for one in line):
                self._listed[one.stem].append((split, one.folders))
        names = {name for file in files for name in (*file.folders, file.stem)}
        self._has_training = any(split_in(name) == TRAIN for name in names)

    def of(self, *files: File) -> set[str]:
        """Of an image, with its labels if it has any."""
        for file in files:
            if split := split_of_folders(file.folders):
                return {split}
        for file in files:
            if listed := self._listed.get(file.stem):
                # Where lists name several files of one name, the nearest path is meant.
                shared = [len(set(folders).intersection(file.folders)) for _, folders in listed]
                return {one for (one, _), n in zip(listed, shared, strict=True) if n == max(shared)}
        return self.within(name for file in files for name in (*file.folders, file.stem))

    def within(self, names: Iterable[str]) -> set[str]:
        """Such a word counts only in a set that names its training split too."""
        split = next(filter(None, map(split_in, names)), None) if self._has_training else None
        return {split} if split else set()
