"""Everything about a run that is settled before the model is loaded."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen import __version__
from changen.errors import require
from changen.events.simulator import EventSimulator, default_kinds
from changen.imagery.layouts import LayoutReader
from changen.imagery.legend import BUILDINGS, Legend
from changen.imagery.photo import CONVERSION_RULE
from changen.imagery.source import Source
from changen.imagery.sources import LAYOUTS, open_source
from changen.imagery.tiling import TileReader
from changen.segmenters.cache import SegmentCache
from changen.segmenters.choice import open_segments
from changen.shards.manifest import ShardSet
from changen.synthesis.matching import Match, match_model
from changen.synthesis.settings import SynthSettings
from changen.synthesis.transitions import read_transitions

log = logging.getLogger(__name__)

SAMPLING = ("steps", "guidance_ratio", "condition_scale")


@dataclass(frozen=True)
class Plan:
    settings: SynthSettings
    source: Source | None  # None for drawn layouts
    match: Match
    segments: SegmentCache | None
    events: tuple[str, ...]
    transitions: NDArray[np.float64] | None

    @property
    def sampling(self) -> dict[str, Any]:
        chosen = {name: getattr(self.settings, name) for name in SAMPLING}
        defaults = self.match.model.defaults
        return {name: defaults[name] if value is None else value for name, value in chosen.items()}

    def reader(self, contours: bool = True) -> TileReader | LayoutReader:
        settings = self.settings
        if self.source is None:
            return LayoutReader(settings.size, settings.seed)
        segments = self.segments if contours else None
        return TileReader(self.source, settings.size, settings.seed, settings.rescale, segments)

    def open_shards(self) -> ShardSet:
        settings, source, model = self.settings, self.source, self.match.model
        stored = ("n", "size", "frames", "seed", "shard_size", "image_format", "rescale")
        description = {
            "changen_version": __version__,
            "settings": {name: getattr(settings, name) for name in stored}
            | self.sampling
            | {
                "margin": model.defaults["margin"],
                "events": self.events,
                "transitions": None if self.transitions is None else self.transitions.tolist(),
            },
            "model": {"name": model.name, "fingerprint": model.fingerprint()},
            "source": {
                "name": settings.source,
                "kind": source.kind if source else LAYOUTS,
                "scenes": len(source.scenes) if source else 0,
                "fingerprint": source.fingerprint() if source else LAYOUTS,
                "conversion": CONVERSION_RULE,
            },
            "condition": "contours" if self.segments else "classes",
            "classes": self.match.classes,
            "segmenter": self.segments.segmenter.record if self.segments else None,
        }
        shards = ShardSet(settings.out, description)
        shards.skipped |= source.unpaired if source else {}
        return shards


def make_plan(settings: SynthSettings) -> Plan:
    source = None if settings.source.lower() == LAYOUTS else open_source(settings)
    legend = source.legend if source else BUILDINGS
    match = match_model(settings.model, legend, str(source.root) if source else LAYOUTS)
    log.info("Using the %smodel '%s'.", "" if settings.model else "bundled ", match.model.name)
    if legend is None:
        require(
            set(settings.events or ["remove"]) == {"remove"} and not settings.transitions,
            "Without labels the only event is 'remove': a contour map has no classes to edit "
            "and no free ground to build on.",
        )
        segments = open_segments(settings, match.model.segmenter, settings.device)
        return Plan(settings, source, match, segments, ("remove",), None)
    if legend.guessed_from and len(match.classes) > 2:
        log.info("No class list, so the ids are read as %s.", Legend(match.classes).describe())
    return Plan(settings, source, match, None, *_class_events(settings, match))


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
