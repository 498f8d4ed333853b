"""The scenes of a source that `--split` chooses. By default those that are not held out."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

from changen.common.errors import ChangenError, require
from changen.imagery.listing import File, Listing, fold, listing_of
from changen.imagery.source import Source
from changen.imagery.splits import ALL, HELD_OUT, SPLITS, Splits, lines_of

log = logging.getLogger(__name__)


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
