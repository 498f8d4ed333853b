"""From a run's settings to its plan: the source, the model, the recipe and the events."""

import logging
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import ChangenError, require
from changen.common.files.remote import is_file
from changen.common.files.typed_mix import UNCHANGED
from changen.common.mix import Mix
from changen.common.retired import refuse_retired
from changen.common.settings import flag
from changen.common.tiles import CONTOUR_CLASSES, ROUGH_KINDS
from changen.events.built_in import BY_SHARE, Chosen, declared, default_events, in_order
from changen.events.placement import Placement
from changen.events.roles import kind_of_change
from changen.events.simulator import checked_odds
from changen.generator.catalog import DISTILLED, ModelEntry, find_model
from changen.imagery.labels.legend import BUILDINGS, Legend
from changen.imagery.open_source import LAYOUTS
from changen.imagery.shared_listing import open_shared_source
from changen.imagery.source import Source
from changen.segmenters.open_segmenter import open_segments
from changen.shards.manifest import MANIFEST_NAME, read_manifest
from changen.synthesis.model_for_source import Match, check_scale, match_model
from changen.synthesis.model_labels import ModelLabels
from changen.synthesis.plan import Plan, Recipe, choose_recipe, settle, stored_values
from changen.synthesis.pretrained_model import PretrainedModel, find_pretrained
from changen.synthesis.settings import FOR_PIPELINES, OWN, PIPELINE, SynthSettings
from changen.synthesis.transitions import read_transitions

if TYPE_CHECKING:
    from changen.synthesis.observer import Observer

log = logging.getLogger(__name__)

NEED_MASKS = ("buildings", "objects", "land-cover", "damage")
OWN_REGION = (
    "To let a detector label it, add --label-with buildings. The guide 'Your own region' "
    "(docs/own-region.md) has the whole road."
)


def make_plan(settings: SynthSettings) -> Plan:
    begun, source = _begun_set(settings), None
    settings, pretrained = _with_its_painter(settings)
    stored = stored_values(settings, begun)
    if settings.source.lower() != LAYOUTS:
        settings = settings.resuming(begun.get("segmenter"), begun.get("settings", {}))
        begun_with = begun["source"]["fingerprint"] if begun else None
        source = open_shared_source(settings, settings.share.step, begun_with)
    listed, labeller, observer = source, None, None
    if source and settings.label_with:
        labeller = _detector(settings.label_with, settings)
        source = ModelLabels(labeller, settings.cache_dir).given_to(source)
    legend = _named_as_begun(source.legend, begun) if source else BUILDINGS
    match, segments = None, None
    if settings.way.has_model:
        match = _match(settings, source, legend, begun)
        usual = stored["fast"] if stored else match.model.defaults.get("fast")
        if usual if settings.fast is None else settings.fast:
            given = settings.model_dump(include=set(DISTILLED), exclude_none=True)
            match = replace(match, model=match.model.for_fast(stored | given))
    classes = match.classes if match else _classes_without_a_model(settings, source, legend)
    model = match.model if match else None
    if legend is None:
        trained_with, device = model.segmenter if model else None, settings.own_device
        segments = open_segments(
            settings, trained_with, device, begun.get("segmenter"), settings.precision
        )
    recipe = choose_recipe(settings, model, kind_of_change(() if segments else classes))
    defaults = recipe.defaults
    if stored and tuple(begun["classes"]) == classes:
        recipe = Recipe(**begun["recipe"])
    else:
        stored = {}  # the folder holds no set, or one that will be refused as another
    require(
        not segments or settings.recipe not in NEED_MASKS,
        f"The recipe '{recipe.name}' needs masks, and the source has none. {OWN_REGION}",
    )
    if recipe.name:
        log.info("Using the recipe '%s'.", recipe.name)
    events = _events(settings, stored.get("events") or defaults["events"], classes, bool(segments))
    kinds = declared(events, bool(segments))
    for kind in kinds:
        require(
            bool(source) or not (kind.donors or kind.chooses_donors),
            f"The event '{kind.name}' needs images as its donors, and {LAYOUTS} has none.",
        )
    odds = _transitions(settings, classes, match, kinds) if events else None
    has_objects = bool(source) and not segments and len(classes) == 2
    may_follow = has_objects and not any(kind.takes_odds for kind in kinds)
    for name, kind in BY_SHARE.items():
        if not (may_follow and kind.needs_event in ("", *events)):
            defaults = defaults | {name: 0.0}
    settled = settle(settings, defaults, stored, model)
    if settled.get("mix"):
        settled |= _with_unchanged(
            settled, settings.unchanged_share, ROUGH_KINDS if segments else classes
        )
    for name in BY_SHARE:
        require(
            may_follow or not settled.get(name),
            f"{flag(name)} needs images with masks of one kind of object, and none of the --events "
            "that turn one class into another. " + (OWN_REGION if segments else "Set it to 0."),
        )
    if events:
        _check_event_settings(settings, settled, classes, contours=bool(segments))
    if source:
        check_scale(
            settings, source, settled["zoom_out"], model, is_chosen=bool(settings.model or begun)
        )
    if source and source.revisits and settled.get("revisits"):
        from changen.synthesis.revisits import by_place  # it brings rasterio

        if places := by_place(source):
            suited = "buildings" if recipe.name == "buildings" else "any"
            source, observer = places, labeller or _detector(suited, settings)
    return Plan(
        settings,
        source,
        classes,
        match,
        segments,
        recipe,
        settled,
        events,
        odds,
        listed,
        labeller,
        observer,
        pretrained,
    )


def _with_its_painter(settings: SynthSettings) -> tuple[SynthSettings, PretrainedModel | None]:
    """What is given to paint with decides the method."""
    if settings.painter:
        return settings.replace(method=OWN), None
    found = find_pretrained(settings.model, settings.controlnet) if settings.way.has_model else None
    for name in () if found else FOR_PIPELINES:
        require(
            getattr(settings, name) is None,
            f"{flag(name)} goes with a --model that is an inpainting pipeline of diffusers.",
        )
    return (settings.replace(method=PIPELINE) if found else settings), found


def _with_unchanged(
    settled: dict[str, Any], given: float | None, names: tuple[str, ...]
) -> dict[str, Any]:
    """A mix that does not name the unchanged samples has --unchanged-share, where that fits."""
    mix = settled["mix"]
    rest = round(1 - sum(share for key, share in mix.items() if key != UNCHANGED), 9)
    share = mix.get(UNCHANGED, min(settled["unchanged_share"], rest))
    require(
        given in (None, share),
        f"--unchanged-share is {given}, but --mix has room for {share:g}. Leave one of them out.",
    )
    Mix(mix, names)
    return {"mix": dict(sorted((mix | {UNCHANGED: share}).items())), "unchanged_share": share}


def _detector(name: str, settings: SynthSettings) -> "Observer":
    from changen.synthesis.observer import Observer  # most plans need no PyTorch

    return Observer(name, settings.own_device, settings.precision)


def _check_event_settings(
    settings: SynthSettings, settled: dict[str, Any], classes: tuple[str, ...], contours: bool
) -> None:
    least, most = settled["smallest_parcel"], settled["largest_parcel"]
    require(
        not (least and most) or least <= most,
        f"--smallest-parcel is {least}, more than --largest-parcel, {most}.",
    )
    require(not (contours and settings.ground), "--ground needs a source with labels.")
    Placement(classes, settled["ground"])
    settings.colours_of(classes)


def _begun_set(settings: SynthSettings) -> dict[str, Any]:
    """The manifest in the output folder; empty if there is none."""
    if not is_file(settings.out / MANIFEST_NAME):
        return {}
    begun = read_manifest(settings.out)
    require(
        begun.get("revision") or "parcel" not in begun["settings"].get("events", ()),
        f"{settings.out} was begun with parcels of an earlier kind, which changen no longer makes. "
        "Its shards can still be read. To add to them, install changen's commit a2af3b9, or else "
        "choose another --out.",
    )
    return begun


def _named_as_begun(legend: Legend | None, begun: dict[str, Any]) -> Legend | None:
    """Class ids without a list keep the names that their set has given them."""
    if begun and legend and legend.guessed_from and 2 < len(legend.names) <= len(begun["classes"]):
        return Legend(tuple(begun["classes"]))
    return legend


def _match(
    settings: SynthSettings, source: Source | None, legend: Legend | None, begun: dict[str, Any]
) -> Match:
    if begun:
        given = find_model(settings.model).fingerprint() if settings.model else None
        refuse_retired(settings.out, begun["model"]["fingerprint"], given, "--model")
    match = match_model(settings.model, legend, str(source.root) if source else LAYOUTS)
    log.info("Using the %smodel '%s'.", "" if settings.model else "bundled ", match.model.name)
    if not (settings.allow_unfinished or settings.dry_run):
        _require_finished(match.model, begun)
    if legend and legend.guessed_from and len(match.classes) > 2:
        log.info("No class list, so the ids are read as %s.", Legend(match.classes).describe())
    return match


def _require_finished(model: ModelEntry, begun: dict[str, Any]) -> None:
    """A set that was begun with these very weights goes on."""
    if not (state := model.unfinished) or (
        begun and begun["model"]["fingerprint"] == model.fingerprint()
    ):
        return
    planned = f" of {state['planned']:,}" if state["planned"] else ""
    raise ChangenError(
        f"The training of {model.name} has not finished: it has saved {state['steps']:,}{planned} "
        "steps. Wait for it, or run its command again to resume it. To use the model as it is, add "
        "--allow-unfinished."
    )


def _classes_without_a_model(
    settings: SynthSettings, source: Source | None, legend: Legend | None
) -> tuple[str, ...]:
    needs_masks = not settings.way.has_events
    if source is None or (needs_masks and legend is None):
        what = "images with masks, or --label-with" if needs_masks else "images"
        raise ChangenError(f"{settings.way_in_words} needs a source of {what}.")
    if unused := settings.unused_by_method:
        log.warning("%s has no use for %s.", settings.way_in_words, ", ".join(map(flag, unused)))
    if legend and legend.guessed_from and len(legend.names) > 2:
        log.warning(
            "The class ids have no names, so each is taken for a kind of object on the background, "
            "0. If they are land cover, name them with --classes."
        )
    return legend.names if legend else CONTOUR_CLASSES


def _events(
    settings: SynthSettings, usual: Chosen | None, classes: tuple[str, ...], contours: bool
) -> Chosen:
    if not settings.way.has_events:
        return ()
    if settings.events is not None:
        return in_order(settings.events, contours)
    return in_order(usual or default_events(classes, contours), contours)


def _transitions(
    settings: SynthSettings, classes: tuple[str, ...], match: Match | None, kinds: list[Any]
) -> NDArray[np.float64] | None:
    given = read_transitions(settings.transitions, classes) if settings.transitions else None
    if not any(kind.needs_odds for kind in kinds):
        require(
            given is None or any(kind.takes_odds for kind in kinds),
            "--transitions has no effect unless 'edit' is among the --events, or 'parcel' with "
            "class masks.",
        )
        return None if given is None else checked_odds(given, classes)
    odds, painted_as = checked_odds(given, classes), match.painted_as if match else classes
    # An edit that the model cannot show would be a label without a change.
    alike = np.equal.outer(painted_as, painted_as) & ~np.eye(len(classes), dtype=bool)
    if unseen := np.argwhere(alike & (odds > 0)).tolist():
        names = ", ".join(f"{classes[a]} to {classes[b]}" for a, b in unseen)
        log.warning("The model paints these alike, so they are left out of the edits: %s.", names)
    odds = np.where(alike, 0.0, odds)
    require(odds.sum() > odds.trace(), "No edit is possible between these classes with this model.")
    return odds
