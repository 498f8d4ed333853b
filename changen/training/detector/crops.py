"""A detector's training examples: augmented crops of pairs."""

import numpy as np
from torch.utils.data import Dataset

from changen.common.randomness import stream
from changen.common.tiles import Image, Mask
from changen.events.roles import object_classes
from changen.training.detector.augment import jitter, shade, warp
from changen.training.detector.pair_sources import Example, Pairs, RealPairs
from changen.training.detector.settings import DetectorSettings

CLOSEST = 0.877  # enlarging a crop any further only blurs it


class PairCrops(Dataset[Example]):
    """An endless run of augmented crops. Crop i is a function of the seed and i."""

    def __init__(self, pairs: Pairs, size: int, settings: DetectorSettings) -> None:
        self.pairs, self.size, self.settings = pairs, size, settings
        # Real pairs have classes on changed pixels alone, so shade would give the change away.
        labelled = pairs.classes and not isinstance(pairs, RealPairs)
        self._shaded = object_classes(pairs.classes) if labelled and settings.object_shade else []

    def __getitem__(self, index: int) -> Example:
        settings, generator = self.settings, stream(self.settings.seed, "pair", index)
        closest = max(CLOSEST, settings.zoom**-0.5)
        cover = closest * (settings.zoom / closest) ** generator.random()
        images, labels = self.pairs.draw(index, int(np.ceil(self.size * cover)), generator)
        if self._shaded:
            dates = zip(images, labels[1:], strict=True)
            images = np.stack([self._maybe_shaded(*date, generator) for date in dates])
        images, labels = warp(images, labels, self.size, cover, settings.misregistration, generator)
        if settings.colour_jitter:
            images = np.stack([jitter(date, settings.colour_jitter, generator) for date in images])
        if generator.integers(2):  # only ChangeStar is symmetric by design
            images, labels = images[::-1].copy(), labels[[0, 2, 1]]
        return images, labels

    def _maybe_shaded(self, image: Image, mask: Mask, generator: np.random.Generator) -> Image:
        if generator.random() >= (self.settings.object_shade or 0):
            return image
        return shade(image, np.isin(mask, self._shaded), generator)
