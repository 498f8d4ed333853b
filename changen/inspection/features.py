"""What frozen encoders see in each date of a sample."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from changen.common.devices import DTYPES, pick_device, pick_precision
from changen.common.errors import require
from changen.common.tiles import Image
from changen.detectors.encoders.dinov2 import PATCH
from changen.detectors.encoders.encoder import PRETRAINED, Encoder

CELL, COARSE_CELL = 4, 16  # in pixels: the finest map's, and the coarsest one's


class Seen(NamedTuple):
    """One image, in half precision and on the host, where a thousand of them fit."""

    maps: list[Tensor]  # (channels, rows, columns), at strides 4, 8 and 16
    vector: Tensor  # DINOv2's class token


class Eyes:
    """DINOv2 tells what things are, and the first layers of a ResNet where their edges lie."""

    def __init__(self, device: str, precision: str) -> None:
        self.device = pick_device(device)
        self.precision = pick_precision(precision, self.device)
        self._meaning = Encoder("dinov2-small", PRETRAINED).freeze().to(self.device)
        self._detail = Encoder("resnet18", PRETRAINED, levels=3).freeze().to(self.device)

    @torch.no_grad()
    def __call__(self, images: list[Image]) -> list[Seen]:
        pixels = torch.from_numpy(np.stack(images)).to(self.device).permute(0, 3, 1, 2) / 255
        grid = max(2, round(pixels.shape[-1] / COARSE_CELL))
        meaning = self._meaning
        with torch.autocast(self.device.type, DTYPES[self.precision], self.precision != "fp32"):
            fine = self._detail(_resized(pixels, grid * COARSE_CELL))[1:]
            normalised = (_resized(pixels, grid * PATCH) - meaning.mean) / meaning.deviation
            vectors, coarse = meaning.body.class_token_and_map(normalised)
        require(bool(vectors.isfinite().all()), "The encoder yields NaN. Try --precision fp32.")
        maps = [level.half().cpu() for level in (*fine, coarse)]
        return [
            Seen([level[number] for level in maps], vector)
            for number, vector in enumerate(vectors.float().cpu().clone())
        ]


def _resized(pixels: Tensor, side: int) -> Tensor:
    return pixels if pixels.shape[-1] == side else F.interpolate(pixels, side, mode="bicubic")
