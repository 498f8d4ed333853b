"""ChangeStar 1xd: one FarSeg encoder for both dates, a change head and a semantic head."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from einops import rearrange
from timm.layers import LayerNorm2d
from torch import Tensor, nn

from changen.detectors.backbone import STRIDES, Backbone

CHANGE_PRIOR = 0.1  # where the change head starts, so that early steps are not spent on its bias


class Logits(NamedTuple):
    change: Tensor  # (batch, 1, height, width)
    classes: Tensor | None  # (batch, 2 dates, channels, height, width)


class ChangeStar(nn.Module):
    """Takes 8-bit pairs, (batch, 2, height, width, 3). Swapping the dates leaves `change` as is."""

    def __init__(self, backbone: Backbone, width: int, class_channels: int) -> None:
        super().__init__()
        self.backbone = backbone
        self.laterals = nn.ModuleList(
            nn.Conv2d(channels, width, 1, bias=False) for channels in backbone.widths
        )
        self.smoothers = nn.ModuleList(
            nn.Conv2d(width, width, 3, padding=1, bias=False) for _ in STRIDES
        )
        self.relations = nn.ModuleList(Relation(backbone.widths[-1], width) for _ in STRIDES)
        self.decoders = nn.ModuleList(_decoder(width, level) for level in range(len(STRIDES)))
        self.mixer = _block(2 * width, width, 3)
        self.change_head = nn.Conv2d(width, 1, 1)
        self.class_head = nn.Conv2d(width, class_channels, 1) if class_channels else None
        assert self.change_head.bias is not None
        nn.init.constant_(self.change_head.bias, math.log(CHANGE_PRIOR / (1 - CHANGE_PRIOR)))

    def forward(self, pairs: Tensor) -> Logits:
        height, width = pairs.shape[2:4]
        pixels = rearrange(pairs, "b t h w c -> (t b) c h w") / 255
        if height % STRIDES[-1] or width % STRIDES[-1]:
            pixels = F.pad(pixels, (0, -width % STRIDES[-1], 0, -height % STRIDES[-1]), "replicate")
        features = self.encode(pixels.contiguous(memory_format=torch.channels_last))
        swapped = features.roll(len(pairs), dims=0)
        forward, backward = self.mixer(torch.cat([features, swapped], dim=1)).chunk(2)

        def full_size(logits: Tensor) -> Tensor:
            return _upsample(logits.float(), STRIDES[0])[..., :height, :width]

        change = full_size(self.change_head(forward + backward))
        if self.class_head is None:
            return Logits(change, None)
        classes = full_size(self.class_head(features))
        return Logits(change, rearrange(classes, "(t b) c h w -> b t c h w", t=2))

    def encode(self, pixels: Tensor) -> Tensor:
        maps = self.backbone(pixels)
        scene = maps[-1].mean(dim=(2, 3), keepdim=True)
        top_down, decoded = None, []
        for level in reversed(range(len(maps))):
            lateral = self.laterals[level](maps[level])
            if top_down is not None:
                lateral = lateral + F.interpolate(top_down, scale_factor=2, mode="nearest")
            top_down = lateral
            related = self.relations[level](scene, self.smoothers[level](lateral))
            decoded.append(self.decoders[level](related))
        return sum(decoded[1:], decoded[0]) / len(decoded)


class Relation(nn.Module):
    """FarSeg's foreground-scene relation: each pixel is gated by its likeness to the scene."""

    def __init__(self, scene_channels: int, width: int) -> None:
        super().__init__()
        self.query = nn.Sequential(_block(scene_channels, width, 1), _block(width, width, 1))
        self.key, self.value = _block(width, width, 1), _block(width, width, 1)
        self.project = nn.Sequential(_block(2 * width, width, 1), nn.Dropout2d(0.1))

    def forward(self, scene: Tensor, features: Tensor) -> Tensor:
        gate = (self.query(scene) * self.key(features)).sum(dim=1, keepdim=True).sigmoid()
        return self.project(torch.cat([gate * self.value(features), features], dim=1))


def _block(channels: int, width: int, kernel: int) -> nn.Module:
    convolution = nn.Conv2d(channels, width, kernel, padding=kernel // 2, bias=False)
    return nn.Sequential(convolution, LayerNorm2d(width), nn.GELU())


def _decoder(width: int, doublings: int) -> nn.Module:
    if not doublings:
        return _block(width, width, 3)
    stages = [(_block(width, width, 3), nn.UpsamplingBilinear2d(None, 2)) for _ in range(doublings)]
    return nn.Sequential(*(layer for stage in stages for layer in stage))


def _upsample(maps: Tensor, factor: int) -> Tensor:
    return F.interpolate(maps, scale_factor=factor, mode="bilinear", align_corners=True)
