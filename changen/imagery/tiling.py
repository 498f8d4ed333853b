"""Random tiles from a source, past its unreadable files."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import groupby, islice
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.randomness import shuffled_index, stream
from changen.common.regions import among
from changen.common.tiles import IGNORE, Image, Instances, Mask, Tile, Window
from changen.imagery.scene import OpenScene, OpenScenes, resized, resized_labels
from changen.imagery.source import SkipList, Source

WINDOW_TRIES = 16
SCENE_TRIES = 64
FOCUS_TRIES = 5
ENOUGH_USABLE = 0.75
MIN_USABLE_PIXELS = 16 * 16

Drawn = TypeVar("Drawn")


class Outliner(Protocol):
    """Stands in for labels. It works on blocks, so a tile never straddles two."""

    block: int

    @property
    def batch_size(self) -> int: ...

    def request(self, scene: OpenScene, block: Window, pixels: Image | None = None) -> Any:
        """Takes all that it needs from the scene. `pixels` are the block's, if they are at hand."""

    def outlines(self, parts: Sequence[tuple[Any, Window]]) -> list[tuple[Mask, Instances]]:
        """The contours and objects of a part of each requested block."""


class _Cut(NamedTuple):
    """A tile that is yet to be outlined, and padded to `size`."""

    tile: Tile
    size: int
    request: Any
    part: Window


class Framing(NamedTuple):
    """How a tile is chosen within its scene."""

    objects: Sequence[int] = ()  # class ids
    object_focus: float = 0.0  # the share of tiles that are moved to where objects are most
    zoom_out: float = 1.0  # a tile covers up to this many times its side


PLAIN_FRAMING = Framing()


def cover(scene: OpenScene, side: int) -> list[Window]:
    """The fewest evenly spread squares that cover the scene."""
    width, height = min(side, scene.width), min(side, scene.height)
    columns = _starts(scene.width, side)
    return [Window(x, y, width, height) for y in _starts(scene.height, side) for x in columns]


def _starts(length: int, side: int) -> list[int]:
    return np.linspace(0, max(0, length - side), -(-length // side), dtype=int).tolist()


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
        self.reopen(cache_bytes)

    def twin(self, cache_bytes: int = 0) -> Self:
        """For another thread: it opens scenes of its own, and shares the list of skipped ones."""
        twin = copy.copy(self)
        twin.reopen(cache_bytes)
        return twin

    def reopen(self, cache_bytes: int = 0) -> None:
        self._open = OpenScenes(self._open_scene, cache_bytes)

    def scene_number(self, index: int) -> int:
        return shuffled_index(self.seed, index // self.in_a_row, len(self.source.scenes))

    def another(self, number: int, generator: np.random.Generator) -> int:
        """The scene to try when scene `number` will not do."""
        return int(generator.integers(len(self.source.scenes)))

    def tile(self, index: int) -> Tile:
        return self.framed(self.scene_number(index), stream(self.seed, "tile", index))

    def tiles(self, indices: Iterable[int], scene: int | None = None) -> Iterator[Tile]:
        """The same tiles, sooner, or those of a given `scene`. A scene's should follow one another.

        Of a large JPEG only their parts are decoded, and their blocks are outlined in batches.
        """
        foreseen = self._foreseen(indices, self.scene_number if scene is None else lambda _: scene)
        if self.outliner is None:
            yield from (self.framed(*one) for one in foreseen)
            return
        cuts = (self._draw(*one, self.size, self._zoom(one[1])) for one in foreseen)
        while batch := list(islice(cuts, self.outliner.batch_size)):
            yield from (resized(tile, self.size) for tile in self._finished(batch))

    def framed(self, number: int, generator: np.random.Generator) -> Tile:
        tile, *others = self._candidates(
            generator, partial(self.draw, number, generator, self.size)
        )
        if others:
            objects = self.framing.objects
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
        return self._finished([self._draw(number, generator, size, zoom, block)])[0]

    def close(self) -> None:
        """Forgets open scenes, which must not cross into a worker process."""
        self._open.clear()

    def _open_scene(self, number: int) -> OpenScene:
        return OpenScene(self.source, self.source.scenes[number], self.rescale)

    def _zoom(self, generator: np.random.Generator) -> float:
        zoom_out = self.framing.zoom_out
        if self.outliner and zoom_out > 1:
            # Within a block, and by a draw apart, so that the same blocks are outlined at any zoom.
            zoom_out = max(1, min(zoom_out, self.outliner.block / self.size))
            generator = generator.spawn(1)[0]
        return zoom_out ** generator.random() if zoom_out > 1 else 1

    def _candidates(
        self, generator: np.random.Generator, draw: Callable[[float], Drawn]
    ) -> list[Drawn]:
        """What a tile is chosen from. `draw` takes the zoom."""
        (objects, focus, _), zoom = self.framing, self._zoom(generator)
        found = [draw(zoom)]
        if objects and generator.random() < focus:
            found += [draw(zoom) for _ in range(FOCUS_TRIES)]
        return found

    def _foreseen(
        self, indices: Iterable[int], scene_number: Callable[[int], int]
    ) -> Iterator[tuple[int, np.random.Generator]]:
        """Before a scene's first tile, it tells the scene where they all will lie."""
        for number, group in groupby(indices, scene_number):
            own = list(group)
            with suppress(ChangenError):  # drawing a tile meets it again, and reports it
                scene = self._open[number]
                scene.expect(one for index in own for one in self._first_tries(scene, index))
            yield from ((number, stream(self.seed, "tile", index)) for index in own)

    def _first_tries(self, scene: OpenScene, index: int) -> list[Window]:
        """What is read for a tile, unless a try meets too much no-data."""
        generator = stream(self.seed, "tile", index)

        def first_try(zoom: float) -> Window:
            block, part = next(self._tries(scene, generator, _side(scene, self.size, zoom), None))
            return block if self.outliner else part

        return self._candidates(generator, first_try)

    def _tries(
        self, scene: OpenScene, generator: np.random.Generator, size: int, first: float | None
    ) -> Iterator[tuple[Window, Window]]:
        """Blocks, each with a window within it. Without an outliner, the scene is the block."""
        side = max(size, self.outliner.block) if self.outliner else None
        blocks = cover(scene, side or max(scene.width, scene.height))
        for tried in range(WINDOW_TRIES):
            drawn = first is None or tried
            block = blocks[
                generator.integers(len(blocks)) if drawn else int((first or 0) * len(blocks))
            ]
            width, height = min(size, block.width), min(size, block.height)
            x = int(generator.integers(block.width - width + 1))
            y = int(generator.integers(block.height - height + 1))
            yield block, Window(x, y, width, height)

    def _draw(
        self,
        number: int,
        generator: np.random.Generator,
        size: int,
        zoom: float = 1,
        block: float | None = None,
    ) -> _Cut:
        for tried in range(SCENE_TRIES):
            with self._skips.guard(number):
                try:
                    scene = self._open[number]
                    return self._cut(scene, generator, _side(scene, size, zoom), block)
                finally:
                    if self.watched:
                        self.source.require_unchanged(number)
            is_late = 2 * tried >= SCENE_TRIES  # all that a subclass prefers may be unreadable
            number = (TileReader if is_late else type(self)).another(self, number, generator)
        raise self._skips.verdict()

    def _cut(
        self, scene: OpenScene, generator: np.random.Generator, size: int, first: float | None
    ) -> _Cut:
        tries: list[tuple[int, Tile, Window, Window]] = []
        for block, part in self._tries(scene, generator, size, first):
            tile = scene.read(part._replace(x=block.x + part.x, y=block.y + part.y))
            usable = int(np.count_nonzero(tile.mask != IGNORE))
            tries.append((usable, tile, block, part))
            if usable >= ENOUGH_USABLE * part.width * part.height:
                break
        usable, tile, block, part = max(tries, key=lambda attempt: attempt[0])
        if usable < MIN_USABLE_PIXELS:
            raise UnreadableScene(
                f"{scene.raster.name} is too small, or nearly all no-data or ignored: its best "
                f"tile has {usable} usable pixels, and {MIN_USABLE_PIXELS} are needed."
            )
        pixels = tile.image if part[2:] == block[2:] else None
        request = self.outliner.request(scene, block, pixels) if self.outliner else None
        return _Cut(tile, size, request, part)

    def _finished(self, cuts: list[_Cut]) -> list[Tile]:
        tiles = [cut.tile for cut in cuts]
        if self.outliner:
            outlines = self.outliner.outlines([(cut.request, cut.part) for cut in cuts])
            tiles = [
                replace(tile, mask=np.where(tile.no_data, IGNORE, contours), instances=instances)
                for tile, (contours, instances) in zip(tiles, outlines, strict=True)
            ]
        return [_padded(tile, cut.size) for tile, cut in zip(tiles, cuts, strict=True)]


def _side(scene: OpenScene, size: int, zoom: float) -> int:
    return max(size, min(round(size * zoom), scene.width, scene.height))


def _outline_length(mask: Mask, objects: Sequence[int], side: int) -> int:
    """Unlike their area, it is greater for a street of houses than for the middle of one hall."""
    inside = among(resized_labels(mask, (side, side)), objects)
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
