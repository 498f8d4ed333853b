"""Random tiles from a source, past its unreadable files."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import UnreadableScene
from changen.common.randomness import shuffled_index, stream
from changen.common.tiles import IGNORE, Instances, Mask, Tile, Window
from changen.imagery.open_scenes import OpenScenes
from changen.imagery.scene import OpenScene, resized, resized_labels
from changen.imagery.skips import SkipList
from changen.imagery.source import Source

WINDOW_TRIES = 16
SCENE_TRIES = 64
FOCUS_TRIES = 5
ENOUGH_USABLE = 0.75
MIN_USABLE_PIXELS = 16 * 16


class Outliner(Protocol):
    """Stands in for labels. It works on blocks, so a tile never straddles two."""

    block: int

    def outline(self, scene: OpenScene, block: Window, part: Window) -> tuple[Mask, Instances]:
        """The contours and objects of one part of a block."""


class Framing(NamedTuple):
    """How a tile is chosen within its scene."""

    objects: Sequence[int] = ()  # class ids
    object_focus: float = 0.0  # the share of tiles that are moved to where objects are most
    zoom_out: float = 1.0  # a tile covers up to this many times its side


PLAIN_FRAMING = Framing()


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
        framing: Framing = PLAIN_FRAMING,
        watched: bool = False,
        in_a_row: int = 1,
    ) -> None:
        self.in_a_row = in_a_row  # tiles that are cut from a scene at each of its turns
        self.watched = watched  # whether a file that changes is an error, not a scene to skip
        self.source, self.size, self.seed = source, size, seed
        self.rescale, self.outliner, self.framing = rescale, outliner, framing
        self._skips = SkipList(source)
        self.skipped = self._skips.reasons
        self._open = OpenScenes(self._open_scene, cache_bytes)

    def twin(self) -> "TileReader":
        """For another thread: it opens scenes of its own, and shares the list of skipped ones."""
        twin = copy.copy(self)
        twin._open = OpenScenes(twin._open_scene, 0)
        return twin

    def scene_number(self, index: int) -> int:
        return shuffled_index(self.seed, index // self.in_a_row, len(self.source.scenes))

    def tile(self, index: int) -> Tile:
        return self.framed(self.scene_number(index), stream(self.seed, "tile", index))

    def framed(self, number: int, generator: np.random.Generator) -> Tile:
        objects, focus, zoom_out = self.framing
        zoom = zoom_out ** generator.random() if zoom_out > 1 else 1
        tile = self.draw(number, generator, self.size, zoom)
        if objects and generator.random() < focus:
            others = [self.draw(number, generator, self.size, zoom) for _ in range(FOCUS_TRIES)]
            tile = max(tile, *others, key=lambda one: _outline_length(one.mask, objects, self.size))
        return resized(tile, self.size)  # last, as scaling an image costs more than choosing one

    def draw(
        self,
        number: int,
        generator: np.random.Generator,
        size: int,
        zoom: float = 1,
        block: float | None = None,
    ) -> Tile:
        """A tile of scene `number`, or of a random other one if that is unreadable.

        It is not scaled: its side is `size` times as much of `zoom` as the scene allows.
        `block`, from 0 to 1, names the outliner's block that is tried first.
        """
        for _ in range(SCENE_TRIES):
            with self._skips.guard(number):
                try:
                    scene = self._open[number]
                    side = max(size, min(round(size * zoom), scene.width, scene.height))
                    return self._cut(scene, generator, side, block)
                finally:
                    if self.watched:
                        self.source.require_unchanged(number)
            number = int(generator.integers(len(self.source.scenes)))
        raise self._skips.verdict()

    def close(self) -> None:
        """Forgets open scenes, which must not cross into a worker process."""
        self._open.clear()

    def _open_scene(self, number: int) -> OpenScene:
        return OpenScene(self.source, self.source.scenes[number], self.rescale)

    def _cut(
        self, scene: OpenScene, generator: np.random.Generator, size: int, first: float | None
    ) -> Tile:
        side = max(size, self.outliner.block) if self.outliner else None
        blocks = cover(scene, side or max(scene.width, scene.height))
        tries: list[tuple[int, Tile, Window, Window]] = []
        for _ in range(WINDOW_TRIES):
            drawn = first is None or tries
            block = blocks[
                generator.integers(len(blocks)) if drawn else int((first or 0) * len(blocks))
            ]
            width, height = min(size, block.width), min(size, block.height)
            x = int(generator.integers(block.width - width + 1))
            y = int(generator.integers(block.height - height + 1))
            tile = scene.read(Window(block.x + x, block.y + y, width, height))
            usable = int(np.count_nonzero(tile.mask != IGNORE))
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


def _outline_length(mask: Mask, objects: Sequence[int], side: int) -> int:
    """Unlike their area, it is greater for a street of houses than for the middle of one hall."""
    inside = np.isin(resized_labels(mask, (side, side)), objects)
    return sum(int(np.count_nonzero(np.diff(inside, axis=axis))) for axis in range(2))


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
