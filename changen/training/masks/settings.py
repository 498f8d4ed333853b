"""Settings of `changen clean-masks`."""

from pathlib import Path
from typing import Literal

from changen.common.settings import NEEDED, setting, share_setting
from changen.imagery.settings import SourceSettings
from changen.training.settings import (
    CROPS,
    NETWORK,
    TWO_ENCODERS,
    BackboneLoopSettings,
    LoopSettings,
)

VERDICTS = "Verdicts"


class CleaningSettings(BackboneLoopSettings, SourceSettings):
    out: Path = setting(
        NEEDED,
        "A new source, with the same images and mended masks.",
        metavar="DIR",
        recorded=False,
    )
    doubt: float = share_setting(
        0.4,
        "An object is doubted if the segmenter's mean probability in it is below this.",
        VERDICTS,
        recorded=False,
        common=True,
    )
    relabel: bool = setting(
        False,
        "Where the segmenter is sure, take its label. By default what it doubts is ignored.",
        VERDICTS,
        recorded=False,
        common=True,
    )
    folds: int = setting(
        3,
        "Each scene is judged by a segmenter that learned from the other folds.",
        NETWORK,
        least=2,
        most=10,
    )
    size: int = setting(128, "The side of a crop.", CROPS, metavar="PX", least=64, most=1024)

    backbone: str = BackboneLoopSettings.redeclared("backbone", TWO_ENCODERS)
    colour_jitter: float = BackboneLoopSettings.redeclared("colour_jitter", 0.5)
    optimizer: Literal["adamw", "muon"] = LoopSettings.redeclared("optimizer", "muon")
    steps: int = LoopSettings.redeclared("steps", 300)
    learning_rate: float = LoopSettings.redeclared("learning_rate", 2e-3)
    warmup_steps: int = LoopSettings.redeclared("warmup_steps", 10)
    ema_decay: float = LoopSettings.redeclared("ema_decay", 0.98)
