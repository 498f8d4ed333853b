"""Settles a source's legend, from a class list and a look at a few of its masks."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.tiles import IGNORE
from changen.imagery.labels.legend import BUILDINGS, KNOWN_LEGENDS, Legend
from changen.imagery.labels.masks import BLACK, BRIGHT, MaskFile, Survey
from changen.imagery.listing import VECTOR_SUFFIXES
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Source

log = logging.getLogger(__name__)

SURVEYED_MASKS = 48
SURVEYED_BYTES = 400 * 2**20


def survey_masks(source: Source) -> dict[Path, Survey]:
    """Masks from all over the source. Unreadable ones are reported when their turn comes."""
    names = [scene.labels for scene in source.scenes if scene.labels]
    names = [name for name in names if not name.lower().endswith(VECTOR_SUFFIXES)]
    surveys, decoded = {}, 0
    for name in names[:: -(-len(names) // SURVEYED_MASKS) or 1]:
        with suppress(UnreadableScene):
            raster = Raster(source.root / name)
            surveys[source.root / name] = MaskFile(raster).survey
            decoded += raster.held_bytes
        if decoded > SURVEYED_BYTES:
            break
    return surveys


def settle_legend(source: Source, listed: Legend | None) -> Legend:
    surveys = survey_masks(source)
    if coloured := _legend_by_colour(surveys, listed):
        return coloured
    _refuse_unknown_colours(surveys, listed)
    held = {path: survey.values - {0} for path, survey in surveys.items() if survey.values}
    drawn = {path: values for path, values in held.items() if values}
    ids = {path: values - BRIGHT for path, values in drawn.items() if values - BRIGHT}
    # Where most masks are black and white, another value is a flaw of its file and no class.
    black_and_white = 2 * len(ids) < len(drawn) or not ids
    with_ignore = any(1 in values and values & BRIGHT for values in drawn.values())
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


def _legend_by_colour(surveys: dict[Path, Survey], listed: Legend | None) -> Legend | None:
    painted = [
        survey.colours - {BLACK}
        for survey in surveys.values()
        if survey.colours and not survey.grey
    ]
    candidates = {"listed": listed} if listed else {}
    if not listed or listed.colours:
        candidates |= KNOWN_LEGENDS
    for name, legend in candidates.items():
        if 2 * sum(colours <= set(legend.colours) for colours in painted) > len(painted):
            if listed and legend is not listed:
                log.warning(
                    "The masks' colours are not those of the class list. They are those of the "
                    "'%s' classes, which are used instead: %s.",
                    name,
                    legend.describe(),
                )
            return legend
    return None


def _refuse_unknown_colours(surveys: dict[Path, Survey], listed: Legend | None) -> None:
    """One colour on black is a binary mask; more need a list."""
    painted = {
        path: survey.colours - {BLACK}
        for path, survey in surveys.items()
        if survey.values is None and survey.colours
    }
    colours = frozenset().union(*painted.values())
    binary = len(colours) == 1 and (not listed or len(listed.names) == 2)
    if 2 * len(painted) > len(surveys) and not binary:
        example = max(painted, key=lambda path: len(painted[path]))
        shown = ", ".join(f"#{colour:06X}" for colour in sorted(painted[example])[:8])
        raise ChangenError(
            f"{example} holds colours that match no class list: {shown}.\n"
            "Write a classes.txt with a line such as 'building #FF0000' for each class, and put "
            "it beside the masks' folder or name it with --classes."
        )
