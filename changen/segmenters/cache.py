"""Segmentations on disk, one file a block, named by the block's pixels.

So an edited image is never given stale contours, and a moved data set keeps its cache.
"""

import hashlib
import json
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
import PIL.Image

from changen.common.files.storage import atomic_path, default_cache_folder
from changen.common.tiles import Image, Instances, Mask, Window
from changen.imagery.scene import OpenScene
from changen.imagery.tiling import cover
from changen.segmenters.instances import contours_of


class Segmenter(Protocol):
    block: int  # the side of the squares that it is given
    record: dict[str, Any]  # all that its output depends on

    def __call__(self, image: Image) -> Instances: ...


class SegmentCache:
    def __init__(self, segmenter: Segmenter, folder: Path | None = None) -> None:
        self.segmenter, self.block = segmenter, segmenter.block
        identity = hashlib.sha256(json.dumps(segmenter.record, sort_keys=True).encode()).hexdigest()
        name = f"{segmenter.record['name']}-{identity[:12]}"
        self.folder = (folder or default_cache_folder()) / "segments" / name
        self.made = self.found = 0  # blocks that were computed, and read from the cache
        self._last: WeakKeyDictionary[OpenScene, tuple[Window, Instances]] = WeakKeyDictionary()

    def outline(self, scene: OpenScene, block: Window, part: Window) -> tuple[Mask, Instances]:
        if scene not in self._last or self._last[scene][0] != block:
            self._last[scene] = block, self._fetch(scene, block)
        instances = self._last[scene][1][part.slices].copy()
        return contours_of(instances), instances

    def fill(self, scene: OpenScene) -> None:
        for block in cover(scene, self.block):
            self._fetch(scene, block)

    def _fetch(self, scene: OpenScene, block: Window) -> Instances:
        image = scene.read(block).image
        assert image is not None
        key = hashlib.sha256(repr(image.shape).encode() + image.tobytes()).hexdigest()
        path = self.folder / key[:2] / f"{key[2:32]}.png"
        # A damaged entry is as good as none.
        with suppress(OSError, SyntaxError), PIL.Image.open(path, formats=["PNG"]) as stored:
            instances = np.asarray(stored, np.uint16)
            self.found += 1
            return instances
        return self._segment(image, path)

    def _segment(self, image: Image, path: Path) -> Instances:
        instances = self.segmenter(image)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as partial:
            PIL.Image.fromarray(instances).save(partial, "PNG")
        self.made += 1
        return instances

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _last=WeakKeyDictionary())


class TrialCache(SegmentCache):
    """For a dry run: it times the blocks that a cache lacks, and stores none."""

    def __init__(self, cache: SegmentCache) -> None:
        super().__init__(cache.segmenter)
        self.folder = cache.folder
        self.seconds: list[float] = []  # the first includes loading the weights
        self.blocks_in_scene: list[int] = []

    def outline(self, scene: OpenScene, block: Window, part: Window) -> tuple[Mask, Instances]:
        self.blocks_in_scene.append(len(cover(scene, max(block[2:]))))
        return super().outline(scene, block, part)

    def _segment(self, image: Image, path: Path) -> Instances:
        start = time.perf_counter()
        instances = self.segmenter(image)
        self.seconds.append(time.perf_counter() - start)
        return instances
