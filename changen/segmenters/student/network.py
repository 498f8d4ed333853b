"""A U-Net that tells, for each pixel, which object it belongs to."""

from itertools import pairwise
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

STRIDE = 2  # of the outputs
WIDTHS = (24, 48, 96, 128)  # at strides 2, 4, 8 and 16
DEPTHS = (0, 1, 2, 2)  # residual blocks
COARSEST = STRIDE * 2 ** (len(WIDTHS) - 1)
USUAL_REACH = 6.0


class Fields(NamedTuple):
    """Each is (batch, channels, height, width). All but `reach` are logits."""

    inside: Tensor  # the pixel lies in an object
    border: Tensor  # it lies on an object's border
    core: Tensor  # its distance from the border, as a share of the object's greatest
    reach: Tensor  # to the left, top, right and bottom of its object's box, in output pixels


class Layer(nn.Module):
    """A 3 by 3 convolution and its normalisation. The kernel is kept as a matrix, for Muon."""

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.matrix = nn.Parameter(torch.randn(outputs, 9 * inputs) / (3 * inputs**0.5))
        self.norm, self.stride = nn.BatchNorm2d(outputs), stride

    def forward(self, values: Tensor) -> Tensor:
        kernel = self.matrix.view(len(self.matrix), 3, 3, -1).permute(0, 3, 1, 2)
        return self.norm(F.conv2d(values, kernel, None, self.stride, 1))


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Layer(width, width), Layer(width, width)
        nn.init.constant_(self.second.norm.weight, 0.2)

    def forward(self, values: Tensor) -> Tensor:
        return F.relu(values + self.second(F.relu(self.first(values))))


class StudentNetwork(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        stem = nn.Sequential(nn.Conv2d(3, WIDTHS[0], 4, 2, 1), nn.BatchNorm2d(WIDTHS[0]), nn.ReLU())
        stages = [
            nn.Sequential(Layer(*pair, 2), nn.ReLU(), *(Residual(pair[1]) for _ in range(depth)))
            for pair, depth in zip(pairwise(WIDTHS), DEPTHS[1:], strict=True)
        ]
        self.down = nn.ModuleList([stem, *stages])
        self.narrow = nn.ModuleList(nn.Conv2d(wide, slim, 1) for slim, wide in pairwise(WIDTHS))
        self.up = nn.ModuleList(Residual(width) for width in WIDTHS[:-1])
        self.head = nn.Conv2d(WIDTHS[0], 7, 1)

    def forward(self, images: Tensor) -> Fields:
        """From 8-bit RGB, (batch, height, width, 3), whose sides are multiples of `COARSEST`."""
        values, skips = (images.permute(0, 3, 1, 2) - 110.0) / 50, []
        for stage in self.down:
            skips.append(values := stage(values))
        for level in reversed(range(len(self.up))):
            coarse = F.interpolate(self.narrow[level](values), scale_factor=2.0)
            values = self.up[level](skips[level] + coarse)
        inside, border, core, reach = self.head(values).float().split([1, 1, 1, 4], 1)
        return Fields(inside, border, core, USUAL_REACH * reach.clamp(max=4).exp())
