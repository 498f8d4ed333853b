"""Settings of `changen train-detector`. `configs/detector-paper.yaml` holds the paper's."""

from pathlib import Path
from typing import Any, ClassVar, Literal

from changen.common.settings import NEEDED, setting
from changen.training.settings import (
    CROPS,
    NETWORK,
    TWO_ENCODERS,
    BackboneLoopSettings,
    LoopSettings,
)

POLY_POWER = 0.9

# The defaults over two joined encoders. The fields' own defaults are those over a single one.
JOINED_RECIPE: dict[str, Any] = {
    "steps": 500,
    "optimizer": "muon",
    "learning_rate": 2e-3,
    "ema_decay": 0.99,
    "yards": 0.5,
    "pitched_roofs": 0.5,
    "object_balance": 1.0,
    "mosaic": 2,
}


class DetectorSettings(BackboneLoopSettings):
    default_notes: ClassVar = {
        name: f"{value} over two encoders" for name, value in JOINED_RECIPE.items()
    } | {"backbone": f"{TWO_ENCODERS} for a frozen, pretrained ChangeStar"}

    data: Path = setting(
        NEEDED,
        "Shards, real pairs, or single dates with masks.",
        metavar="SHARDS|DIR",
        recorded=False,
    )
    out: Path = setting(
        NEEDED, "The detector folder, with its checkpoint and logs.", metavar="DIR", recorded=False
    )
    init: str | None = setting(
        None, "Fine-tune this detector, which fixes the network.", metavar="NAME|DIR"
    )
    split: tuple[str, ...] | None = setting(
        None, "Which splits of real pairs to use. By default train.", metavar="NAMES"
    )
    arch: Literal["changestar", "sam-cd", "sa-cdnet"] = setting(
        "changestar", "The architecture.", NETWORK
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
    )
    zoom: float = setting(
        1.3, "A crop covers from 1 / sqrt(zoom) to zoom times its side.", CROPS, least=1, most=4
    )
    object_shade: float | None = setting(
        None,
        "The share of dates whose labelled objects are darkened. By default 0.5.",
        CROPS,
        least=0,
        most=1,
        unstated=0.0,
    )
    yards: float = setting(
        0.0,
        "The share of pairs whose labelled houses get fences and drives.",
        CROPS,
        least=0,
        most=1,
    )
    pitched_roofs: float = setting(
        0.0,
        "The share of pairs whose labelled houses get hipped roofs and shadows.",
        CROPS,
        least=0,
        most=1,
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
    change_focus: float | None = setting(
        None,
        "The share of real pairs' crops that seek change. By default 0.75.",
        CROPS,
        least=0,
        most=1,
        unstated=0.0,
    )
    misregistration: float = setting(
        2.0, "The most pixels by which one date is shifted.", CROPS, least=0, most=16
    )

    steps: int = LoopSettings.redeclared("steps", 1000)
    learning_rate: float = LoopSettings.redeclared("learning_rate", 1e-3)
    warmup_steps: int = LoopSettings.redeclared("warmup_steps", 20)
    ema_decay: float = LoopSettings.redeclared("ema_decay", 0.0)
    preview_every: int = LoopSettings.redeclared("preview_every", 250)

    def learning_rate_at(self, step: int) -> float:
        """The paper's "poly" decay, unless a cooldown is set."""
        decay = 1.0 if self.cooldown_steps else (1 - step / self.steps) ** POLY_POWER
        return super().learning_rate_at(step) * decay
