"""Settings of `changen train`, and the defaults that go with each size of network."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from changen.config import ATTENTIONS, Choice
from changen.errors import require, require_choice
from changen.generator.catalog import PAPER_CODEC
from changen.imagery.settings import SourceSettings
from changen.training.settings import LoopSettings

PRESET_NAMES = ("tiny", "S", "B", "L", "XL")

# The fields' own defaults are the paper's recipe.
TINY_RECIPE: dict[str, Any] = {
    "codec": "fitted",
    "objective": "flow",
    "size": 128,
    "steps": 8000,
    "batch_size": 16,
    "optimizer": "muon",
    "learning_rate": 2.5e-3,
    "weight_decay": 0.02,
    "warmup_steps": 50,
    "ema_decay": 0.998,
    "condition_dropout": 0.1,
    "object_weight": 2.0,
    "redraw_plain": 0.75,
    "zoom_out": 2.0,
    "checkpoint_every": 250,
    "preview_every": 500,
}


@dataclass(frozen=True, kw_only=True)
class TrainSettings(LoopSettings, SourceSettings):
    out: Path
    preset: str = "B"
    init: str | None = None  # a model to start from; it fixes network, codec and objective
    codec: str = PAPER_CODEC
    objective: Choice = "noise"
    size: int = 256
    condition_dropout: float = 0.0  # above 0, the model can be sampled with a condition scale
    object_weight: float = 1.0  # of the loss on and near class 1 of a two-class source
    redraw_plain: float = 0.0
    zoom_out: float = 1.0  # for labelled sources; contours are traced at one scale
    gradient_checkpointing: bool = False
    attention: Choice = "torch"
    cached_crops: int = 0  # above 0, so many crops are encoded once, and training draws on them
    cache_mb: int = 256  # of decoded scenes, for each data process

    def __post_init__(self) -> None:
        LoopSettings.__post_init__(self)
        SourceSettings.__post_init__(self)
        require_choice("preset", self.preset, PRESET_NAMES)
        require_choice("objective", self.objective, ("noise", "flow"))
        require_choice("attention", self.attention, ATTENTIONS)
        require(
            16 <= self.size <= 2048 and self.size % 16 == 0,
            f"size must be a multiple of 16 up to 2048, not {self.size}.",
        )
        for name in ("condition_dropout", "redraw_plain"):
            require(0 <= getattr(self, name) <= 1, f"{name} must be from 0 to 1.")
        require(1 <= self.zoom_out <= 4, "zoom_out must be from 1 to 4.")
        require(self.object_weight > 0, "object_weight must be above 0.")
        require(self.cached_crops >= 0, "cached_crops cannot be negative.")
        require(self.cache_mb >= 0, "cache_mb cannot be negative.")

    @classmethod
    def from_choices(cls, chosen: dict[str, Any]) -> "TrainSettings":
        """The preset's recipe, overridden by what the user chose."""
        name = chosen.get("preset", "tiny")
        preset = next((known for known in PRESET_NAMES if known.lower() == name.lower()), name)
        recipe = TINY_RECIPE if preset == "tiny" else {}
        arguments: dict[str, Any] = {**recipe, **chosen, "preset": preset}
        return cls(**arguments)
