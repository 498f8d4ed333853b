"""Named recipes: settings of `train-detector` that were tuned together for one kind of change."""

from typing import Any, NamedTuple

from changen.training.settings import TWO_ENCODERS


class Recipe(NamedTuple):
    settings: dict[str, Any]  # in place of the fields' own defaults
    width: int | None = None  # by default the architecture's
    least_tile: int = 256  # for mapping; smaller windows spend most of their time on overlap
    overlap: int | None = None  # by default a quarter of the tile
    sure_pixels: int = 0  # that a changed area needs to be kept


SINGLE_ENCODER: dict[str, Any] = {"object_shade": 0.5, "change_focus": 0.75}
JOINED: dict[str, Any] = {
    "backbone": TWO_ENCODERS,
    "steps": 500,
    "optimizer": "muon",
    "learning_rate": 2e-3,
    "ema_decay": 0.99,
    "mosaic": 2,
    "object_balance": 1.0,
    "object_shade": 0.0,
    "change_focus": 0.75,
}
HOUSES: dict[str, Any] = {
    "arch": "unet",
    "learning_rate": 4e-3,
    "yards": 0.5,
    "pitched_roofs": 0.5,
    "estates": 0.5,
    "object_shade": 0.5,
    "object_balance": 0.5,
    "colour_jitter": 0.7,
    "zoom_in": 1.7,
    "misregistration": 0.0,
    "offset": 5,
}
EVERY_KIND: dict[str, Any] = JOINED | {
    "arch": "contrast",
    "steps": 300,
    "seasons": 0.8,
    "object_balance": 0.0,
}
# With no class to tell what matters, a detector marks any difference that it has not been shown.
WITHOUT_CLASSES: dict[str, Any] = {"seasons": 1.0, "misregistration": 5.0, "colour_jitter": 1.4}
# Most sets differ as two days do already, and as much again would drown their few changes.
MILDER = {"seasons": 0.4, "colour_jitter": 0.6, "misregistration": 2.0}
ON_TWO_DAYS: dict[str, dict[str, Any]] = {
    "land-cover": MILDER | {"patches": 0.3},
    # Without labels, a set razes no building, so only patches teach that built ground changes.
    "any-change": MILDER | {"patches": 0.5},
}
# After a disaster, the ground looks different, and is seen from another angle.
DAMAGE: dict[str, Any] = JOINED | {"object_balance": 0.0, "seasons": 0.5, "misregistration": 6.0}
# The network and its windows stay those of `--init`.
REVIEW: dict[str, Any] = {
    "steps": 100,
    "warmup_steps": 5,
    "mosaic": 2,
    "object_shade": 0.0,
    "change_focus": 0.0,
    "colour_jitter": 0.3,
    "misregistration": 0.0,
}
# ChangeStar 1x96 on Changen2-S1-15k: flips and turns, and no other augmentation.
PAPER: dict[str, Any] = {
    "size": 512,
    "steps": 40_000,
    "batch_size": 16,
    "learning_rate": 1e-4,
    "backbone_pace": None,
    "warmup_steps": 0,
    "zoom": 1.0,
    "colour_jitter": 0.0,
    "object_shade": 0.0,
    "change_focus": 0.0,
    "misregistration": 0.0,
    "checkpoint_every": 1000,
    "preview_every": 1000,
}
# Three windows of 352 span 1,024 px. Attention needs little margin, and costs more in larger ones.
OVER_TWO_ENCODERS = Recipe(JOINED, width=48, least_tile=352, overlap=16)
FOR_EVERY_KIND = Recipe(EVERY_KIND, least_tile=288, overlap=32, sure_pixels=100)

RECIPES = {
    "buildings": OVER_TWO_ENCODERS._replace(settings=JOINED | HOUSES, sure_pixels=25),
    "objects": OVER_TWO_ENCODERS,
    "land-cover": FOR_EVERY_KIND,
    "any-change": FOR_EVERY_KIND._replace(settings=EVERY_KIND | WITHOUT_CLASSES),
    "real-pairs": OVER_TWO_ENCODERS,
    "review": Recipe(REVIEW),
    "damage": OVER_TWO_ENCODERS._replace(settings=DAMAGE),
    "single-encoder": Recipe(SINGLE_ENCODER),
    "paper": Recipe(PAPER),
}
