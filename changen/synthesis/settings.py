"""Settings of `changen synth`."""

import re
from dataclasses import dataclass
from pathlib import Path

from changen.config import ATTENTIONS, PRECISIONS, Choice
from changen.errors import require, require_choice
from changen.imagery.settings import SourceSettings
from changen.shards.sample import IMAGE_FORMATS
from changen.shares import Share, own_share

DIFFUSION = "diffusion"
METHODS = (DIFFUSION, "copy-paste", "pseudo-pair")
DIFFUSION_ONLY = (
    "model",
    "steps",
    "fast",
    "guidance_ratio",
    "guidance_spread",
    "condition_scale",
    "removal_limit",
    "creation_weight",
    "events",
    "transitions",
)
MAX_SHARDS = 1_000_000  # their names have six digits
RANGES = {
    "n": (1, 10**9),  # keys have nine digits
    "size": (32, 4096),
    "steps": (1, 1000),
    "guidance_ratio": (0, 1),
    "guidance_spread": (0, 1),
    "removal_limit": (0, 1),
    "creation_weight": (0, 1),
    "object_focus": (0, 1),
    "zoom_out": (1, 4),
    "condition_scale": (0, 20),
    "frames": (2, 1000),
    "seed": (0, 2**63),
    "shard_size": (1, 100_000),
    "batch_size": (1, 4096),
    "workers": (1, 256),
}


@dataclass(frozen=True, kw_only=True)
class SynthSettings(SourceSettings):
    """What is `None` follows the model, the source or the machine."""

    n: int
    out: Path = Path("shards")
    method: Choice = DIFFUSION
    model: str | None = None
    size: int = 256
    steps: int | None = None
    fast: bool | None = None
    guidance_ratio: float | None = None
    guidance_spread: float | None = None
    condition_scale: float | None = None
    removal_limit: float | None = None
    creation_weight: float | None = None
    object_focus: float | None = None
    zoom_out: float | None = None
    events: tuple[str, ...] | None = None
    transitions: Path | None = None
    frames: int = 2
    seed: int = 0
    shard_size: int = 1000
    image_format: Choice = "png"
    batch_size: int | None = None
    device: Choice = "auto"
    precision: Choice = "auto"
    attention: Choice = "torch"
    compile: bool = False
    workers: int | None = None  # threads that read and simulate
    part: str | None = None
    missing: Choice = "auto"  # what becomes of finished shards that are not in the folder
    rebuild: tuple[str, ...] | None = None
    skip_space_check: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, (lowest, highest) in RANGES.items():
            value, flag = getattr(self, name), name.replace("_", "-")
            require(
                value is None or lowest <= value <= highest,
                f"--{flag} must be from {lowest} to {highest:,}, not {value}.",
            )
        require(
            self.n <= MAX_SHARDS * self.shard_size,
            f"That would be more than {MAX_SHARDS:,} shards. Raise --shard-size.",
        )
        require_choice("method", self.method, METHODS)
        require_choice("image format", self.image_format, IMAGE_FORMATS)
        require_choice("precision", self.precision, (*PRECISIONS, "tf32"))
        require_choice("attention", self.attention, ATTENTIONS)
        require_choice("--missing", self.missing, ("auto", "keep", "rebuild"))
        own_share(self.part)
        require(
            all(re.fullmatch(r"\d{1,6}(\.tar)?", name) for name in self.rebuild or ()),
            "--rebuild takes shard numbers, such as 3,17.",
        )

    @property
    def share(self) -> Share:
        return own_share(self.part)

    @property
    def own_device(self) -> str:
        return self.share.device(self.device)

    @property
    def rebuilt(self) -> set[int]:
        return {int(name.removesuffix(".tar")) for name in self.rebuild or ()}
