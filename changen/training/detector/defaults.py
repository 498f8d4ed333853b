"""Resolves the settings of `train-detector`: the recipe, then `--init`, then config and flags.

A run that is resumed has its stored values in place of the first two.
"""

from collections.abc import Sequence

from changen.common.class_names import is_graded
from changen.common.errors import require_choice
from changen.detectors.networks.trained import find_detector, read_config
from changen.events.roles import kind_of_change
from changen.training.detector.recipes import RECIPES
from changen.training.detector.reviews import reviews_in
from changen.training.detector.settings import DetectorSettings
from changen.training.resuming import read_record

RECIPE_SETTINGS = {name for recipe in RECIPES.values() for name in recipe.settings}


def settle(
    settings: DetectorSettings, classes: Sequence[str], is_real: bool = False
) -> DetectorSettings:
    """With the recipe named and filled in. `classes` are those of the data."""
    record = read_record(settings.out)
    if "arch" in record and settings.recipe in (None, record["recipe"]):
        name = record["recipe"]
        require_choice("recipe", name, RECIPES)
        stored = settings.recorded_defaults() | record
        own = {key: stored[key] for key in RECIPE_SETTINGS & stored.keys()}
    else:
        suited = "real-pairs" if is_real and not is_graded(classes) else kind_of_change(classes)
        name, own = settings.recipe or ("review" if reviews_in(settings.data) else suited), {}
        if settings.init is not None:
            own["backbone"] = read_config(find_detector(settings.init)).backbone
    given = settings.given()
    defaults = RECIPES[name].settings | own
    return settings.replace(recipe=name, **{k: v for k, v in defaults.items() if k not in given})
