"""What a run starts from: the recipe, then `--init`, config and flags; or its stored values."""

from collections.abc import Sequence
from pathlib import Path

from changen.common.class_names import is_graded
from changen.common.errors import require, require_choice
from changen.common.files.storage import sha256_of
from changen.common.retired import RETIRED, refuse_retired
from changen.detectors.networks.trained import (
    CONFIG_NAME,
    WEIGHTS_NAME,
    find_detector,
    read_config,
)
from changen.events.roles import kind_of_change
from changen.training.detector.recipes import RECIPES
from changen.training.detector.reviews import reviews_in
from changen.training.detector.settings import DetectorSettings
from changen.training.resuming import CHECKPOINT_NAME, INIT_WEIGHTS, read_record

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


def init_note(name: str | None, out: Path) -> dict[str, str]:
    """For the run's record. A run goes on only from the weights that it was begun with."""
    record = read_record(out)
    begun_with = record.get(INIT_WEIGHTS)
    has_own_weights = (out / CHECKPOINT_NAME).is_file() and (out / CONFIG_NAME).is_file()
    if name is None or (has_own_weights and name == record.get("init")):
        return {INIT_WEIGHTS: begun_with} if begun_with else {}
    if begun_with is None and record.get("init") == "buildings":
        begun_with = RETIRED["--detector"][0].digest  # the first release noted none
    folder = find_detector(name)
    read_config(folder)
    given = sha256_of(folder / WEIGHTS_NAME)
    refuse_retired(out, begun_with, given, "--init")
    require(
        given.startswith(begun_with or ""),
        f"{out} was begun from other weights than those of {name}. Choose another --out.",
    )
    # The same weights may lie elsewhere by now.
    return {INIT_WEIGHTS: given} | ({"init": record["init"]} if begun_with else {})
