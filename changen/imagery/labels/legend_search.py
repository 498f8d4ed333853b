"""Settles a source's legend, from a class list and a look at a few of its masks."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.randomness import evenly_spaced
from changen.common.tiles import IGNORE
from changen.imagery.labels.legend import BUILDINGS, KNOWN_LEGENDS, NAMED_LEGENDS, Legend
from changen.imagery.labels.masks import BLACK, BRIGHT, MaskFile
from changen.imagery.labels.odd_masks import are_instances, nearest
from changen.imagery.rasters.raster import RASTER_SUFFIXES, Raster
from changen.imagery.source import Source

log = logging.getLogger(__name__)

CLEANING_REPORT = "cleaning.json"
SURVEYED_MASKS = 48
SURVEYED_BYTES = 400 * 2**20


def survey_masks(source: Source) -> dict[Path, MaskFile]:
    """Masks from all over the source. Unreadable ones are reported when their turn comes."""
    names = [scene.labels for scene in source.scenes if scene.labels]
    names = [name for name in names if name.lower().endswith(RASTER_SUFFIXES)]
    masks, decoded = {}, 0
    for name in evenly_spaced(names, SURVEYED_MASKS):
        with suppress(UnreadableScene):
            mask = MaskFile(Raster(source.root / name, side_files=False))
            if mask.survey:
                masks[source.root / name] = mask
            decoded += mask.raster.held_bytes
        if decoded > SURVEYED_BYTES:
            break
    return masks


def settle_legend(source: Source, listed: Legend | None) -> Legend:
    masks = survey_masks(source)
    surveys = {path: mask.survey for path, mask in masks.items()}
    if coloured := _legend_by_colour(list(masks.values()), listed, source.kind):
        return coloured
    if (not listed or len(listed.names) == 2) and _number_objects(list(masks.values())):
        return replace(
            listed or BUILDINGS,
            colours=(),
            instances=True,
            guessed_from="" if listed else str(min(masks)),
        )
    _refuse_unknown_colours(masks, listed)
    held = {path: survey.values - {0} for path, survey in surveys.items() if survey.values}
    drawn = {path: values for path, values in held.items() if values}
    ids = {path: values - BRIGHT for path, values in drawn.items() if values - BRIGHT}
    # Where most masks are black and white, another value is a flaw of its file and no class.
    black_and_white = 2 * len(ids) < len(drawn) or not ids
    unmarked = (values for path, values in drawn.items() if not masks[path].raster.marks_ignore)
    with_ignore = any(1 in values and values & BRIGHT for values in unmarked)
    with_ignore |= _is_cleaned(source, masks)
    if listed:
        binary = len(listed.names) == 2 and not with_ignore
        return replace(listed, bright_is_object=listed.bright_is_object or binary)
    if black_and_white or all(values == {1} for values in ids.values()):
        example = next(iter(drawn or surveys), source.root)
        return replace(BUILDINGS, bright_is_object=not with_ignore, guessed_from=str(example))
    example = max(ids, key=lambda path: max(ids[path]))
    highest = max(ids[example])
    if highest >= IGNORE:
        raise ChangenError(f"{example} holds the value {highest}; class ids end at {IGNORE - 1}.")
    names = ("background", *(f"class_{value}" for value in range(1, highest + 1)))
    common = 2 * sum(max(values) > 1 for values in ids.values()) >= len(ids)
    return Legend(names, guessed_from=str(example), many_classes=common)


def _is_cleaned(source: Source, masks: dict[Path, MaskFile]) -> bool:
    """Earlier releases of clean-masks did not mark their masks, and only their report tells."""
    marked = any(mask.raster.marks_ignore for mask in masks.values())
    return not marked and (source.root / CLEANING_REPORT).is_file()


def _number_objects(masks: list[MaskFile]) -> bool:
    counts = [len(mask.survey.values or mask.survey.colours or ()) for mask in masks]
    if max(counts, default=0) < 4 or any(mask.survey.smeared for mask in masks):
        return False
    coloured = any(mask.survey.values is None for mask in masks)
    return are_instances([mask.islands() for mask in evenly_spaced(masks, 12)], coloured)


def _legend_by_colour(masks: list[MaskFile], listed: Legend | None, kind: str) -> Legend | None:
    masks = [mask for mask in masks if mask.survey.colours and not mask.survey.grey]
    candidates = {"listed": listed} if listed else {}
    # One colour on black is a binary mask, though Pascal VOC's red is OpenEarthMap's too.
    every = frozenset().union(*(mask.painted(None) for mask in masks))
    if (listed and listed.colours) or not (listed or (BLACK in every and len(every) <= 2)):
        candidates |= KNOWN_LEGENDS | ({kind: NAMED_LEGENDS[kind]} if kind in NAMED_LEGENDS else {})
    for name, legend in candidates.items():
        painted = [mask.painted(legend) - {BLACK} for mask in masks]
        if 2 * sum(colours <= set(legend.colours) for colours in painted) > len(painted):
            if listed is None or legend is listed:
                return legend
            if _stems(listed) == _stems(legend):  # as the Dubai set ships with other colours
                log.warning("The class list is that of '%s', whose colours the masks have.", name)
                return legend
            if any(mask.survey.values is None for mask in masks):  # else they have ids to go by
                shown = ", ".join(f"#{one:06X}" for one in sorted(frozenset().union(*painted)))
                raise ChangenError(
                    f"{masks[0].raster.name} and the other masks hold colours that the class list "
                    f"does not all have: {shown}. Put them in the list. If the classes are those "
                    f"of '{name}', which has these colours, give --classes {name}."
                )
    return None


def _stems(legend: Legend) -> list[str]:
    """Enough of each name to know it in another spelling."""
    return sorted(name[:4] for name in legend.names)


def _refuse_unknown_colours(masks: dict[Path, MaskFile], listed: Legend | None) -> None:
    """One colour on black is a binary mask; more need a list."""
    painted = {
        path: mask.painted(listed) - {BLACK}
        for path, mask in masks.items()
        if mask.survey.values is None and mask.survey.colours
    }
    colours = frozenset().union(*painted.values())
    alike = (
        {nearest(one, sorted(colours)[:1]) for one in colours}
        if any(mask.raster.lossy for mask in masks.values())
        else colours
    )
    binary = len(alike) == 1 and (not listed or len(listed.names) == 2)
    if 2 * len(painted) > len(masks) and not binary:
        example = max(painted, key=lambda path: len(painted[path]))
        shown = ", ".join(f"#{colour:06X}" for colour in sorted(painted[example])[:8])
        raise ChangenError(
            f"{example} holds colours that match no class list: {shown}.\n"
            "Write a classes.txt with a line such as 'building #FF0000' for each class, and put "
            "it beside the masks' folder or name it with --classes. The schemes isprs and "
            "deepglobe are known by name."
        )
