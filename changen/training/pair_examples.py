"""A detector's training pairs, from shards or from a folder of real ones."""

import hashlib
import logging
from dataclasses import replace
from typing import Protocol

import numpy as np
from torch.utils.data import Dataset

from changen.errors import require
from changen.imagery.held import HeldOpen
from changen.imagery.pairs import OpenPair
from changen.imagery.second import LAND_COVERS
from changen.imagery.skips import SkipList
from changen.imagery.source import Scene, Source
from changen.imagery.splits import ALL, TRAIN, open_pairs
from changen.imagery.tiling import SCENE_TRIES
from changen.randomness import shuffled_index, stream
from changen.shards.lookup import ShuffledSamples
from changen.shards.manifest import MANIFEST_NAME
from changen.tiles import IGNORE, Image, Mask, Window
from changen.training.augment import jitter, warp
from changen.training.detector_recipe import DetectorSettings

log = logging.getLogger(__name__)

USUAL_SIZE = 256

# Images of (2, height, width, 3); and labels of (3, height, width): change, then each date's.
Example = tuple[Image, Mask]


class Pairs(Protocol):
    kind: str  # binary, semantic or contour
    classes: tuple[str, ...]  # empty if the dates' masks teach nothing
    count: int
    size: int
    fingerprint: str

    def draw(self, index: int, side: int, generator: np.random.Generator) -> Example:
        """Pair `index` of an endless shuffle; of a large one, a window of `side`."""

    def close(self) -> None: ...


class ShardPairs:
    def __init__(self, settings: DetectorSettings) -> None:
        require(settings.split is None, f"{settings.data} holds shards, which have no --split.")
        self._samples = ShuffledSamples(settings.data, settings.seed)
        manifest = self._samples.manifest
        contours = manifest["condition"] == "contours"
        self.classes = () if contours else tuple(manifest["classes"])
        self.kind = "contour" if contours else "semantic" if len(self.classes) > 2 else "binary"
        self.count, self.size = self._samples.count, manifest["settings"]["size"]
        digests = "".join(entry["sha256"] for entry in self._samples.entries)
        self.fingerprint = hashlib.sha256(digests.encode()).hexdigest()
        if not manifest["complete"]:
            log.warning(
                "%s is unfinished. Its %d whole samples are used.", settings.data, self.count
            )

    def draw(self, index: int, side: int, generator: np.random.Generator) -> Example:
        sample = self._samples[index]
        first = int(generator.integers(len(sample.changes)))
        dates = slice(first, first + 2)
        return np.stack(sample.images[dates]), np.stack(
            [sample.changes[first], *sample.masks[dates]]
        )

    def close(self) -> None:
        """Nothing is held open."""


class RealPairs:
    def __init__(self, settings: DetectorSettings) -> None:
        data = open_pairs(settings.data, settings.split, (TRAIN,))
        if data.leaked and data.split == TRAIN:
            log.warning("Left out, as they are in val or test too: %d pairs.", len(data.leaked))
            data = replace(data, pairs=[pair for pair in data.pairs if pair not in data.leaked])
            require(bool(data.pairs), f"No pair is left. To use them all, add --split {ALL}.")
        self.kind, self.classes = ("semantic", LAND_COVERS) if data.semantic else ("binary", ())
        self.count, self.fingerprint = len(data.pairs), data.as_source().fingerprint()
        self._data, self._seed = data, settings.seed
        self._open = HeldOpen(self._open_pair, settings.cache_mb * 2**20)
        scenes = [Scene(pair.before) for pair in data.pairs]
        self._skips = SkipList(Source("pairs", data.root, scenes))
        self.size = min(self.draw(0, USUAL_SIZE, stream(0, "size"))[1].shape[1:])

    def draw(self, index: int, side: int, generator: np.random.Generator) -> Example:
        number = shuffled_index(self._seed, index, self.count)
        for _ in range(SCENE_TRIES):
            with self._skips.guard(number):
                return _cut(self._open[number], side, generator)
            number = int(generator.integers(self.count))
        raise self._skips.verdict()

    def close(self) -> None:
        self._open.clear()

    def _open_pair(self, number: int) -> OpenPair:
        return OpenPair(self._data.root, self._data.pairs[number])


def _cut(pair: OpenPair, side: int, generator: np.random.Generator) -> Example:
    whole = np.array([pair.dates.width, pair.dates.height])
    sides = np.minimum(whole, side)
    window = Window(*generator.integers(whole - sides + 1).tolist(), *sides.tolist())
    (before, after, no_data), truth = pair.dates.read(window), pair.truth(window)
    labels = np.full((3, *no_data.shape), IGNORE, np.uint8)
    labels[0] = truth.change
    if truth.classes is not None:  # only changed pixels have a class
        labels[1:] = np.where(np.isin(truth.classes, (0, IGNORE)), IGNORE, truth.classes - 1)
    labels[:, no_data] = IGNORE
    return np.stack([before, after]), labels


def open_training_pairs(settings: DetectorSettings) -> Pairs:
    folder = settings.data
    is_shards = (folder / MANIFEST_NAME).is_file() and not any(folder.glob("*/*.*"))
    return ShardPairs(settings) if is_shards or any(folder.glob("*.tar")) else RealPairs(settings)


class PairCrops(Dataset[Example]):
    """An endless run of augmented crops. Crop i is a function of the seed and i."""

    def __init__(self, pairs: Pairs, size: int, settings: DetectorSettings) -> None:
        self.pairs, self.size, self.settings = pairs, size, settings

    def __getitem__(self, index: int) -> Example:
        settings, generator = self.settings, stream(self.settings.seed, "pair", index)
        cover = settings.zoom ** generator.uniform(-0.5, 1)
        images, labels = self.pairs.draw(index, int(np.ceil(self.size * cover)), generator)
        images, labels = warp(images, labels, self.size, cover, settings.misregistration, generator)
        if settings.colour_jitter:
            images = np.stack([jitter(date, settings.colour_jitter, generator) for date in images])
        return images, labels
