"""Random tiles from a source, past its unreadable files."""

from collections import OrderedDict
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from changen.errors import UnreadableScene
from changen.imagery.scene import OpenScene
from changen.imagery.skips import SkipList
from changen.imagery.source import Source
from changen.randomness import shuffled_index, stream
from changen.tiles import IGNORE, Instances, Mask, Tile, Window

WINDOW_TRIES = 16
SCENE_TRIES = 64
ENOUGH_USABLE = 0.75
MIN_USABLE_PIXELS = 16 * 16


class Outliner(Protocol):
    """Stands in for labels. It works on blocks, so a tile never straddles two."""

    block: int

    def outline(self, scene: OpenScene, block: Window, part: Window) -> tuple[Mask, Instances]:
        """The contours and objects of one part of a block."""


def cover(scene: OpenScene, side: int) -> list[Window]:
    """The fewest evenly spread squares that cover the scene."""

    def starts(length: int) -> list[int]:
        return np.linspace(0, max(0, length - side), -(-length // side), dtype=int).tolist()

    width, height = min(side, scene.width), min(side, scene.height)
    return [Window(x, y, width, height) for y in starts(scene.height) for x in starts(scene.width)]


class TileReader:
    """Tile i is a function of the seed and i. Every scene has its turn before any has two."""

    def __init__(
        self,
        source: Source,
        size: int,
        seed: int,
        rescale: float = 1.0,
        outliner: Outliner | None = None,
        cache_bytes: int = 0,
    ) -> None:
        self.source, self.size, self.seed = source, size, seed
        self.rescale, self.outliner, self.cache_bytes = rescale, outliner, cache_bytes
        self._skips = SkipList(source)
        self.skipped = self._skips.reasons
        self._open: OrderedDict[int, OpenScene] = OrderedDict()
        self._held_bytes = 0

    def scene_number(self, index: int) -> int:
        return shuffled_index(self.seed, index, len(self.source.scenes))

    def tile(self, index: int) -> Tile:
        return self.draw(self.scene_number(index), stream(self.seed, "tile", index), self.size)

    def draw(self, number: int, generator: np.random.Generator, size: int) -> Tile:
        """A tile of scene `number`, or of a random other one if that is unreadable."""
        for _ in range(SCENE_TRIES):
            with self._skips.guard(number):
                return self._cut(self._scene(number), generator, size)
            number = int(generator.integers(len(self.source.scenes)))
        raise self._skips.verdict()

    def close(self) -> None:
        """Forgets open scenes, which must not cross into a worker process."""
        self._open.clear()
        self._held_bytes = 0

    def _scene(self, number: int) -> OpenScene:
        if number not in self._open:
            # Room is made before the first read decodes it, so two huge scenes never coincide.
            scene = OpenScene(self.source, self.source.scenes[number], self.rescale)
            while self._open and self._held_bytes + scene.held_bytes > self.cache_bytes:
                self._held_bytes -= self._open.popitem(last=False)[1].held_bytes
            self._open[number] = scene
            self._held_bytes += scene.held_bytes
        self._open.move_to_end(number)
        return self._open[number]

    def _cut(self, scene: OpenScene, generator: np.random.Generator, size: int) -> Tile:
        side = max(size, self.outliner.block) if self.outliner else None
        blocks = cover(scene, side or max(scene.width, scene.height))
        tries = []
        for _ in range(WINDOW_TRIES):
            block = blocks[generator.integers(len(blocks))]
            width, height = min(size, block.width), min(size, block.height)
            x = int(generator.integers(block.width - width + 1))
            y = int(generator.integers(block.height - height + 1))
            tile = scene.read(Window(block.x + x, block.y + y, width, height))
            usable = np.count_nonzero(tile.mask != IGNORE)
            tries.append((usable, tile, block, Window(x, y, width, height)))
            if usable >= ENOUGH_USABLE * width * height:
                break
        usable, tile, block, inner = max(tries, key=lambda attempt: attempt[0])
        if usable < MIN_USABLE_PIXELS:
            raise UnreadableScene(
                f"{scene.raster.name} is too small, or nearly all no-data or ignored: its best "
                f"tile has {usable} usable pixels, and {MIN_USABLE_PIXELS} are needed."
            )
        if self.outliner:
            contours, instances = self.outliner.outline(scene, block, inner)
            tile = replace(tile, mask=np.where(tile.no_data, IGNORE, contours), instances=instances)
        return _padded(tile, size)


def _padded(tile: Tile, size: int) -> Tile:
    """A scene smaller than the tile is continued with no-data."""
    if tile.mask.shape == (size, size):
        return tile

    def pad(array: NDArray[Any] | None, value: int) -> Any:
        if array is None:
            return None
        margins = [(0, size - side) for side in array.shape[:2]] + [(0, 0)] * (array.ndim - 2)
        return np.pad(array, margins, constant_values=value)

    return replace(
        tile,
        image=pad(tile.image, 0),
        mask=pad(tile.mask, IGNORE),
        no_data=pad(tile.no_data, True),
        instances=pad(tile.instances, 0),
    )
