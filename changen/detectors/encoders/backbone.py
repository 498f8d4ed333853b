"""An encoder as four feature maps, at strides 4, 8, 16 and 32."""

import torch.nn.functional as F
from timm.layers import LayerNorm2d
from torch import Tensor, nn

from changen.detectors.encoders.encoder import RANDOM, Encoder

STRIDES = (4, 8, 16, 32)


class Backbone(Encoder):
    """An encoder of one stride gets a pyramid of `width`, which learns even if it is frozen."""

    def __init__(self, name: str, width: int, weights: str = RANDOM) -> None:
        super().__init__(name, weights)
        self.pyramid: Pyramid | None = None
        if set(STRIDES) <= set(self.strides):
            last_at = {stride: level for level, stride in enumerate(self.strides)}
            self.levels = [last_at[stride] for stride in STRIDES]
            self.widths = [self.channels[level] for level in self.levels]
        else:
            self.levels, self.widths = [-1], [width] * len(STRIDES)
            self.pyramid = Pyramid(self.channels[-1], width)

    def forward(self, pixels: Tensor) -> list[Tensor]:
        if self.pyramid is None:
            maps = super().forward(pixels)
            return [maps[level] for level in self.levels]
        grid = [side // 16 for side in pixels.shape[-2:]]
        if (stride := self.strides[-1]) != 16:  # so that its cells fall on those of stride 16
            pixels = F.interpolate(pixels, [side * stride for side in grid], mode="bilinear")
        return self.pyramid(super().forward(pixels)[-1])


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
