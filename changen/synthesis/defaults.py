"""Fills in the settings of `synth` that were left out: from the recipe, the model, or the set."""

import logging
from typing import Any, NamedTuple

from changen.common.errors import require
from changen.common.settings import flag
from changen.generator.catalog import (
    BY_SOURCE,
    ModelEntry,
    fast_steps,
    require_as_distilled,
)
from changen.synthesis.recipes import PAPER, RECIPES
from changen.synthesis.settings import BASELINES, FRAMING, PAINTING, SynthSettings

log = logging.getLogger(__name__)


class Recipe(NamedTuple):
    """As a run took it. The manifest records it, so that a later tuning leaves the set as it is."""

    name: str | None  # none for a set that was begun before recipes had names
    defaults: dict[str, Any]


def choose_recipe(
    settings: SynthSettings, model: ModelEntry | None, suited: str, begun: dict[str, Any] | None
) -> Recipe:
    """`suited` is the recipe for the source, and `begun` that of the set which is resumed.

    A model's own defaults amend the recipe, unless the user names one.
    """
    own = {"fast": False} | model.defaults if model else {}
    if model and settings.fast and not model.distillation:
        own["steps"] = fast_steps(own["steps"])
    if begun and settings.recipe in (None, begun["name"]):
        return Recipe(begun["name"], PAPER | own | begun["defaults"])
    if settings.recipe:
        return Recipe(settings.recipe, own | RECIPES[settings.recipe])
    if settings.method in BASELINES:  # they start from the tiles of the pairs that they rival
        suited = "buildings"
    name = model.recipe if model and model.recipe != BY_SOURCE else suited
    require(name in RECIPES, f"The model's recipe '{name}' is unknown. Name one with --recipe.")
    return Recipe(name, RECIPES[name] | own)


def settle(
    settings: SynthSettings, recipe: Recipe, model: ModelEntry | None, may_redevelop: bool
) -> dict[str, Any]:
    """The values that the run uses, of all the settings that a recipe or a model has a say in."""
    declared = settings.declarations()
    defaults = {name: value for name, value in recipe.defaults.items() if name != "events"}
    if settings.method in BASELINES:
        defaults = {name: defaults[name] for name in FRAMING}
    elif model is None:
        defaults = {
            name: one
            for name, one in defaults.items()
            if name in declared and declared[name].group != PAINTING
        }
    if settings.recipe is None:
        defaults |= implied_without_a_recipe(settings, defaults, may_redevelop)
    given = {name: getattr(settings, name, None) for name in defaults}
    settled = defaults | {name: value for name, value in given.items() if value is not None}
    if model and model.distillation:
        require_as_distilled(model.defaults, settled)
    return settled


def implied_without_a_recipe(
    settings: SynthSettings, defaults: dict[str, Any], may_redevelop: bool
) -> dict[str, Any]:
    """What some flags have always switched besides themselves. Naming a recipe turns this off."""
    has_ratio = settings.guidance_ratio is not None
    rules = (
        (has_ratio, "--guidance-ratio", "guidance_spread", 0.0),
        (has_ratio, "--guidance-ratio", "redevelopment", 0.0),
        (settings.frames > 2, "--frames", "redevelopment", 0.0),
        (not may_redevelop, "The kind of source or event", "redevelopment", 0.0),
        (settings.rescale != 1 or bool(settings.gsd), "A given scale", "zoom_out", 1.0),
    )
    implied: dict[str, Any] = {}
    for holds, cause, name, value in rules:
        if holds and getattr(settings, name) is None and defaults.get(name, value) != value:
            if name not in implied:
                log.info(
                    "%s also sets %s to %g, as no --recipe is named.", cause, flag(name), value
                )
            implied[name] = value
    return implied
