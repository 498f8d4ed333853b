"""Convolutional parts of SAM-CD and SA-CDNet."""

import torch
from torch import Tensor, nn


def convolution(channels: int, width: int, kernel: int = 3) -> nn.Sequential:
    layer = nn.Conv2d(channels, width, kernel, padding=kernel // 2, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(width), nn.ReLU())


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(convolution(width, width), *convolution(width, width)[:2])
        nn.init.zeros_(self.branch[-1].weight)  # type: ignore[arg-type]

    def forward(self, features: Tensor) -> Tensor:
        return (features + self.branch(features)).relu()


class Adaptors(nn.ModuleList):
    """Brings each of the frozen encoder's maps to one width."""

    def __init__(self, widths: list[int], width: int) -> None:
        super().__init__(convolution(channels, width, 1) for channels in widths)

    def forward(self, maps: list[Tensor]) -> list[Tensor]:
        return [adaptor(level) for adaptor, level in zip(self, maps, strict=True)]


class TopDown(nn.Module):
    """A U-Net's decoder, from four maps of one width to the finest."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.doublers = nn.ModuleList(nn.ConvTranspose2d(width, width, 2, 2) for _ in range(3))
        self.mixers = nn.ModuleList(
            nn.Sequential(convolution(2 * width, width), convolution(width, width))
            for _ in range(3)
        )

    def forward(self, maps: list[Tensor]) -> Tensor:
        features, *finer = reversed(maps)
        for double, mix, skip in zip(self.doublers, self.mixers, finer, strict=True):
            features = mix(torch.cat([double(features), skip], dim=1))
        return features
