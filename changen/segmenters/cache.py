"""Segmentations on disk, one file a block, named by the block's pixels.

So an edited image is never given stale contours, and a moved data set keeps its cache.
"""

import hashlib
import json
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import PIL.Image

from changen.common.files.storage import atomic_path, default_cache_folder
from changen.common.processes.ranks import WorkShare
from changen.common.progress import progress
from changen.common.regions import contours_of
from changen.common.tiles import Image, Instances, Mask, Window
from changen.imagery.scene import OpenScene
from changen.imagery.source import SkipList, Source
from changen.imagery.tiling import TileReader, cover
from changen.segmenters.segmenter import Segmenter
from changen.segmenters.settings import SegmentSettings


@dataclass
class Block:
    path: Path  # in the cache
    image: Image
    instances: Instances | None = None


class SegmentCache:
    def __init__(self, segmenter: Segmenter, folder: Path | None = None) -> None:
        self.segmenter, self.block = segmenter, segmenter.block
        identity = hashlib.sha256(json.dumps(segmenter.record, sort_keys=True).encode()).hexdigest()
        name = f"{segmenter.record['name']}-{identity[:12]}"
        self.folder = (folder or default_cache_folder()) / "segments" / name
        self.made = self.found = 0  # blocks that were computed, and read from the cache
        self._last: WeakKeyDictionary[OpenScene, tuple[Window, Block]] = WeakKeyDictionary()

    @cached_property
    def batch_size(self) -> int:
        return self.segmenter.batch_size

    def request(self, scene: OpenScene, block: Window, pixels: Image | None = None) -> Block:
        if scene not in self._last or self._last[scene][0] != block:
            image = scene.read(block).image if pixels is None else pixels
            assert image is not None
            self._last[scene] = block, self._looked_up(image)
        return self._last[scene][1]

    def outlines(self, parts: Sequence[tuple[Block, Window]]) -> list[tuple[Mask, Instances]]:
        wholes = self.instances([block for block, _ in parts])
        cut = (whole[part.slices].copy() for whole, (_, part) in zip(wholes, parts, strict=True))
        return [(contours_of(instances), instances) for instances in cut]

    def instances(self, blocks: Sequence[Block]) -> list[Instances]:
        """Those that the cache lacks are segmented together, and stored."""
        lacking = {one.path: one.image for one in blocks if one.instances is None}
        found = self.segmenter.many(list(lacking.values())) if lacking else []
        made = dict(zip(lacking, found, strict=True))
        for path, instances in made.items():
            self._store(instances, path)
        for block in blocks:
            block.instances = made.get(block.path, block.instances)
        return [block.instances for block in blocks if block.instances is not None]

    def fill(self, scene: OpenScene) -> None:
        blocks = (self.request(scene, block) for block in cover(scene, self.block))
        while batch := list(islice(blocks, self.batch_size)):
            self.instances(batch)

    def _looked_up(self, image: Image) -> Block:
        key = hashlib.sha256(repr(image.shape).encode() + image.tobytes()).hexdigest()
        block = Block(self.folder / key[:2] / f"{key[2:32]}.png", image)
        # A damaged entry is as good as none.
        with suppress(OSError, SyntaxError), PIL.Image.open(block.path, formats=["PNG"]) as stored:
            block.instances = np.asarray(stored, np.uint16)
            self.found += 1
        return block

    def _store(self, instances: Instances, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as partial:
            PIL.Image.fromarray(instances).save(partial, "PNG")
        self.made += 1

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _last=WeakKeyDictionary())


class TrialCache(SegmentCache):
    """For a dry run: it times the blocks that a cache lacks, and stores none."""

    def __init__(self, cache: SegmentCache) -> None:
        super().__init__(cache.segmenter)
        self.folder = cache.folder
        self.seconds: dict[Path, float] = {}  # the first includes loading the weights
        self.spent = 0.0
        self.blocks_in_scene: list[int] = []
        self._kept: dict[Path, Instances] = {}

    def request(self, scene: OpenScene, block: Window, pixels: Image | None = None) -> Block:
        self.blocks_in_scene.append(len(cover(scene, max(block[2:]))))
        found = super().request(scene, block, pixels)
        found.instances = self._kept.get(found.path, found.instances)
        return found

    def instances(self, blocks: Sequence[Block]) -> list[Instances]:
        lacking, start = {one.path for one in blocks if one.instances is None}, time.perf_counter()
        found = super().instances(blocks)
        elapsed = time.perf_counter() - start
        self.seconds |= {path: elapsed / len(lacking) for path in lacking}
        self.spent += elapsed
        return found

    def _store(self, instances: Instances, path: Path) -> None:
        self._kept[path] = instances


def fill_cache(
    cache: SegmentCache, source: Source, settings: SegmentSettings, share: WorkShare
) -> dict[str, str]:
    """Returns the files that were skipped, with the causes."""
    if settings.n is None:
        return fill_scenes(cache.fill, source, settings, share)
    return _fill_for_tiles(cache, source, settings, share.of(len(source.scenes)))


def fill_scenes(
    fill: Callable[[OpenScene], None], source: Source, settings: SegmentSettings, share: WorkShare
) -> dict[str, str]:
    numbers, skips = share.of(len(source.scenes)), SkipList(source)
    with progress("image", len(numbers)) as advance:
        for number in numbers:
            with skips.guard(number):
                fill(OpenScene(source, source.scenes[number], settings.rescale))
            advance(1)
    return skips.reasons


def _fill_for_tiles(
    cache: SegmentCache, source: Source, settings: SegmentSettings, numbers: Sequence[int]
) -> dict[str, str]:
    """Cuts the very tiles that `synth` will, a scene at a time."""
    reader = TileReader(
        source,
        settings.size,
        settings.seed,
        settings.rescale,
        cache,
        in_a_row=settings.tiles_per_scene or 1,
    )
    tiles_of = defaultdict(list)
    for index in range(settings.n or 0):
        if (number := reader.scene_number(index)) in numbers:
            tiles_of[number].append(index)
    with progress("image", len(tiles_of)) as advance:
        tiles = reader.tiles(chain.from_iterable(tiles_of.values()))
        for indices in tiles_of.values():
            for _ in indices:
                next(tiles)
            advance(1)
    return reader.skipped
