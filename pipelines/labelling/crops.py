"""Crops in many lights and at many scales, as the frozen backbone sees them.

The backbone takes nearly all of the time, so its maps are made once and kept in files. Labels are
cut anew, so the same crops serve the publishers' labels and then the models'.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import torch
from safetensors.torch import load_file, save
from torch import Tensor

from changen.common.devices import computing_in
from changen.common.files.storage import write_bytes
from changen.common.randomness import derived_seed
from changen.common.tiles import Image, Mask
from changen.detectors.networks.network import ChangeNetwork
from changen.detectors.networks.trained import TrainedDetector, find_detector
from changen.detectors.networks.unet import UNet
from labelling.scenes import BUILDINGS, DUBAI, NAIP, TILES, Scene

SIDE, LABEL_STRIDE, CHUNK = 224, 4, 50
# How far a crop is enlarged, which brings each set to pixels of about 0.25 to 1.2 m.
ZOOMS = {TILES: (0.35, 1.3), BUILDINGS: (0.45, 1.3), DUBAI: (0.7, 2.0), NAIP: (0.875, 2.2)}


class Crop(NamedTuple):
    maps: list[Tensor]  # (channels, height, width) each
    allowed: Tensor  # at the stride of the finest map
    scene: str


class Eyes:
    """The backbone that `landcover` shares with `any`, and the detector that knows roofs."""

    def __init__(self) -> None:
        self.detector = TrainedDetector(find_detector("any"))
        self.device = self.detector.device
        self._roofer = TrainedDetector(find_detector("buildings")).network

    def maps(self, image: Image) -> list[Tensor]:
        return self._seen_by(self.detector.network, image)

    def roofs(self, image: Image) -> Tensor:
        """The logits of one date, without the decoder's comparison of two."""
        unet = self._roofer
        assert isinstance(unet, UNet)
        assert unet.class_head is not None
        maps = self._seen_by(unet, image)
        middle = unet.middle(unet.coarse(unet.context(maps[3]), maps[2]), maps[1])
        return unet.class_head(unet.fine(middle, maps[0]))

    @torch.no_grad()
    def _seen_by(self, network: ChangeNetwork, image: Image) -> list[Tensor]:
        pixels = torch.from_numpy(image[None].copy()).to(self.device).permute(0, 3, 1, 2) / 255
        with computing_in(self.detector.precision, self.device):
            return network.backbone(pixels)


def crops_of(scenes: Sequence[Scene], count: int, eyes: Eyes, folder: Path) -> list[Crop]:
    """Of one set. A larger count begins with the same crops."""
    part, crops = scenes[0].part, []
    order = np.random.default_rng(0).permutation(len(scenes))
    folder.mkdir(parents=True, exist_ok=True)
    for start in range(0, count, CHUNK):
        numbers = range(start, start + CHUNK)
        chosen = [scenes[order[number % len(scenes)]] for number in numbers]
        seeds = [derived_seed(0, part, number) for number in numbers]
        path = folder / f"{part}-{start:05d}.safetensors"
        if not path.exists():
            images = (
                relit(cut(scene.image, part, seed), seed)
                for scene, seed in zip(chosen, seeds, strict=True)
            )
            levels = zip(*(eyes.maps(image)[:3] for image in images), strict=True)
            stored = [torch.cat(one).permute(0, 2, 3, 1).bfloat16().contiguous() for one in levels]
            write_bytes(path, save({str(level): one for level, one in enumerate(stored)}))
        maps = [one.permute(0, 3, 1, 2) for _, one in sorted(load_file(path).items())]
        for at, (scene, seed) in enumerate(zip(chosen, seeds, strict=True)):
            allowed = torch.from_numpy(cut(scene.allowed, part, seed))
            crops.append(Crop([level[at] for level in maps], allowed, scene.name))
    return crops


def cut(layer: Image | Mask, part: str, seed: int) -> Image | Mask:
    """An image and its labels are cut and turned alike by one seed."""
    generator, (height, width) = np.random.default_rng(seed), layer.shape[:2]
    side = min(height, width, round(SIDE / np.exp(generator.uniform(*np.log(ZOOMS[part])))))
    top, left = (generator.integers(length - side + 1) for length in (height, width))
    layer = layer[top : top + side, left : left + side]
    if layer.ndim == 2:
        size, smoothing = SIDE // LABEL_STRIDE, cv2.INTER_NEAREST_EXACT
    else:
        size, smoothing = SIDE, cv2.INTER_AREA if side > SIDE else cv2.INTER_CUBIC
    resized = cv2.resize(layer, (size, size), interpolation=smoothing)
    turned = np.rot90(resized, int(generator.integers(4)))
    return np.array(turned[::-1] if generator.integers(2) else turned, np.uint8, order="C")


def relit(image: Image, seed: int) -> Image:
    """As another sensor might show it, on another day."""
    generator = np.random.default_rng([seed, 1])
    strength = generator.uniform(0.2, 1)

    def factor(spread: float, count: int | None = None) -> np.ndarray:
        return np.exp(strength * generator.normal(0, spread, count)).astype(np.float32)

    pixels = image.astype(np.float32) / 255
    softened = cv2.GaussianBlur(pixels, (0, 0), generator.uniform(0.6, 1.4))
    pixels += generator.choice([1, 0.5, 0, 0, -0.8]) * (softened - pixels)
    grey = pixels.mean(2, keepdims=True)
    pixels = grey + factor(0.45) * (pixels - grey)
    middle = pixels.mean()
    level = middle + strength * generator.uniform() * (0.45 - middle)  # many scenes are dim
    pixels = ((pixels - middle) * factor(0.35) + level).clip(0, 1) ** factor(0.25)
    pixels = pixels * factor(0.2) * factor(0.06, 3)
    pixels += generator.uniform(0, 0.015) * generator.standard_normal(grey.shape, np.float32)
    return np.asarray(255 * pixels.clip(0, 1) + 0.5, np.uint8)
