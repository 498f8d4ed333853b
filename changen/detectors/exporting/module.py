"""A trained detector as a plain PyTorch module."""

import os
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.common.errors import ChangenError
from changen.detectors.encoders.backbone import STRIDES
from changen.detectors.networks.network import MIRRORED_AXES, ChangeNetwork, require_views
from changen.detectors.networks.trained import DetectorConfig, find_detector, load_network


class ChangeLogits(NamedTuple):
    change: Tensor  # (batch, 1, height, width); above 0 is change
    classes: Tensor | None  # (batch, 2 dates, channels, height, width); one channel for two classes


class ChangeDetector(nn.Module):
    """Takes RGB pairs of (batch, 2 dates, 3, height, width), from 0 to 255, of any size and type.

    `classes` names the ids of the class logits, `tile` is the side of the windows in which `detect`
    runs it, and `gsd` the range of metres a pixel that it has learned, if that is known.
    """

    def __init__(self, config: DetectorConfig, network: ChangeNetwork, views: int) -> None:
        super().__init__()
        require_views(views)
        self.network, self.views = network, views
        self.classes, self.gsd = config.classes, config.gsd
        self.tile, self.overlap, self.sure_pixels = config.tile, config.overlap, config.sure_pixels

    def forward(self, images: Tensor) -> ChangeLogits:
        if images.ndim != 5 or images.shape[1:3] != (2, 3):
            raise ChangenError(
                f"A detector takes (batch, 2 dates, 3, height, width), not {tuple(images.shape)}."
            )
        height, width = images.shape[-2:]
        mirrorings = MIRRORED_AXES[: self.views]
        # One batch, so that an exported graph holds the network once.
        pixels = torch.cat([_mirrored(images, axes) for axes in mirrorings]).flatten(1, 2)
        # The network would pad too, but by a branch, of which an exported graph keeps one side.
        margins = (0, _lacking(width), 0, _lacking(height))
        pixels = F.pad(pixels.to(next(self.parameters()).dtype), margins, "replicate")
        found = self.network(pixels.unflatten(1, (2, 3)).permute(0, 1, 3, 4, 2))

        def averaged(maps: Tensor) -> Tensor:
            views = maps.narrow(-2, 0, height).narrow(-1, 0, width).unflatten(0, (self.views, -1))
            restored = [_mirrored(views[view], axes) for view, axes in enumerate(mirrorings)]
            return torch.stack(restored).mean(0)

        classes = None if found.classes is None else averaged(found.classes)
        return ChangeLogits(averaged(found.change), classes)


def _mirrored(maps: Tensor, axes: tuple[int, ...]) -> Tensor:
    return maps.flip(axes) if axes else maps


def _lacking(side: int) -> int:
    stride = STRIDES[-1]
    return (side + stride - 1) // stride * stride - side


def load_detector(
    name: str | os.PathLike[str] = "buildings", views: int | None = None
) -> ChangeDetector:
    """A bundled detector, a folder or a hub id as an `nn.Module`: float32, on the CPU, in eval().

    `detector(images)` takes RGB pairs of (batch, 2 dates, 3, height, width), from 0 to 255. Its
    result has logits at the same size: `change`, of (batch, 1, height, width), where above 0 is
    change; and `classes`, of (batch, 2 dates, channels, height, width), or `None`.

    Args:
        views: How many mirrored views are averaged: 1, 2 or 4. By default as in `detect`.
    """
    config, network = load_network(find_detector(os.fspath(name)))
    return ChangeDetector(config, network, config.views if views is None else views).eval()
