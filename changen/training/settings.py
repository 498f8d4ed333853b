"""Settings of the training loop, whichever model it trains."""

from typing import Any, Literal, Self

from pydantic import model_validator

from changen.common.errors import require
from changen.common.processes.threads import own_cores
from changen.common.settings import MACHINE, Precision, Settings, precision_setting, setting
from changen.imagery.settings import Bands, bands_setting

OPTIMISER, SAVING = "Optimiser", "Logs and checkpoints"
NETWORK, CROPS = "Network", "Training crops"
MOST_WORKERS = 16
TWO_ENCODERS = "dinov2-small+resnet18"


def _interval(default: int, what: str) -> Any:
    return setting(default, f"The steps between {what}.", SAVING, least=1, recorded=False)


def cache_setting(default: int) -> Any:
    text = "Megabytes of decoded images that each data process may hold."
    return setting(default, text, MACHINE, least=0, recorded=False)


class LoopSettings(Settings):
    steps: int = setting(
        500_000, "Optimiser steps in all. Raise it to go on.", least=1, recorded=False
    )
    batch_size: int = setting(
        32,
        "Examples in a step, over all processes and micro-batches.",
        OPTIMISER,
        least=1,
        common=True,
    )
    seed: int = setting(
        0, "It decides the first weights, crops and noise.", OPTIMISER, least=0, common=True
    )
    optimizer: Literal["adamw", "muon"] = setting(
        "adamw", "'muon' is for the blocks' matrices, with AdamW for the rest.", OPTIMISER
    )
    learning_rate: float = setting(
        1e-4, "The rate at its highest.", OPTIMISER, above=0, common=True
    )
    weight_decay: float = setting(0.0, "AdamW's decoupled decay.", OPTIMISER, least=0)
    warmup_steps: int = setting(0, "The rate rises linearly over these.", OPTIMISER, least=0)
    # In steps and not shares of `steps`, so that a longer run continues a shorter one.
    cooldown_start: int | None = setting(
        None, "The step from which the rate falls.", OPTIMISER, least=0
    )
    cooldown_steps: int = setting(
        0, "The rate falls to a hundredth over these.", OPTIMISER, least=0
    )
    clip_norm: float = setting(1.0, "The gradient's largest norm.", OPTIMISER, above=0)
    ema_decay: float = setting(
        0.9999, "Of the moving average of the weights, which is saved.", OPTIMISER, least=0, below=1
    )
    accumulation: int = setting(
        1, "Micro-batches in a step. More need less memory.", MACHINE, least=1, recorded=False
    )
    precision: Precision = precision_setting()
    workers: int | None = setting(
        None,
        f"Data processes for each rank. By default none, or beside a GPU one for each of its other "
        f"cores, up to {MOST_WORKERS}.",
        MACHINE,
        least=0,
        recorded=False,
    )
    timeout_minutes: float = setting(
        180.0,
        "How long a process waits for the others, which may be listing, encoding or saving.",
        MACHINE,
        above=0,
        recorded=False,
    )
    log_every: int = _interval(20, "entries in the TensorBoard log")
    checkpoint_every: int = _interval(1000, "checkpoints")
    preview_every: int = _interval(1000, "preview pictures")

    @model_validator(mode="after")
    def _check_cooldown(self) -> Self:
        require(
            (self.cooldown_start is None) == (self.cooldown_steps == 0),
            "cooldown_start and cooldown_steps go together.",
        )
        return self

    def workers_on(self, device_type: str) -> int:
        if self.workers is not None:
            return self.workers
        return 0 if device_type == "cpu" else min(max(1, own_cores() - 1), MOST_WORKERS)

    def learning_rate_at(self, step: int) -> float:
        """Linear warm-up, a plateau, then a linear fall to a hundredth."""
        factor = min(1.0, (step + 1) / (self.warmup_steps + 1))
        if self.cooldown_start is not None and step > self.cooldown_start:
            factor *= max(0.01, 1 - (step - self.cooldown_start) / self.cooldown_steps)
        return self.learning_rate * factor


class BackboneLoopSettings(LoopSettings):
    """For the short runs of a network over a pretrained encoder."""

    backbone: str = setting(
        "resnet18",
        "The encoder: a timm model, dinov2-small, sam, or a hub id, folder or file of SAM. For a "
        "segmenter or detector, A+B joins a vision transformer and a convolutional network.",
        NETWORK,
        metavar="NAME",
        common=True,
    )
    backbone_weights: str = setting(
        "pretrained",
        "'pretrained' fetches them from the hub. For sam, name any of its checkpoints.",
        NETWORK,
        metavar="pretrained|random|FILE",
    )
    colour_jitter: float = setting(
        1.0,
        "The strength of changes in light, colour, sharpness and noise, drawn for each date.",
        CROPS,
        least=0,
        most=2,
    )
    bands: Bands = bands_setting(CROPS)
    cache_mb: int = cache_setting(1024)

    batch_size: int = LoopSettings.redeclared("batch_size", 8)
    weight_decay: float = LoopSettings.redeclared("weight_decay", 0.01)
    checkpoint_every: int = LoopSettings.redeclared("checkpoint_every", 250)
