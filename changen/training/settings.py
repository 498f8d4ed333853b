"""Settings of the training loop, whichever model it trains."""

from dataclasses import dataclass

from changen.config import PRECISIONS, Choice
from changen.errors import require, require_choice


@dataclass(frozen=True, kw_only=True)
class LoopSettings:
    steps: int = 500_000
    batch_size: int = 32  # of one optimiser step, over all processes and accumulation
    seed: int = 0
    optimizer: Choice = "adamw"
    learning_rate: float = 1e-4
    weight_decay: float = 0.0
    warmup_steps: int = 0
    # In absolute steps, not shares of `steps`, so that a longer run continues a shorter one.
    cooldown_start: int | None = None
    cooldown_steps: int = 0
    clip_norm: float = 1.0
    ema_decay: float = 0.9999
    accumulation: int = 1
    precision: Choice = "auto"
    workers: int | None = None  # data processes for each rank; by default 0 on a CPU, else 4
    log_every: int = 20
    checkpoint_every: int = 1000
    preview_every: int = 1000

    def __post_init__(self) -> None:
        require_choice("optimizer", self.optimizer, ("adamw", "muon"))
        require_choice("precision", self.precision, PRECISIONS)
        positive = ("steps", "batch_size", "learning_rate", "clip_norm", "accumulation")
        for name in (*positive, "log_every", "checkpoint_every", "preview_every"):
            require(getattr(self, name) > 0, f"{name} must be above 0.")
        for name in ("seed", "weight_decay", "warmup_steps", "cooldown_steps", "workers"):
            require((getattr(self, name) or 0) >= 0, f"{name} cannot be negative.")
        require(0 <= self.ema_decay < 1, "ema_decay must be at least 0 and below 1.")
        require(
            (self.cooldown_start is None) == (self.cooldown_steps == 0),
            "cooldown_start and cooldown_steps go together.",
        )

    def workers_on(self, device_type: str) -> int:
        return (0 if device_type == "cpu" else 4) if self.workers is None else self.workers

    def learning_rate_at(self, step: int) -> float:
        """Linear warm-up, a plateau, then a linear fall to a hundredth."""
        factor = min(1.0, (step + 1) / (self.warmup_steps + 1))
        if self.cooldown_start is not None and step > self.cooldown_start:
            factor *= max(0.01, 1 - (step - self.cooldown_start) / self.cooldown_steps)
        return self.learning_rate * factor
