"""Settings of `changen train-detector`."""

from pathlib import Path
from typing import ClassVar, Literal, Self

from pydantic import model_validator

from changen.common.errors import require_choice
from changen.common.settings import NEEDED, LowerCase, setting, share_setting
from changen.shards.settings import leave_out_setting
from changen.training.detector.recipes import RECIPES
from changen.training.settings import (
    CROPS,
    NETWORK,
    BackboneLoopSettings,
    LoopSettings,
)

POLY_POWER = 0.9


class DetectorSettings(BackboneLoopSettings):
    recipes: ClassVar = {name: recipe.settings for name, recipe in RECIPES.items()}

    data: Path = setting(
        NEEDED,
        "Shards, real pairs, single dates with masks, or with --init a review or a folder of them.",
        metavar="SHARDS|DIR|REVIEW",
        recorded=False,
    )
    out: Path = setting(
        NEEDED, "The detector folder, with its checkpoint and logs.", metavar="DIR", recorded=False
    )
    init: str | None = setting(
        None, "Fine-tune this detector, which fixes the network.", metavar="NAME|DIR"
    )
    recipe: LowerCase | None = setting(
        None,
        "Settings that were tuned together. By default those for the data's kind of change.",
        metavar="|".join(RECIPES),
    )
    leave_out: Path | None = leave_out_setting()
    split: tuple[str, ...] | None = setting(
        None, "Which splits of real pairs to use. By default train.", metavar="NAMES"
    )
    pixel_size: float | None = setting(
        None,
        "The metres a pixel of images without georeferencing; for shards, of their source. The "
        "detector resizes other images to what it has learned.",
        metavar="METRES",
        least=0.001,
        most=10_000,
        recorded=False,
    )
    arch: Literal["changestar", "sam-cd", "sa-cdnet", "contrast", "unet"] = setting(
        "changestar", "The architecture.", NETWORK, common=True
    )
    width: int | None = setting(
        None, "The decoder's width. By default the architecture's.", NETWORK, least=8, most=1024
    )
    backbone_pace: float | None = setting(
        0.0,
        "The backbone learns at this times the scale of its weights times the rate. 0 freezes "
        "it, and 'none' gives it the plain rate.",
        NETWORK,
        least=0,
    )
    size: int | None = setting(
        None,
        "The side of a crop. By default it follows the data, up to 256.",
        CROPS,
        metavar="PX",
        least=64,
        most=2048,
        common=True,
    )
    zoom: float = setting(
        1.3, "A crop covers from 1 / sqrt(zoom) to zoom times its side.", CROPS, least=1, most=4
    )
    zoom_in: float = setting(
        1.0, "A crop may also be enlarged, up to this many times.", CROPS, least=1, most=4
    )
    object_shade: float | None = share_setting(
        None,
        "The share of dates whose labelled objects are darkened.",
        CROPS,
        default_from="recipe",
    )
    yards: float = share_setting(
        0.0, "The share of pairs whose labelled houses get fences and drives.", CROPS
    )
    pitched_roofs: float = share_setting(
        0.0, "The share of pairs whose labelled houses get hipped roofs and shadows.", CROPS
    )
    estates: float = share_setting(
        0.0,
        "The share of pairs that get drawn streets of houses or halls on their open ground.",
        CROPS,
    )
    patches: float = share_setting(
        0.0, "The share of pairs in which a plot of one date shows other ground, as change.", CROPS
    )
    seasons: float = share_setting(
        0.0, "The share of dates that get another season, haze and lean.", CROPS
    )
    object_balance: float = setting(
        0.0,
        "How much less a pixel of a large labelled object counts. At 2, all objects count alike.",
        CROPS,
        least=0,
        most=2,
    )
    mosaic: int = setting(
        1,
        "Crops are joined in squares of this many a side, for a backbone that needs context.",
        CROPS,
        least=1,
        most=8,
    )
    change_focus: float | None = share_setting(
        None, "The share of real pairs' crops that seek change.", CROPS, default_from="recipe"
    )
    misregistration: float = setting(
        2.0, "The most pixels by which one date is shifted.", CROPS, least=0, most=16
    )
    offset: int = setting(
        0,
        "The most pixels by which one date is shifted together with its labelled objects.",
        CROPS,
        least=0,
        most=16,
    )

    steps: int = LoopSettings.redeclared("steps", 1000)
    learning_rate: float = LoopSettings.redeclared("learning_rate", 1e-3)
    warmup_steps: int = LoopSettings.redeclared("warmup_steps", 20)
    ema_decay: float = LoopSettings.redeclared("ema_decay", 0.0)
    preview_every: int = LoopSettings.redeclared("preview_every", 250)

    @model_validator(mode="after")
    def _check_recipe(self) -> Self:
        if self.recipe is not None:
            require_choice("recipe", self.recipe, RECIPES)
        return self

    def learning_rate_at(self, step: int) -> float:
        """The paper's "poly" decay, unless a cooldown is set."""
        decay = 1.0 if self.cooldown_steps else (1 - step / self.steps) ** POLY_POWER
        return super().learning_rate_at(step) * decay
