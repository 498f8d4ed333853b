"""Everything about a run that is settled before the model is loaded.

Settings resolve once: the recipe, then the model, then the config file and flags. A set that is
resumed has its stored values in place of the first two.
"""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from changen import __version__
from changen.common.class_names import family
from changen.common.errors import require
from changen.common.files.remote import is_file, is_remote
from changen.common.settings import as_typed, flag
from changen.common.tiles import ROUGH_KINDS
from changen.events.built_in import Chosen, declared, name_of
from changen.events.placement import ANY, Placement
from changen.generator.catalog import (
    BY_SOURCE,
    ModelEntry,
    fast_steps,
    require_as_distilled,
)
from changen.imagery.drawn_masks import DrawnMasks
from changen.imagery.open_source import LAYOUTS
from changen.imagery.rasters.bands import CONVERSION_RULE
from changen.imagery.source import Source, source_range
from changen.imagery.tiling import Framing, TileReader
from changen.segmenters.cache import SegmentCache
from changen.shards.manifest import FORMAT_WITH_NEW_CONTOURS, MANIFEST_NAME, read_manifest
from changen.shards.shard_set import RemoteShardSet, ShardSet
from changen.synthesis.donors import DonorGroups, PoolShape
from changen.synthesis.model_for_source import Match
from changen.synthesis.own_code import record_of
from changen.synthesis.pretrained_model import DEFAULTS, PretrainedModel
from changen.synthesis.recipes import RECIPES
from changen.synthesis.settings import PIPELINE, SynthSettings

log = logging.getLogger(__name__)

# Of how samples are made, in what no setting says. A set goes on in the one that it was begun in.
# In 0, samples tell no transitions and no place, contours keep their scale, and donors last less.
REVISION = 1

if TYPE_CHECKING:
    from changen.synthesis.observer import Observer


class Recipe(NamedTuple):
    name: str | None  # none for a set that was begun before recipes had names
    defaults: dict[str, Any]  # as the model amends them


def choose_recipe(settings: SynthSettings, model: ModelEntry | None, suited: str) -> Recipe:
    """`suited` is the recipe for the source. A model amends its own recipe, and no other."""
    if not settings.way.has_events:  # they start from the tiles of the pairs that they rival
        suited = "buildings"
    usual = model.recipe if model and model.recipe != BY_SOURCE else suited
    name = settings.recipe or usual
    require(name in RECIPES, f"The model's recipe '{name}' is unknown. Name one with --recipe.")
    own: dict[str, Any] = dict(DEFAULTS) if settings.method == PIPELINE else {}
    if model:
        # Only a few-step network is fast by default, and other --steps leave it to its teacher.
        own = model.defaults | {"fast": bool(model.defaults.get("fast") and model.distillation)}
        if settings.fast and not model.distillation:
            own["steps"] = fast_steps(own["steps"])
    return Recipe(name, RECIPES[name] | own if name == usual else own | RECIPES[name])


def stored_values(settings: SynthSettings, begun: dict[str, Any]) -> dict[str, Any]:
    """Those of the set that is resumed. Another method or recipe asks for another set."""
    is_resumed = (
        bool(begun)
        and settings.method == begun["settings"]["method"]
        and settings.recipe in (None, begun["recipe"]["name"])
    )
    return begun["settings"] if is_resumed else {}


def settle(
    settings: SynthSettings,
    defaults: dict[str, Any],
    stored: dict[str, Any],
    model: ModelEntry | None,
) -> dict[str, Any]:
    """The values that the run uses, of all the settings that a recipe or a model has a say in."""
    settled, kept = {}, []
    for name, default in defaults.items():
        if name == "events" or not settings.has_use_for(name):
            continue
        given = getattr(settings, name, None)
        settled[name] = stored.get(name, default) if given is None else given
        if given is None and as_typed(settled[name]) != as_typed(default):
            kept.append(f"{flag(name)} {as_typed(settled[name])}")
    if kept:
        log.info("The set goes on as it was begun, with %s.", ", ".join(kept))
    if model and model.distillation:
        require_as_distilled(model.defaults, settled)
    return settled


@dataclass(frozen=True)
class Plan:
    settings: SynthSettings
    source: Source | None  # None for drawn layouts
    classes: tuple[str, ...]
    match: Match | None  # None for a method without a model
    segments: SegmentCache | None
    recipe: Recipe
    settled: dict[str, Any]  # the settings whose defaults are the recipe's or the model's
    events: Chosen
    transitions: NDArray[np.float64] | None
    listed: Source | None  # `source` with every date as a scene, as the manifest knows it
    labeller: "Observer | None" = None  # the detector of --label-with
    observer: "Observer | None" = None  # finds real change in revisits, if the run takes any
    pretrained: PretrainedModel | None = None  # in place of `match`, a pipeline that is not ours

    @property
    def kinds(self) -> tuple[str, ...]:
        """What changes into what."""
        return ROUGH_KINDS if self.segments else self.classes

    @property
    def event_names(self) -> tuple[str, ...]:
        return tuple(map(name_of, self.events))

    @cached_property
    def objects(self) -> list[int]:
        return Placement(self.classes, self.settled.get("ground", (ANY,))).objects

    @cached_property
    def raised(self) -> list[int]:
        """The classes that stand up from the ground, and throw shadows."""
        if self.segments:
            return []
        return [value for value in self.objects if family(self.classes[value]) == "building"]

    @property
    def donor_pool(self) -> PoolShape:
        """Outlining a donor takes longer than painting a pair, so those pools are small."""
        return PoolShape(4 if self.segments else 16, 8) if self.revision else PoolShape(16, 2)

    @property
    def zoom_out(self) -> float:
        return self.settled["zoom_out"] if self.revision or not self.segments else 1

    def reader(self, contours: bool = True) -> TileReader | DrawnMasks:
        if self.source is None:
            return DrawnMasks(self.settings.size, self.settings.seed)
        return self.tile_reader(self.settings.seed, contours)

    def tile_reader(self, seed: int, contours: bool = True) -> TileReader:
        assert self.source is not None
        objects = () if self.segments else self.objects
        framing = Framing(objects, self.settled["object_focus"], self.zoom_out)
        return TileReader(
            self.source,
            self.settings.size,
            seed,
            self.settings.rescale,
            self.segments if contours else None,
            framing=framing,
            watched=True,
            in_a_row=self.settings.tiles_per_scene or 1,
        )

    @cached_property
    def groups_donors(self) -> bool:
        """A set that was begun with donors from all over its source goes on with those."""
        return self._begun is None or self._begun.get("grouped_donors", False)

    @cached_property
    def revision(self) -> int:
        return REVISION if self._begun is None else self._begun.get("revision", 0)

    @cached_property
    def _begun(self) -> dict[str, Any] | None:
        out = self.settings.out
        return read_manifest(out) if is_file(out / MANIFEST_NAME) else None

    @cached_property
    def donor_groups(self) -> DonorGroups:
        assert self.source is not None
        names = [scene.image for scene in self.source.scenes]
        return DonorGroups(names, self.groups_donors, self.source.place_of)

    def open_shards(self) -> ShardSet:
        settings, source = self.settings, self.listed
        description: dict[str, Any] = {
            "changen_version": __version__,
            "settings": self._recorded_settings(),
            "recipe": self.recipe._asdict(),
            "model": self._recorded_model(),
            "generator_credits": self.match.model.credits() if self.match else [],
            "source": {
                "name": settings.source,
                "kind": source.kind if source else LAYOUTS,
                "scenes": len(source.scenes) if source else 0,
                "fingerprint": source.fingerprint() if source else LAYOUTS,
                "contents": source.content_fingerprint() if source else LAYOUTS,
                "conversion": CONVERSION_RULE,
                "pixel_sizes": source_range(source) if source else None,
            },
            "revisited_places": len(self.source.revisits) if self.source and self.observer else 0,
            "grouped_donors": self.groups_donors,
            "revision": self.revision,
            "condition": "contours" if self.segments else "classes",
            "classes": self.classes,
            "segmenter": self.segments.segmenter.record if self.segments else None,
        }
        if any(kind.adds_contours for kind in declared(self.events, bool(self.segments))):
            description["format_version"] = FORMAT_WITH_NEW_CONTOURS
        kind = RemoteShardSet if is_remote(settings.out) else ShardSet
        shards = kind(
            settings.out,
            description,
            settings.recorded_defaults(),
            source.root if source else None,
            settings,
        )
        shards.records.skipped |= source.unpaired if source else {}
        return shards

    def _recorded_settings(self) -> dict[str, Any]:
        """Those with a recipe's or a model's default are as settled, and only if they are used."""
        declared = self.settings.declarations()
        given = {
            name: value
            for name, value in self.settings.record().items()
            if value is not None and not declared[name].default_from
        }
        given["tiles_per_scene"] = self.settings.tiles_per_scene or 1
        odds = None if self.transitions is None else self.transitions.tolist()
        own: dict[str, Any] = {
            f"event {one.name}": record_of(one) for one in self.events if not isinstance(one, str)
        }
        own |= {"painter": record_of(self.settings.painter)} if self.settings.painter else {}
        for name, detector in (("label_with", self.labeller), ("revisits_by", self.observer)):
            own |= {name: detector.record} if detector else {}
        return given | self.settled | {"events": self.event_names, "transitions": odds} | own

    def _recorded_model(self) -> dict[str, Any]:
        if self.pretrained:
            return self.pretrained.record
        if self.match is None:
            return {"name": getattr(self.settings.painter, "name", None), "fingerprint": None}
        model = self.match.model
        record = {"name": model.name, "fingerprint": model.fingerprint()}
        unfinished = {"unfinished": model.unfinished} if model.unfinished else {}
        return record | {"behaviour": model.behaviour()} | unfinished
