"""Whether a model can paint a source's classes and pixel size, and which bundled one does."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from changen.common.class_names import family, is_graded, painted_family
from changen.common.errors import ChangenError, require
from changen.common.tiles import IGNORE
from changen.events.roles import is_land_cover
from changen.generator.catalog import ModelEntry, bundled_names, find_model, tuning_advice
from changen.imagery.labels.legend import Legend
from changen.imagery.source import Metres, Source, source_range
from changen.synthesis.settings import SynthSettings

log = logging.getLogger(__name__)

# Within a family, the class of the bundled land-cover model that looks most like it.
CLOSEST = {
    **dict.fromkeys(("forest", "woodland", "coniferous", "deciduous", "mixed", "ligneous"), "tree"),
    **dict.fromkeys(("cropland", "farmland", "agricultural", "plowed_land"), "agriculture"),
    **dict.fromkeys(("impervious_surface", "impervious_surfaces"), "developed"),
}
# Ratios between pixel sizes. At the first, a house that the model knows is down to four pixels.
TOO_COARSE, UNFAMILIAR = 4, 2


@dataclass(frozen=True)
class Match:
    model: ModelEntry
    classes: tuple[str, ...]  # of the masks in the shards
    painted_as: tuple[int, ...]  # the model's id for each of them


def match_model(name: str | None, legend: Legend | None, source: str) -> Match:
    """`legend` is `None` for a source without labels."""
    if name is not None:
        return _match(find_model(name), legend, source)
    if legend and legend.guessed_from and legend.many_classes:
        raise ChangenError(_names_are_needed(legend))
    reasons = []
    for model in map(find_model, bundled_names()):
        try:
            return _match(model, legend, source)
        except ChangenError as error:
            if bool(model.segmenter) == (legend is None):
                reasons.append(f"\n  {error}")
    start = "landcover" if legend and is_land_cover(legend.names) else "buildings"
    raise ChangenError(
        f"No bundled model fits {source}.{''.join(reasons)}\n"
        "If its classes are known under other names, give those with --classes. Otherwise teach "
        f"a model your classes. {tuning_advice(source, start)}"
    )


def _match(model: ModelEntry, legend: Legend | None, source: str) -> Match:
    misfit = f"The model '{model.name}' does not fit {source}:"
    known = f"the model knows {Legend(model.classes).describe()}"
    own = Match(model, model.classes, tuple(range(len(model.classes))))
    if legend is None:
        if not model.segmenter:
            raise ChangenError(f"{misfit} no masks are in use, and {known}. Use a contour model.")
        return own
    if model.segmenter:
        raise ChangenError(
            f"{misfit} it paints contours, and the source has class masks. To set the masks "
            f"aside, add --segmenter {model.segmenter['name']}."
        )
    if is_graded(model.classes) and [family(name) for name in legend.names[1:]] == ["building"]:
        return own  # the buildings are intact, which has the same id
    if legend.guessed_from:
        count, capacity = len(legend.names), len(model.classes)
        if model.is_bundled and min(count, capacity) > 2:
            raise ChangenError(_names_are_needed(legend))
        if count == capacity or 2 < count < capacity:
            return own  # the user's own model has the names that it was trained with
        held = "is a binary mask" if count == 2 else f"holds the class id {count - 1}"
        raise ChangenError(f"{misfit} {legend.guessed_from} {held}, and {known}.")
    if _is_unnamed(model.classes) and len(legend.names) == len(model.classes):
        return Match(model, legend.names, own.painted_as)
    painted_as = []
    for label in legend.names:
        like = CLOSEST.get(label, label) if model.is_bundled else label
        value = _counterpart(like, model.classes)
        if value is None:
            raise ChangenError(f"{misfit} the source has the class '{label}', and {known}.")
        painted_as.append(value)
    return Match(model, legend.names, tuple(painted_as))


def _names_are_needed(legend: Legend) -> str:
    return (
        f"{legend.guessed_from} holds class ids up to {len(legend.names) - 1}, and nothing says "
        "what they mean. Name them in the order of their ids, as in --classes "
        "background,building,road,water, or name a known scheme, as in --classes openearthmap."
    )


def _is_unnamed(classes: Sequence[str]) -> bool:
    return classes[-1] == f"class_{len(classes) - 1}"


def _counterpart(label: str, classes: Sequence[str]) -> int | None:
    """The class of the same name, else one of the same family: a tree is painted as vegetation."""
    if label in classes:
        return classes.index(label)
    families = [family(name) for name in classes]
    wanted = family(label) if family(label) in families else painted_family(label)
    if wanted in families:
        return families.index(wanted)
    return IGNORE if wanted == "unlabelled" else None


def check_scale(
    settings: SynthSettings,
    source: Source,
    zoom_out: float,
    model: ModelEntry | None,
    is_chosen: bool,
) -> None:
    """A model that the user has chosen, or that the set was begun with, is never refused."""
    stored = source_range(source)
    read = stored and (stored[0] / settings.rescale, stored[1] / settings.rescale)
    if settings.gsd:
        read = settings.gsd, settings.gsd
    _tell_resizing(settings, zoom_out, read)
    if not (read and model and (learned := model.pixel_sizes)):
        return
    coarsest = max(*read, *stored or ())  # enlarging adds no detail
    knows = f"the model '{model.name}' has learned {_span(learned)} m"
    if coarsest > UNFAMILIAR * learned[1]:
        misfit = f"{source.root} gives pixels of up to {coarsest:.3g} m, and {knows}"
        require(
            is_chosen or coarsest <= TOO_COARSE * learned[1],
            f"{misfit}. It would paint objects of the wrong size. Use --method inpaint, which "
            "needs no model, or train one on such imagery with 'changen train'. To use this one "
            f"all the same, add --model {model.name}.",
        )
        log.warning("%s, so what it paints may be too large for the scene.", misfit)
    elif read[0] * UNFAMILIAR < learned[0]:
        log.warning(
            "%s gives pixels of %s m, and %s. --gsd %.3g resizes them to suit it.",
            *(source.root, _span(read), knows, learned[0]),
        )


def _tell_resizing(settings: SynthSettings, zoom_out: float, read: Metres | None) -> None:
    steps = []
    if settings.gsd:
        steps.append(f"images are resized to {settings.gsd:g} m a pixel (--gsd)")
    elif settings.rescale != 1:
        steps.append(f"images are resized by {settings.rescale:g} (--rescale)")
    if zoom_out > 1:
        steps.append(f"each tile is shrunk by 1 to {zoom_out:g} times (--zoom-out 1 stops that)")
    covers = f" A sample's pixel covers {_span((read[0], read[1] * zoom_out))} m." if read else ""
    if steps:
        log.info("%s.%s", ", and then ".join(steps).capitalize(), covers)


def _span(sizes: Metres) -> str:
    return " to ".join(dict.fromkeys(f"{size:.3g}" for size in sizes))
