"""A detector's training examples: augmented crops of pairs."""

import numpy as np
from torch.utils.data import Dataset

from changen.common.class_names import family, is_graded
from changen.common.randomness import stream
from changen.common.tiles import Image, Mask
from changen.events.roles import is_land_cover, object_classes
from changen.training.detector.augment import (
    balance,
    jitter,
    offset,
    on_another_day,
    patched,
    shade,
    warp,
)
from changen.training.detector.estates import add_estate
from changen.training.detector.houses import add_yards, pitch_roofs
from changen.training.detector.pair_sources import Example, Pairs, RealPairs
from changen.training.detector.settings import DetectorSettings

CLOSEST = 0.877  # unless `zoom_in` asks for more


class PairCrops(Dataset[Example]):
    """An endless run of augmented crops. Crop i is a function of the seed and i."""

    def __init__(self, pairs: Pairs, size: int, settings: DetectorSettings) -> None:
        self.pairs, self.size, self.settings = pairs, size, settings
        # Real pairs have classes on changed pixels alone, so shade would give the change away.
        labelled = pairs.classes and not isinstance(pairs, RealPairs)
        self._objects = object_classes(pairs.classes) if labelled else []
        self._may_draw = bool(self._objects) and not is_land_cover(pairs.classes)
        self._may_build = self._may_draw and len(pairs.classes) == 2
        families = enumerate(map(family, pairs.classes if labelled else ()))
        self._plants = [value for value, name in families if name == "vegetation"]

    def __getitem__(self, index: int) -> Example:
        settings, generator = self.settings, stream(self.settings.seed, "pair", index)
        closest = min(max(CLOSEST, settings.zoom**-0.5), 1 / settings.zoom_in)
        cover = closest * (settings.zoom / closest) ** generator.random()
        images, labels = self.pairs.draw(index, int(np.ceil(self.size * cover)), generator)
        for draw, share in ((add_yards, settings.yards), (pitch_roofs, settings.pitched_roofs)):
            if self._may_draw and share and generator.random() < share:
                images = draw(images, np.isin(labels[1:], self._objects), generator)
        if self._objects and settings.object_shade:
            dates = zip(images, labels[1:], strict=True)
            images = np.stack([self._maybe_shaded(*date, generator) for date in dates])
        graded, shift = is_graded(self.pairs.classes), settings.misregistration
        images, labels = warp(images, labels, self.size, cover, shift, generator, graded)
        if self._may_build and settings.estates and generator.random() < settings.estates:
            images, labels = add_estate(images, labels, generator)
        if settings.patches and generator.random() < settings.patches:
            other = self.pairs.draw(int(generator.integers(self.pairs.count)), self.size, generator)
            other = warp(*other, self.size, 1, 0, generator)
            images, labels = patched(images, labels, other[0][0], generator)
        if settings.offset:
            objects = np.isin(labels[1:], self._objects)
            images, labels = offset(images, labels, objects, settings.offset, generator)
        if settings.seasons:
            dates = zip(images, labels[1:], strict=True)
            images = np.stack([self._maybe_on_another_day(*date, generator) for date in dates])
        if settings.colour_jitter:
            images = np.stack([jitter(date, settings.colour_jitter, generator) for date in images])
        if self._objects and settings.object_balance:
            objects = np.isin(labels[1:], self._objects)
            labels = balance(labels, objects, settings.object_balance, generator)
        # Only ChangeStar is symmetric by design. Damage has one direction.
        if generator.integers(2) and not graded:
            images, labels = images[::-1].copy(), labels[[0, 2, 1]]
        return images, labels

    def _maybe_shaded(self, image: Image, mask: Mask, generator: np.random.Generator) -> Image:
        if generator.random() >= (self.settings.object_shade or 0):
            return image
        return shade(image, np.isin(mask, self._objects), generator)

    def _maybe_on_another_day(
        self, image: Image, mask: Mask, generator: np.random.Generator
    ) -> Image:
        if generator.random() >= self.settings.seasons:
            return image
        plants = np.isin(mask, self._plants) if self._plants else None
        return on_another_day(image, plants, generator)
