"""What a student is asked to paint: crops with an event, as `synth` will give it."""

from typing import Any

import numpy as np
from torch.utils.data import Dataset

from changen.common.randomness import stream
from changen.common.regions import random_patches
from changen.common.tiles import Image, Mask, Region
from changen.events.simulator import EventSimulator
from changen.generator.catalog import ModelEntry
from changen.imagery.drawn_masks import DrawnMasks

PATCHED_SHARE, USUAL_RATIO_SHARE = 0.25, 0.5


class Layouts(Dataset[tuple[Image, Mask]]):
    """Drawn masks, with blank images that the teacher paints over."""

    def __init__(self, size: int, seed: int) -> None:
        self.masks = DrawnMasks(size, seed)

    def __getitem__(self, index: int) -> tuple[Image, Mask]:
        mask = self.masks.tile(index).mask
        return np.zeros((*mask.shape, 3), np.uint8), mask


class Events(Dataset[tuple[Image, Mask, Mask, Region, np.float32]]):
    """An image, both dates' masks, what is to be painted anew, and a guidance ratio."""

    def __init__(self, crops: Dataset[Any], model: ModelEntry, seed: int) -> None:
        self.crops, self.seed, self.defaults = crops, seed, model.defaults
        self.simulate = None if model.segmenter else EventSimulator(model.classes)

    def __getitem__(self, index: int) -> tuple[Image, Mask, Mask, Region, np.float32]:
        (image, mask), generator = self.crops[index], stream(self.seed, "distilled", index)
        after = self.simulate(mask, generator).mask if self.simulate else mask
        change = after != mask
        if not change.any() or generator.random() < PATCHED_SHARE:
            change |= random_patches(mask.shape, generator, least=0.5)
        ratio = generator.uniform(0, 1.2)  # so that a ratio of 1 has its share
        if generator.random() < USUAL_RATIO_SHARE:
            spread = self.defaults.get("guidance_spread", 0)
            ratio = self.defaults["guidance_ratio"] + generator.uniform(-spread, spread)
        return image, mask, after, change, np.float32(np.clip(ratio, 0, 1))
