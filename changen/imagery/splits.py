"""Which split of a data set a file is in, and the scenes of a source that `--split` chooses."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from changen.common.errors import ChangenError, require
from changen.common.files.typed_text import read_text
from changen.imagery.listing import MAX_LIST_BYTES, File, Listing, fold, listing_of
from changen.imagery.rasters.raster import RASTER_SUFFIXES
from changen.imagery.source import Source

log = logging.getLogger(__name__)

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


def read_chosen(
    listing: Listing, wanted: Sequence[str] | None, read: Callable[[Listing], Source]
) -> tuple[Listing, Source]:
    """With the listing that the source was read from."""
    names = [fold(name) for name in wanted or ()]
    if ALL in names:
        return listing, read(listing)
    if names and (named := _named(listing, names)):
        return named, read(named)
    chosen = {SPLITS.get(name, name) for name in names}

    def is_chosen(own: set[str], folders: Sequence[str]) -> bool:
        return bool(chosen & {*own, *folders}) if chosen else not own & HELD_OUT

    try:  # whole, as one file of labels may serve several splits
        source = read(listing)
    except ChangenError:  # held-out images often come without labels
        splits = Splits(listing, listing.files)
        kept = [f for f in listing.files if not (own := splits.of(f)) or is_chosen(own, f.folders)]
        if len(kept) == len(listing.files) or not any(file.is_raster for file in kept):
            raise
        source = read(listing := listing.with_only(kept))
    paths = {path for scene in source.scenes for path in scene[:2] if isinstance(path, str)}
    files = {one.path: one for one in listing_of(listing.root, paths | set(source.unpaired)).files}
    splits, left_out, present = Splits(listing, files.values()), Counter[str](), set[str]()

    def keeps(*own_paths: str | None) -> bool:
        own = [files[path] for path in own_paths if path]
        found = splits.of(*own)
        present.update(found, own[0].folders)
        if not (kept := is_chosen(found, own[0].folders)) and own_paths[0] in paths:
            left_out[",".join(sorted(found & HELD_OUT))] += 1
        return kept

    scenes = [scene for scene in source.scenes if keeps(scene.image, scene.labels)]
    unpaired = {path: why for path, why in source.unpaired.items() if keeps(path)}
    top = ", ".join(sorted(parts[0] for parts in listing.folders if len(parts) == 1)[:12])
    for name in sorted(chosen - present):
        raise ChangenError(
            f"{listing.root} has no folder or list '{name}' for --split. Its folders: {top}."
        )
    if left_out and not chosen:
        require(
            bool(scenes),
            f"Every image in {listing.root} is held out, as {' or '.join(left_out)}. To make "
            "training data of them all the same, give --split all.",
        )
        counts = ", ".join(f"{count:,} in {split}" for split, count in sorted(left_out.items()))
        log.info("Held-out images are left out: %s. --split all uses them.", counts)
    held = paths - {scene.image for scene in scenes}
    revisits = {
        own: dates
        for own, others in source.revisits.items()
        if own not in held and (dates := tuple(one for one in others if one not in held))
    }
    return listing, replace(source, scenes=scenes, unpaired=unpaired, revisits=revisits)


def _named(listing: Listing, splits: Sequence[str]) -> Listing | None:
    """If each is just the name of a folder, or of a list at the root, nothing else is read."""
    present = {name for folders in listing.folders for name in folders}
    lists = {one.stem: one for one in listing.files if one.suffix == ".txt" and not one.folders}
    folders, stems = set(), set()
    for split in splits:
        names = {name for name in SPLITS if SPLITS[name] == split} or {split}
        if names & present:
            folders |= names
        elif listed := [lists[name] for name in sorted(names & lists.keys())]:
            stems |= {one.stem for line in lines_of(listing, listed[0]) for one in line}
        else:
            return None

    def is_kept(file: File) -> bool:
        is_shared = not file.folders and not file.is_raster  # such as a class list
        return is_shared or file.stem in stems or not folders.isdisjoint(file.folders)

    return listing.with_only(list(filter(is_kept, listing.files)))
