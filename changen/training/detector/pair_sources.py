"""A detector's training pairs, from shards, real pairs, or labelled single dates."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

import numpy as np

from changen.common.class_names import DAMAGE_CLASSES
from changen.common.errors import ChangenError, require
from changen.common.randomness import shuffled_index, stream
from changen.common.tiles import IGNORE, Image, Mask, Window
from changen.events.step import pseudo_dates
from changen.imagery.datasets.paired.folders import holds_dates, holds_grades
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.second import LAND_COVERS
from changen.imagery.datasets.paired.splits import ALL, TRAIN, open_pairs
from changen.imagery.listing import list_files
from changen.imagery.rasters.georeferencing import pixel_metres
from changen.imagery.scene import OpenScenes
from changen.imagery.settings import SourceSettings
from changen.imagery.shared_listing import open_shared_source
from changen.imagery.source import (
    Metres,
    Scene,
    SkipList,
    Source,
    rounded,
    source_range,
    stated_range,
)
from changen.imagery.tiling import SCENE_TRIES, TileReader
from changen.shards.manifest import MANIFEST_NAME
from changen.shards.reading.lookup import ShuffledSamples
from changen.training.detector.reviews import ReviewPairs, reviews_in
from changen.training.detector.settings import DetectorSettings
from changen.training.resuming import read_record

log = logging.getLogger(__name__)

USUAL_SIZE = 256
FOCUS_TRIES = 32
SURVEYED_SAMPLES = 64

# Images of (2, height, width, 3); and labels of (3, height, width): change, then each date's.
Example = tuple[Image, Mask]


class Pairs(Protocol):
    kind: str  # binary, semantic or contour
    classes: tuple[str, ...]  # empty if the dates' masks teach nothing
    count: int
    size: int
    fingerprint: str
    content_fingerprint: str

    def draw(self, index: int, side: int, generator: np.random.Generator) -> Example:
        """Pair `index` of an endless shuffle; of a large one, a window of `side`."""

    def pixel_sizes(self, stated: Metres | None) -> Metres | None:
        """The finest and coarsest. `stated` is the user's word, for images that do not say."""

    def close(self) -> None: ...


class ShardPairs:
    def __init__(self, settings: DetectorSettings) -> None:
        require(settings.split is None, f"{settings.data} holds shards, which have no --split.")
        self._samples = ShuffledSamples(settings.data, settings.seed, settings.leave_out)
        manifest = self._samples.manifest
        contours = manifest["condition"] == "contours"
        self.classes = () if contours else tuple(manifest["classes"])
        self.kind = "contour" if contours else "semantic" if len(self.classes) > 2 else "binary"
        self.count, self.size = self._samples.count, manifest["settings"]["size"]
        self.fingerprint = self.content_fingerprint = self._samples.fingerprint
        self.has_days = bool(manifest["settings"].get("another_day"))
        if not manifest["complete"]:
            log.warning(
                "%s is unfinished. Its %d whole samples are used.", settings.data, self.count
            )

    def draw(self, index: int, side: int, generator: np.random.Generator) -> Example:
        """A window larger than a sample is filled with four."""
        if side <= self.size:
            return self._pair(index, generator)
        images, labels = zip(*(self._pair(4 * index + n, generator) for n in range(4)), strict=True)
        return _mosaic(images), _mosaic(labels)

    def _pair(self, position: int, generator: np.random.Generator) -> Example:
        sample = self._samples[position]
        first = int(generator.integers(len(sample.changes)))
        dates = slice(first, first + 2)
        return np.stack(sample.images[dates]), np.stack(
            [sample.changes[first], *sample.masks[dates]]
        )

    def pixel_sizes(self, stated: Metres | None) -> Metres | None:
        settings, source = (self._samples.manifest[key] for key in ("settings", "source"))
        if gsd := settings.get("gsd"):
            return rounded(gsd, gsd * settings["zoom_out"])
        if not (own := source.get("pixel_sizes") or stated):
            return None
        # A window is in the source's own pixels. One that is too small was padded, not enlarged.
        windows = [self._samples[n].facts["window"] for n in range(SURVEYED_SAMPLES)]
        covers = [max(max(one[2:]) / self.size, 1 / settings.get("rescale", 1)) for one in windows]
        return rounded(own[0] * min(covers), own[1] * max(covers))

    def close(self) -> None:
        """Nothing is held open."""


def _mosaic(four: Sequence[Image]) -> Image:
    return np.concatenate([np.concatenate(row, axis=2) for row in (four[:2], four[2:])], axis=1)


class RealPairs:
    def __init__(self, settings: DetectorSettings) -> None:
        data = open_pairs(settings.data, settings.split, (TRAIN,), settings.bands)
        if data.leaked and data.split == TRAIN:
            log.warning("Left out, as they are in val or test too: %d pairs.", len(data.leaked))
            data = replace(data, pairs=[pair for pair in data.pairs if pair not in data.leaked])
            require(bool(data.pairs), f"No pair is left. To use them all, add --split {ALL}.")
        self.kind, self.classes = ("semantic", LAND_COVERS) if data.semantic else ("binary", ())
        if data.graded:
            self.kind, self.classes = "damage", DAMAGE_CLASSES
        self.count, self.fingerprint = len(data.pairs), data.as_source().fingerprint()
        self.content_fingerprint = data.content_fingerprint()
        self._data, self._seed, self._focus = data, settings.seed, settings.change_focus
        self._open = OpenScenes(self._open_pair, settings.cache_mb * 2**20)
        scenes = [Scene(pair.before) for pair in data.pairs]
        self._skips = SkipList(Source("pairs", data.root, scenes))
        self.size = min(self.draw(0, USUAL_SIZE, stream(0, "size"))[1].shape[1:])

    def draw(self, index: int, side: int, generator: np.random.Generator) -> Example:
        number = shuffled_index(self._seed, index, self.count)
        tries = FOCUS_TRIES if self._focus and generator.random() < self._focus else 1
        for _ in range(SCENE_TRIES):
            with self._skips.guard(number):
                return _cut(self._open[number], side, tries, generator)
            number = int(generator.integers(self.count))
        raise self._skips.verdict()

    def pixel_sizes(self, stated: Metres | None) -> Metres | None:
        return stated_range(self.count, lambda n: pixel_metres(*self._open[n].dates.grid)) or stated

    def close(self) -> None:
        self._open.clear()

    def _open_pair(self, number: int) -> OpenPair:
        return OpenPair(self._data.root, self._data.pairs[number], self._data.bands)


def _cut(pair: OpenPair, side: int, tries: int, generator: np.random.Generator) -> Example:
    """The first of `tries` random windows that holds change, or else the last."""
    whole = np.array([pair.dates.width, pair.dates.height])
    sides = np.minimum(whole, side)
    for _ in range(tries):
        window = Window(*generator.integers(whole - sides + 1).tolist(), *sides.tolist())
        truth = pair.truth(window)
        if (truth.change == 1).any() or (sides == whole).all():
            break
    before, after, no_data = pair.dates.read(window)
    labels = np.full((3, *no_data.shape), IGNORE, np.uint8)
    labels[0] = truth.change
    if truth.classes is not None:  # only changed pixels have a class
        labels[1:] = np.where(np.isin(truth.classes, (0, IGNORE)), IGNORE, truth.classes - 1)
    if truth.grades is not None:
        labels[1:] = truth.grades
    labels[:, no_data] = IGNORE
    return np.stack([before, after]), labels


class PseudoPairSource:
    """Pseudo-pairs from labelled single dates, drawn anew for each example."""

    def __init__(self, source: Source, settings: DetectorSettings) -> None:
        assert source.legend is not None
        require(
            settings.split is None, f"{settings.data} holds single dates, which have no --split."
        )
        self.classes, self.kind = source.legend.names, "pseudo-changes"
        self.count, self.fingerprint = len(source.scenes), source.fingerprint()
        self.content_fingerprint, self.size = source.content_fingerprint(), USUAL_SIZE
        self._tiles = TileReader(
            source, self.size, settings.seed, cache_bytes=settings.cache_mb * 2**20
        )

    def draw(self, index: int, side: int, generator: np.random.Generator) -> Example:
        numbers = self._tiles.scene_number(index), int(generator.integers(self.count))
        tiles = [self._tiles.draw(number, generator, side) for number in numbers]
        images, _, [change] = pseudo_dates(tiles)
        return np.stack(images), np.stack([change, *(tile.mask for tile in tiles)])

    def pixel_sizes(self, stated: Metres | None) -> Metres | None:
        return source_range(self._tiles.source) or stated

    def close(self) -> None:
        self._tiles.close()


def open_training_pairs(settings: DetectorSettings) -> Pairs:
    folder = settings.data
    is_shards = (folder / MANIFEST_NAME).is_file() and not any(folder.glob("*/*.*"))
    if is_shards or any(folder.glob("*.tar")):
        return ShardPairs(settings)
    if reviews := reviews_in(folder):
        return ReviewPairs(reviews, settings)
    require(settings.leave_out is None, f"--leave-out is for shards, and {folder} holds none.")
    if folder.is_dir() and not holds_dates(listing := list_files(folder)):
        # Failing that, the error to show is the one that describes a folder of pairs.
        with suppress(ChangenError):
            source = open_shared_source(
                SourceSettings(
                    source=str(folder.absolute()), bands=settings.bands, split=settings.split
                ),
                processes=1,
                begun_with=read_record(settings.out).get("data_fingerprint"),
            )
            if source.labelled and (
                not holds_grades(listing) or _is_for_buildings(settings, source)
            ):
                return PseudoPairSource(source, settings)
    return RealPairs(settings)


def _is_for_buildings(settings: DetectorSettings, earlier: Source) -> bool:
    """Whether a run takes xView2's earlier date alone: it asks for that, or was begun so."""
    if not (record := read_record(settings.out)):
        return settings.recipe == "buildings"
    return record.get("data_fingerprint") == earlier.fingerprint()
