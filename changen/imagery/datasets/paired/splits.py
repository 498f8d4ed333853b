"""The pairs of a change set that belong to a split."""

import filecmp
import logging
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from changen.common.errors import ChangenError, require
from changen.imagery.contents import digest_of_contents
from changen.imagery.datasets.paired.folders import LABEL_AFFIX, LONE, TREE, WORDS, Pair, find_pairs
from changen.imagery.listing import Listing, fold, list_files
from changen.imagery.source import Scene, Source
from changen.imagery.splits import ALL, SPLITS, TRAIN, Splits, read_lists, split_of_folders

log = logging.getLogger(__name__)

PREFIX = re.compile(r"[a-z]*")


@dataclass(frozen=True)
class PairSet:
    root: Path
    split: str
    pairs: list[Pair]
    left_out: list[str]  # why each incomplete pair is missing
    leaked: set[Pair]  # of `pairs`, those both in the training split and in another
    bands: tuple[str, ...] | None = None

    @property
    def semantic(self) -> bool:
        return len(self.pairs[0].labels) == 2 and not self.graded

    @property
    def graded(self) -> bool:
        return self.pairs[0].graded

    def as_source(self) -> Source:
        """Every file, for a fingerprint."""
        files = [name for pair in self.pairs for name in (pair.before, pair.after, *pair.labels)]
        return Source("pairs", self.root, [Scene(name) for name in files])

    def content_fingerprint(self) -> str:
        images = (name for pair in self.pairs for name in (pair.before, pair.after))
        labels = (name for pair in self.pairs for name in pair.labels)
        return digest_of_contents(self.root, images, labels)


def open_pairs(
    root: Path,
    wanted: tuple[str, ...] | None,
    usual: tuple[str, ...],
    bands: tuple[str, ...] | None = None,
    labelled: bool = True,
) -> PairSet:
    """Without `wanted` splits, it takes the first of `usual` that the set has, or else all."""
    require(root.is_dir(), f"{root} does not exist, or is not a folder. Expected:\n{TREE}")
    listing = list_files(root)
    (whole, incomplete), lists = find_pairs(listing, labelled), _read_lists(listing)
    named = Splits(listing, listing.rasters)
    own = SPLITS.get(fold(root.resolve().name))

    def splits_of(pair: Pair) -> set[str]:
        if pair.graded and "tier3" in pair.place:
            return {"tier3"}
        if split := split_of_folders(pair.place):
            return {split}
        if lists:
            return {split for split, stems in lists.items() if _listed_as(pair) in stems}
        if split := own or SPLITS.get(PREFIX.findall(pair.stem)[0]):
            return {split}
        return named.within((*pair.place, pair.stem))

    splits = {pair: splits_of(pair) for pair in whole + [pair for pair, _ in incomplete]}
    present = set().union(*splits.values())
    chosen = _choose(root, wanted, usual, present, set().union(*(splits[pair] for pair in whole)))

    def taken(pair: Pair) -> bool:
        return ALL in chosen or bool(splits[pair].intersection(chosen))

    pairs = list(filter(taken, whole))
    left_out = [fault for pair, fault in incomplete if taken(pair)]
    stems = set(map(_listed_as, splits))
    absent = sorted(set().union(*(lists.get(split, ()) for split in chosen)) - stems)
    left_out += [f"'{stem}' is listed in {root}, but has no files." for stem in absent]
    examples = "".join(f"\n  {fault}" for fault in left_out[:3])
    if len(left_out) > len(pairs) or not pairs:
        raise ChangenError(
            f"Only {len(pairs)} of the {len(pairs) + len(left_out)} pairs in {root} "
            f"({','.join(chosen)}) are complete.{examples}"
        )
    if left_out:
        log.warning("Incomplete pairs left out: %d.%s", len(left_out), examples)
    leaked = _leaked(root, {pair: splits[pair] for pair in whole}).intersection(pairs)
    return PairSet(root, ",".join(chosen), pairs, left_out, leaked, bands)


def _choose(
    root: Path,
    wanted: tuple[str, ...] | None,
    usual: tuple[str, ...],
    present: set[str],
    labelled: set[str],
) -> tuple[str, ...]:
    if not wanted:
        first = next((split for split in usual if split in labelled), None)
        if first or not present:
            return (first or ALL,)
    chosen = tuple(dict.fromkeys(SPLITS.get(name, name) for name in wanted or usual[:1]))
    for name in chosen:
        choices = ", ".join([*sorted(present), ALL])
        require(
            name in present or name == ALL,
            f"{root} has no split '{name}'. Choose --split from: {choices}.",
        )
    return chosen


def _read_lists(listing: Listing) -> dict[str, set[str]]:
    """A line stands for the last file that it names."""
    return {
        split: {_name(*line[-1]) for line in lines} for split, lines in read_lists(listing).items()
    }


def _name(folders: tuple[str, ...], stem: str) -> str:
    """Files that are named by their role alone, as SITE/ref.png is, go by their folder."""
    is_role = any(word.fullmatch(stem) for word in WORDS.values())
    return folders[-1] if is_role and folders else LABEL_AFFIX.sub("", stem)


def _listed_as(pair: Pair) -> str:
    return pair.place[-1] if pair.stem == LONE and pair.place else pair.stem


def _leaked(root: Path, splits: dict[Pair, set[str]]) -> set[Pair]:
    """Pairs in two lists, or copied under one name into two split folders."""
    training = defaultdict(list)
    for pair in (pair for pair, names in splits.items() if TRAIN in names):
        training[pair.stem].append(pair)
    leaked = set()
    for held_out in (pair for pair, names in splits.items() if names - {TRAIN}):
        for pair in training[held_out.stem]:
            if pair == held_out or filecmp.cmp(root / pair.before, root / held_out.before, False):
                leaked |= {pair, held_out}
    return leaked
