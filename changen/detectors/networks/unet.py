"""A light U-Net for each date, and a head that compares the two."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.detectors.encoders.backbone import Backbone
from changen.detectors.networks.network import (
    CHANGE_BIAS,
    ChangeNetwork,
    Logits,
    Residual,
    by_date,
    convolution,
    halves,
)

SUBPIXELS = 2  # logits along a cell of stride 4, so that the gap between two houses can show


class UNet(ChangeNetwork):
    """Swapping the dates leaves `change` as is."""

    usual_width = 48
    cell = 14  # the time that its decoder saves goes to finer features

    def __init__(self, backbone: Backbone, width: int, class_channels: int) -> None:
        super().__init__(backbone, width, class_channels)
        fine, middle, coarse, coarsest = backbone.widths
        narrow, wide = 2 * width // 3, 4 * width // 3  # at stride 4, and above it
        self.context = nn.Sequential(convolution(coarsest, narrow, 1), Residual(narrow))
        self.coarse = Rise(narrow, coarse, wide)
        self.middle = Rise(wide, middle, wide)
        self.fine = Rise(wide, fine, narrow)
        self.compare = nn.Sequential(convolution(2 * wide, wide, 1), Residual(wide))
        self.outline = Rise(wide, 2 * narrow, narrow)
        self.change_head = _head(narrow, 1, CHANGE_BIAS)
        self.class_head = _head(narrow, class_channels, 0) if class_channels else None

    def decode(self, maps: list[Tensor]) -> Logits:
        middle = self.middle(self.coarse(self.context(maps[3]), maps[2]), maps[1])
        fine = self.fine(middle, maps[0])
        change = self.outline(self.compare(_in_either_order(middle)), _in_either_order(fine))
        classes = None if self.class_head is None else by_date(self.class_head(fine))
        return Logits(self.change_head(change), classes)


class Rise(nn.Module):
    """Brings coarse features onto a finer map, and mixes the two."""

    def __init__(self, coarse: int, fine: int, width: int) -> None:
        super().__init__()
        self.narrow, self.lateral = nn.Conv2d(coarse, width, 1), convolution(fine, width, 1)
        self.mix = nn.Sequential(convolution(width, width), convolution(width, width))

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        risen = F.interpolate(self.narrow(coarse), fine.shape[-2:], mode="bilinear")
        return self.mix(risen + self.lateral(fine))


def _in_either_order(dates: Tensor) -> Tensor:
    first, second = halves(dates)
    return torch.cat([first + second, (first - second).abs()], dim=1)


def _head(width: int, channels: int, bias: float) -> nn.Module:
    layer = nn.Conv2d(width, channels * SUBPIXELS**2, 3, padding=1)
    assert layer.bias is not None
    nn.init.constant_(layer.bias, bias)
    return nn.Sequential(layer, nn.PixelShuffle(SUBPIXELS))
