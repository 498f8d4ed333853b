"""The generator's training crops, and what a run records of them."""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from accelerate import Accelerator
from torch.utils.data import Dataset

from changen.common.errors import ChangenError, UnreadableScene, require
from changen.common.progress import counted
from changen.common.randomness import evenly_spaced, shuffled_index, stream
from changen.common.tiles import CONTOUR_CLASSES, Image, Mask, Tile, Window
from changen.generator.catalog import INDEX_NAME, find_model
from changen.imagery.scene import resized
from changen.imagery.shared_listing import open_shared_source
from changen.imagery.source import Source
from changen.imagery.tiling import TileReader
from changen.segmenters.cache import SegmentCache
from changen.segmenters.open_segmenter import open_segments
from changen.training.batches import Grouping
from changen.training.generator.held_out import split_source
from changen.training.generator.settings import POOL_TILE, CropSettings, TrainSettings
from changen.training.resuming import read_record

PLAIN_REDRAWS, POOL_TRIES = 3, 200
# A scene that is decoded once fills this many places in a batch, in every `LANES`th step, so
# that neighbouring steps show other scenes. The crops of stored runs depend on both.
PLACES, LANES = 4, 4
CROPS_OF_LARGE_SCENES, LARGE_PIXELS, SURVEYED_SCENES = 32, 2_000_000, 64

Crop = tuple[Image, Mask]
Chosen = TypeVar("Chosen", bound=CropSettings)


class Crops(Dataset[Crop]):
    """An endless run of tiles, flipped and turned. Crop i depends on the seed and i alone.

    Args:
        redraw_plain: The share of one-class crops to draw again; they say little of the condition.
        zoom_out: A crop covers up to this many times its side, to hold more objects.
    """

    def __init__(self, tiles: TileReader, redraw_plain: float = 0, zoom_out: float = 1) -> None:
        self.tiles, self.redraw_plain, self.zoom_out = tiles, redraw_plain, zoom_out

    def __getitem__(self, index: int) -> Crop:
        tiles, generator = self.tiles, stream(self.tiles.seed, "crop", index)
        side = self._side(generator)
        tile = tiles.draw(tiles.scene_number(index), generator, side)
        for _ in range(PLAIN_REDRAWS):
            if not self._redraws(tile, generator):
                break
            tile = tiles.draw(int(generator.integers(len(tiles.source.scenes))), generator, side)
        return self._turned(tile, generator)

    def close(self) -> None:
        """Forgets open scenes, which must not cross into a worker process."""
        self.tiles.close()

    def _side(self, generator: np.random.Generator) -> int:
        # A quarter of the crops stay at the source's own scale, which synthesis works at.
        return round(self.tiles.size * self.zoom_out ** max(0, generator.uniform(-1 / 3, 1)))

    def _redraws(self, tile: Tile, generator: np.random.Generator) -> bool:
        return tile.mask.min() == tile.mask.max() and generator.random() < self.redraw_plain

    def _turned(self, tile: Tile, generator: np.random.Generator) -> Crop:
        tile = resized(tile, self.tiles.size)
        image, mask = tile.image, tile.mask
        assert image is not None
        turns, direction = int(generator.integers(4)), int(generator.choice([1, -1]))
        return np.rot90(image[::direction], turns).copy(), np.rot90(mask[::direction], turns).copy()


class GroupedCrops(Crops):
    """Cuts many crops from each scene that it decodes, and holds them until their steps come.

    Only crops are held, not scenes. A run that resumes cuts the same groups again.
    """

    def __init__(
        self, tiles: TileReader, redraw_plain: float, zoom_out: float, each: int, batch_size: int
    ) -> None:
        super().__init__(tiles, redraw_plain, zoom_out)
        self._batch_size = batch_size
        self._places = max(n for n in range(1, PLACES + 1) if batch_size % n == 0 and n <= each)
        self._visits = -(-each // self._places)
        self._held: OrderedDict[int, list[Crop]] = OrderedDict()
        self.grouping = Grouping(self._group_of, LANES * self._visits * batch_size)

    def __getitem__(self, index: int) -> Crop:
        group, member = self._locate(index)
        if group not in self._held:
            while len(self._held) >= LANES * self._batch_size // self._places:
                self._held.popitem(last=False)
            self._held[group] = self._cut(group)
        is_last = member == self._places * self._visits - 1
        return (self._held.pop(group) if is_last else self._held[group])[member]

    def _group_of(self, index: int) -> int:
        return self._locate(index)[0]

    def _locate(self, index: int) -> tuple[int, int]:
        """A crop's group, and its place in that."""
        step, slot = divmod(index, self._batch_size)
        (round_number, lane), (column, place) = divmod(step, LANES), divmod(slot, self._places)
        span, visit = divmod(round_number, self._visits)
        columns = self._batch_size // self._places
        return (span * LANES + lane) * columns + column, place * self._visits + visit

    def _cut(self, group: int) -> list[Crop]:
        """A block costs a segmenter's pass, so a place's crops all come from one or a few."""
        tiles, generator = self.tiles, stream(self.tiles.seed, "group", group)
        crops: list[Crop] = []
        number = tiles.scene_number(group)
        while len(crops) < self._places * self._visits:
            if len(crops) % self._visits == 0:
                block = generator.random()
            side = self._side(generator)
            tile = tiles.draw(number, generator, side, block=block)
            for _ in range(PLAIN_REDRAWS):
                if not self._redraws(tile, generator):
                    break
                tile = tiles.draw(number, generator, side, block=block)
            crops.append(self._turned(tile, generator))
            if tile.source != tiles.source.scenes[number].image:  # it is unreadable
                number = int(generator.integers(len(tiles.source.scenes)))
        return crops


class PooledCrops(GroupedCrops):
    """Keeps to the first `count` tiles of `pool`, so that no other block has to be segmented.

    Of those it takes only the tiles whose scenes `tiles` has too, as others may be held out.
    """

    def __init__(
        self, tiles: TileReader, pool: TileReader, count: int, each: int, batch_size: int
    ) -> None:
        super().__init__(tiles, 0, 1, each, batch_size)
        self._pool, self._count = pool, count
        self._allowed = {scene.image for scene in tiles.source.scenes}

    def _cut(self, group: int) -> list[Crop]:
        seed, side = self.tiles.seed, self.tiles.size
        generator, crops = stream(seed, "pooled", group), []
        for place in range(group * self._places, (group + 1) * self._places):
            tile = self._allowed_tile(shuffled_index(seed, place, self._count), generator)
            assert tile.image is not None
            rows, columns = (np.flatnonzero(~tile.no_data.all(axis)) for axis in (1, 0))
            for _ in range(self._visits):
                y, x = (_start(usable, side, generator) for usable in (rows, columns))
                part = Window(x, y, side, side).slices
                crop = replace(tile, image=tile.image[part], mask=tile.mask[part])
                crops.append(self._turned(crop, generator))
        return crops

    def close(self) -> None:
        self._pool.close()

    def _allowed_tile(self, index: int, generator: np.random.Generator) -> Tile:
        pool = self._pool
        for _ in range(POOL_TRIES):
            if pool.source.scenes[pool.scene_number(index)].image in self._allowed:
                [tile] = pool.tiles([index])
                if tile.source in self._allowed:  # another scene stands in for an unreadable one
                    return tile
            index = int(generator.integers(self._count))
        raise ChangenError("The tiles of --tile-pool are held out. Raise it, or lower --hold-out.")


def _start(usable: np.ndarray, side: int, generator: np.random.Generator) -> int:
    """Of a crop that keeps to the usable rows or columns, as far as they reach."""
    last = max(0, int(usable[-1]) + 1 - side)
    return int(generator.integers(min(int(usable[0]), last), last + 1))


def usual_crops_per_scene(source: Source) -> int:
    """Many, if the scenes are large and have to be decoded whole."""
    pixels = []
    for scene in evenly_spaced(source.scenes, SURVEYED_SCENES):
        with suppress(UnreadableScene):
            raster = source.open_image(scene)
            pixels.append(0 if raster.windowed else raster.width * raster.height)
    return CROPS_OF_LARGE_SCENES if pixels and np.mean(pixels) > LARGE_PIXELS else 1


@dataclass(frozen=True)
class SourceCrops(Generic[Chosen]):
    settings: Chosen  # with `crops_per_scene` settled
    examples: Crops
    segments: SegmentCache | None
    record: dict[str, Any]
    held_out: Source | None

    def describe(self) -> str:
        source = self.examples.tiles.source
        condition = (
            source.legend.describe()
            if source.legend
            else f"contours by {self.record['contours']['name']}"
        )
        return f"{counted(len(source.scenes), 'scene')} ({condition})"


def open_crops(
    settings: Chosen, accelerator: Accelerator, start: str | Path | None
) -> SourceCrops[Chosen]:
    """`start` is the model that the run starts from, whose segmenter it inherits."""
    out = settings.out
    begun = read_record(out)
    settings = settings.resuming(begun.get("contours"), begun)
    source = open_shared_source(
        settings, accelerator.num_processes, begun.get("source_fingerprint")
    )
    credits = find_model(start).credits() if start and not begun else begun.get("credits", [])
    segments = None
    if source.legend is None:
        # A run that has begun holds its own copy of the model that it started from.
        start = out if (out / INDEX_NAME).is_file() else start
        inherited = find_model(start).segmenter if start else None
        device, contours = str(accelerator.device), begun.get("contours")
        segments = open_segments(settings, inherited, device, contours, settings.precision)
    learned, held_out = source, None
    if isinstance(settings, TrainSettings):
        wanted = begun.get("hold_out") if settings.hold_out is None else settings.hold_out
        learned, held_out, places = split_source(source, wanted)
        settings = settings.replace(hold_out=places)

    def reader(of: Source, size: int) -> TileReader:
        cache_bytes = settings.cache_mb * 2**20
        return TileReader(of, size, settings.seed, settings.rescale, segments, cache_bytes)

    if settings.crops_per_scene is None:
        each = begun.get("crops_per_scene") or usual_crops_per_scene(source)
        settings = settings.replace(crops_per_scene=each)
    record = {
        "source_fingerprint": source.fingerprint(),
        "class_names": source.legend.names if source.legend else CONTOUR_CLASSES,
        "source_contents": source.content_fingerprint(),
        "contours": segments.segmenter.record if segments else None,
        "credits": credits,
    }
    examples = _crops(reader(learned, settings.size), reader(source, POOL_TILE), settings)
    return SourceCrops(settings, examples, segments, record, held_out)


def _crops(tiles: TileReader, pool: TileReader, settings: CropSettings) -> Crops:
    zoom_out = 1 if tiles.outliner else settings.zoom_out  # contours are traced at one scale
    each = settings.crops_per_scene or 1
    if settings.tile_pool:
        require(
            tiles.outliner is not None,
            "--tile-pool saves segmenting, and this source has labels. Leave it out.",
        )
        return PooledCrops(tiles, pool, settings.tile_pool, each, settings.batch_size)
    if each == 1:
        return Crops(tiles, settings.redraw_plain, zoom_out)
    return GroupedCrops(tiles, settings.redraw_plain, zoom_out, each, settings.batch_size)
