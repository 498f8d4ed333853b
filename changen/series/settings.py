"""Settings of `changen rank-series`."""

from pathlib import Path
from typing import Literal

from changen.common.settings import NEEDED, setting
from changen.training.settings import CROPS, BackboneLoopSettings, LoopSettings


class SeriesSettings(BackboneLoopSettings):
    data: Path = setting(
        NEEDED,
        "A folder of series, or shards that were made with --frames.",
        metavar="DIR",
        recorded=False,
        positional=True,
    )
    out: Path = setting(
        Path("ranking"), "For the tables, plot and networks.", metavar="DIR", recorded=False
    )
    model: Path | None = setting(
        None, "An earlier --out, to score without training.", metavar="DIR", recorded=False
    )
    localise: int = setting(
        1, "Further rounds, each on patches a quarter as wide.", least=0, most=3
    )
    size: int = setting(64, "The side of a crop.", CROPS, metavar="PX", least=32, most=2048)

    optimizer: Literal["adamw"] = LoopSettings.redeclared("optimizer", "adamw", help="Only AdamW.")
    steps: int = LoopSettings.redeclared("steps", 200, help="Optimiser steps in each round.")
    learning_rate: float = LoopSettings.redeclared("learning_rate", 3e-4)
    warmup_steps: int = LoopSettings.redeclared("warmup_steps", 10)
    ema_decay: float = LoopSettings.redeclared("ema_decay", 0.99)
