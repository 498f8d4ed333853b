"""Resolves the settings of `synth`: the recipe, then the model, then the config file and flags.

A set that is resumed has its stored values in place of the first two.
"""

import logging
from typing import Any, NamedTuple

from changen.common.errors import require
from changen.common.settings import as_typed, flag
from changen.generator.catalog import BY_SOURCE, ModelEntry, fast_steps, require_as_distilled
from changen.synthesis.recipes import RECIPES
from changen.synthesis.settings import SynthSettings

log = logging.getLogger(__name__)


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
    own = {"fast": False} | model.defaults if model else {}
    if model and settings.fast and not model.distillation:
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
