"""Settings of `changen train-detector`. `configs/detector-paper.yaml` holds the paper's."""

from dataclasses import dataclass
from pathlib import Path

from changen.config import Choice
from changen.errors import require
from changen.training.settings import LoopSettings

POLY_POWER = 0.9


@dataclass(frozen=True, kw_only=True)
class DetectorSettings(LoopSettings):
    data: Path
    out: Path
    split: tuple[str, ...] | None = None
    arch: Choice = "changestar"
    backbone: str = "resnet18"
    backbone_weights: str = "pretrained"
    width: int | None = None  # by default, the architecture's own
    init: str | None = None  # a detector to start from; it fixes arch, backbone and width
    # The backbone's matrices learn at this times their scale times the rate; none: at the rate.
    backbone_pace: float | None = 0.0
    size: int | None = None
    zoom: float = 1.3  # a crop covers from 1 / sqrt(zoom) to zoom times its side
    colour_jitter: float = 1.0  # of light, colour, sharpness and noise, for each date apart
    object_shade: float | None = None  # the share of dates whose objects are darkened
    change_focus: float | None = None  # the share of real pairs' crops that seek change
    misregistration: float = 2.0  # the most pixels by which one date is shifted
    cache_mb: int = 1024  # of decoded real pairs, for each data process

    steps: int = 1000
    batch_size: int = 8
    learning_rate: float = 1e-3
    weight_decay: float = 0.01
    warmup_steps: int = 20
    ema_decay: float = 0.0
    checkpoint_every: int = 250
    preview_every: int = 250

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.optimizer == "adamw", "Detectors are trained with the optimizer adamw.")
        require((self.backbone_pace or 0) >= 0, "backbone_pace cannot be negative.")
        require(self.width is None or 8 <= self.width <= 1024, "width must be from 8 to 1024.")
        require(self.size is None or 64 <= self.size <= 2048, "size must be from 64 to 2048.")
        require(1 <= self.zoom <= 4, "zoom must be from 1 to 4.")
        require(0 <= self.colour_jitter <= 2, "colour_jitter must be from 0 to 2.")
        require(0 <= (self.object_shade or 0) <= 1, "object_shade must be from 0 to 1.")
        require(0 <= (self.change_focus or 0) <= 1, "change_focus must be from 0 to 1.")
        require(0 <= self.misregistration <= 16, "misregistration must be from 0 to 16.")
        require(self.cache_mb >= 0, "cache_mb cannot be negative.")

    def learning_rate_at(self, step: int) -> float:
        """The paper's "poly" decay, unless a cooldown is set."""
        decay = 1.0 if self.cooldown_steps else (1 - step / self.steps) ** POLY_POWER
        return super().learning_rate_at(step) * decay
