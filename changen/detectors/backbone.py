"""Any timm model as four feature maps, at strides 4, 8, 16 and 32."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import timm
import torch
import torch.nn.functional as F
from timm.layers import LayerNorm2d
from torch import Tensor, nn

from changen.errors import ChangenError, require, suggest

STRIDES = (4, 8, 16, 32)
PRETRAINED, RANDOM = "pretrained", "random"

# Transformers take other sizes than their own only when asked, each family in its own words.
ANY_SIZE_OPTIONS: tuple[dict[str, Any], ...] = (
    {"dynamic_img_size": True, "dynamic_img_pad": True},
    {"strict_img_size": False},
)


class Backbone(nn.Module):
    """Takes RGB in 0..1. `width` is that of the pyramid built on a model of one stride.

    Args:
        weights: `pretrained` for the hub's, `random`, or a safetensors file.
    """

    def __init__(self, name: str, width: int, weights: str = RANDOM) -> None:
        super().__init__()
        self.body = _create(name, weights)
        strides, widths = self.body.feature_info.reduction(), self.body.feature_info.channels()
        self.channels_last = getattr(self.body, "output_fmt", None) == "NHWC"
        self.pyramid: Pyramid | None = None
        if set(STRIDES) <= set(strides):
            last_at = {stride: level for level, stride in enumerate(strides)}
            self.levels = [last_at[stride] for stride in STRIDES]
            self.widths = [widths[level] for level in self.levels]
        else:
            self.levels, self.widths = [-1], [width] * len(STRIDES)
            self.pyramid = Pyramid(widths[-1], width)
        config = self.body.pretrained_cfg
        self.mean: Tensor
        self.deviation: Tensor
        self.register_buffer("mean", torch.tensor(config["mean"]).view(3, 1, 1))
        self.register_buffer("deviation", torch.tensor(config["std"]).view(3, 1, 1))

    def matrices(self) -> list[nn.Parameter]:
        return [weights for weights in self.body.parameters() if weights.ndim > 1]

    @torch.no_grad()
    def scale(self) -> float:
        """The median root mean square of its matrices."""
        return float(torch.stack([one.square().mean() for one in self.matrices()]).median().sqrt())

    def forward(self, pixels: Tensor) -> list[Tensor]:
        found = self.body((pixels - self.mean) / self.deviation)
        maps = [found[level] for level in self.levels]
        if self.channels_last:
            maps = [level.permute(0, 3, 1, 2) for level in maps]
        if self.pyramid is None:
            return maps
        grid = [side // 16 for side in pixels.shape[-2:]]
        return self.pyramid(F.interpolate(maps[0], grid, mode="bilinear"))


class Pyramid(nn.Module):
    """Four strides from one map of stride 16."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        half, quarter = channels // 2, channels // 4

        def branch(out: int, *resampling: nn.Module) -> nn.Module:
            return nn.Sequential(
                *resampling,
                *(nn.Conv2d(out, width, 1, bias=False), LayerNorm2d(width)),
                *(nn.Conv2d(width, width, 1, bias=False), LayerNorm2d(width)),
            )

        four_times = (
            *(nn.ConvTranspose2d(channels, half, 2, 2), LayerNorm2d(half), nn.GELU()),
            nn.ConvTranspose2d(half, quarter, 2, 2),
        )
        self.branches = nn.ModuleList(
            [
                branch(quarter, *four_times),
                branch(half, nn.ConvTranspose2d(channels, half, 2, 2)),
                branch(channels),
                branch(channels, nn.MaxPool2d(2)),
            ]
        )

    def forward(self, features: Tensor) -> list[Tensor]:
        return [branch(features) for branch in self.branches]


def _create(name: str, weights: str) -> Any:
    if not timm.is_model(name):
        known = timm.list_models()
        hint = suggest(name, known)
        raise ChangenError(
            f"timm has no backbone '{name}'. "
            f"{hint if len(hint) < 100 else 'timm.list_models() names them.'}"
        )
    options: dict[str, Any] = {"features_only": True, "pretrained": weights != RANDOM}
    if weights not in (PRETRAINED, RANDOM):
        path = Path(weights).expanduser()
        require(
            path.is_file() and path.suffix == ".safetensors",
            f"--backbone-weights takes {PRETRAINED}, {RANDOM} or a .safetensors file, not {path}.",
        )
        options["pretrained_cfg_overlay"] = {"file": str(path), "custom_load": False}
    try:
        for any_size in ANY_SIZE_OPTIONS:
            with suppress(TypeError):
                return timm.create_model(name, **options, **any_size)
        return timm.create_model(name, **options)
    except Exception as error:  # the hub client's errors share no base class
        raise ChangenError(
            f"The backbone '{name}' cannot be loaded with {weights} weights: "
            f"{str(error).splitlines()[0]}\nWithout the hub, give --backbone-weights its "
            f"model.safetensors, or '{RANDOM}'."
        ) from error
