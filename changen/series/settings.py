"""Settings of `changen rank-series`."""

from dataclasses import dataclass
from pathlib import Path

from changen.errors import require
from changen.training.settings import LoopSettings


@dataclass(frozen=True, kw_only=True)
class SeriesSettings(LoopSettings):
    data: Path
    out: Path = Path("ranking")
    model: Path | None = None  # an earlier run's folder, whose networks are used without training
    localise: int = 1  # rounds, each on patches a quarter as wide
    backbone: str = "resnet18"
    backbone_weights: str = "pretrained"
    size: int = 64  # of a training crop
    colour_jitter: float = 1.0
    cache_mb: int = 1024

    steps: int = 200  # of each round
    batch_size: int = 8
    learning_rate: float = 3e-4
    weight_decay: float = 0.01
    warmup_steps: int = 10
    ema_decay: float = 0.99
    checkpoint_every: int = 250

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.optimizer == "adamw", "Series are ordered with the optimizer adamw.")
        require(0 <= self.localise <= 3, "localise must be from 0 to 3.")
        require(32 <= self.size <= 2048, "size must be from 32 to 2048.")
        require(0 <= self.colour_jitter <= 2, "colour_jitter must be from 0 to 2.")
        require(self.cache_mb >= 0, "cache_mb cannot be negative.")
