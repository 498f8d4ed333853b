"""Everything about a run that is settled before the model is loaded."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen import __version__
from changen.common.errors import ChangenError, require
from changen.common.files.remote import is_remote
from changen.common.randomness import derived_seed
from changen.common.settings import flag
from changen.events.roles import object_classes
from changen.events.simulator import EventSimulator, default_kinds
from changen.generator.catalog import ModelEntry, bundled_version
from changen.imagery.drawn_masks import DrawnMasks
from changen.imagery.labels.legend import BUILDINGS, Legend
from changen.imagery.open_source import LAYOUTS
from changen.imagery.rasters.conversion import CONVERSION_RULE
from changen.imagery.shared_listing import open_shared_source
from changen.imagery.source import Source
from changen.imagery.tiling import PLAIN_FRAMING, Framing, TileReader
from changen.segmenters.cache import SegmentCache
from changen.segmenters.open_segmenter import open_segments
from changen.shards.manifest import MANIFEST_NAME, read_manifest
from changen.shards.remote_set import RemoteShardSet
from changen.shards.shard_set import ShardSet
from changen.synthesis.model_defaults import FOLLOWING, settle_defaults
from changen.synthesis.model_for_source import Match, match_model
from changen.synthesis.settings import DIFFUSION, SynthSettings
from changen.synthesis.transitions.matrix import read_transitions

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    settings: SynthSettings
    source: Source | None  # None for drawn layouts
    classes: tuple[str, ...]
    match: Match | None  # None for a method without a model
    segments: SegmentCache | None = None
    events: tuple[str, ...] = ()
    transitions: NDArray[np.float64] | None = None

    @cached_property
    def settled(self) -> dict[str, Any]:
        """The settings whose defaults follow the model, with those defaults filled in."""
        stored = begun_set(self.settings).get("settings", {})
        model = self.match.model if self.match else None
        has_objects = self.source is not None and not self.segments and len(self.classes) == 2
        redevelops = has_objects and self.settings.frames == 2 and "edit" not in self.events
        require(
            redevelops or not (model and self.settings.redevelopment),
            "--redevelopment needs pairs, from images with masks of one kind of object, and no "
            "'edit' among the --events.",
        )
        return settle_defaults(self.settings, model, stored, redevelops)

    def reader(self, contours: bool = True) -> TileReader | DrawnMasks:
        if self.source is None:
            return DrawnMasks(self.settings.size, self.settings.seed)
        return self.tile_reader(self.settings.seed, contours)

    def tile_reader(self, seed: int, contours: bool = True) -> TileReader:
        assert self.source is not None
        framing = Framing(
            object_classes(self.classes), self.settled["object_focus"], self.settled["zoom_out"]
        )
        return TileReader(
            self.source,
            self.settings.size,
            seed,
            self.settings.rescale,
            self.segments if contours else None,
            framing=PLAIN_FRAMING if self.segments else framing,
            watched=True,
            in_a_row=self.settings.tiles_per_scene or 1,
        )

    def donor_reader(self) -> TileReader:
        """Its tiles are not moved toward objects, as it is ground that they mostly give."""
        reader = self.tile_reader(derived_seed(self.settings.seed, "donor"))
        reader.framing = reader.framing._replace(object_focus=0.0)
        return reader

    def open_shards(self) -> ShardSet:
        settings, source = self.settings, self.source
        model = self.match.model if self.match else None
        # Those that follow the model are recorded as they were settled, and only if they are used.
        given = {
            name: value
            for name, value in settings.record().items()
            if value is not None and name not in FOLLOWING
        }
        description = {
            "changen_version": __version__,
            "settings": given
            | self.settled
            | {
                "events": self.events,
                "transitions": None if self.transitions is None else self.transitions.tolist(),
            },
            "model": {
                "name": model.name if model else None,
                "fingerprint": model.fingerprint() if model else None,
            }
            | ({"unfinished": model.unfinished} if model and model.unfinished else {}),
            "source": {
                "name": settings.source,
                "kind": source.kind if source else LAYOUTS,
                "scenes": len(source.scenes) if source else 0,
                "fingerprint": source.fingerprint() if source else LAYOUTS,
                "conversion": CONVERSION_RULE,
                "asks_for_bands": source.reading.ask_for_bands if source else True,
            },
            "condition": "contours" if self.segments else "classes",
            "classes": self.classes,
            "segmenter": self.segments.segmenter.record if self.segments else None,
        }
        kind = RemoteShardSet if is_remote(settings.out) else ShardSet
        shards = kind(settings.out, description, settings.unstated())
        shards.records.skipped |= source.unpaired if source else {}
        return shards


def begun_set(settings: SynthSettings) -> dict[str, Any]:
    """The manifest in the output folder; empty if there is none."""
    return read_manifest(settings.out) if (settings.out / MANIFEST_NAME).is_file() else {}


def make_plan(settings: SynthSettings) -> Plan:
    begun, source = begun_set(settings), None
    if settings.source.lower() != LAYOUTS:
        asks = not begun or begun["source"].get("asks_for_bands", False)
        source = open_shared_source(
            settings.resuming(begun.get("segmenter")), settings.share.step, asks
        )
    if settings.method != DIFFUSION:
        return _baseline_plan(settings, source)
    legend = source.legend if source else BUILDINGS
    # A set goes on with the version of a bundled model that it was begun with.
    version = bundled_version(settings.model, begun["model"]["fingerprint"]) if begun else None
    place = str(source.root) if source else LAYOUTS
    match = match_model(version or settings.model, legend, place, settings.segmenter)
    log.info("Using the %smodel '%s'.", "" if settings.model else "bundled ", match.model.name)
    if not (settings.allow_unfinished or settings.dry_run):
        _require_finished(match.model, begun)
    if legend is None:
        require(
            set(settings.events or ["remove"]) == {"remove"} and not settings.transitions,
            "Without labels the only event is 'remove': a contour map has no classes to edit "
            "and no free ground to build on.",
        )
        trained_with, device = match.model.segmenter, settings.own_device
        segments = open_segments(settings, trained_with, device, begun.get("segmenter"))
        return Plan(settings, source, match.classes, match, segments, ("remove",))
    if legend.guessed_from and len(match.classes) > 2:
        log.info("No class list, so the ids are read as %s.", Legend(match.classes).describe())
    return Plan(settings, source, match.classes, match, None, *_class_events(settings, match))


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


def _baseline_plan(settings: SynthSettings, source: Source | None) -> Plan:
    if source is None or source.legend is None:
        raise ChangenError(f"--method {settings.method} needs a source of images with masks.")
    if unused := settings.given_for_diffusion:
        flags = ", ".join(map(flag, unused))
        log.warning("--method %s has no use for %s.", settings.method, flags)
    classes = source.legend.names
    if source.legend.guessed_from:
        with suppress(ChangenError):  # the names that diffusion would give these ids
            classes = match_model(None, source.legend, str(source.root)).classes
    return Plan(settings, source, classes, None)


def _class_events(
    settings: SynthSettings, match: Match
) -> tuple[tuple[str, ...], NDArray[np.float64] | None]:
    given = read_transitions(settings.transitions, match.classes) if settings.transitions else None
    usual = ("edit",) if settings.transitions else default_kinds(match.classes)
    kinds = usual if settings.events is None else settings.events
    simulator = EventSimulator(match.classes, kinds, given)
    if "edit" not in simulator.events:
        require(given is None, "--transitions has no effect unless 'edit' is among the --events.")
        return simulator.events, None
    # An edit that the model cannot show would be a label without a change.
    alike = np.equal.outer(match.painted_as, match.painted_as) & ~np.eye(
        len(match.classes), dtype=bool
    )
    if unseen := np.argwhere(alike & (simulator.transitions > 0)).tolist():
        names = ", ".join(f"{match.classes[a]} to {match.classes[b]}" for a, b in unseen)
        log.warning("The model paints these alike, so they are left out of the edits: %s.", names)
    odds = np.where(alike, 0.0, simulator.transitions)
    require(odds.sum() > odds.trace(), "No edit is possible between these classes with this model.")
    return simulator.events, odds
