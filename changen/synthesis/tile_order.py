"""A shard's tiles in the order of their samples, with each scene decoded once."""

import io
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from changen.common.tiles import Tile
from changen.imagery.drawn_masks import DrawnMasks
from changen.imagery.tiling import TileReader

if TYPE_CHECKING:
    from changen.synthesis.revisits import Revisits

ARRAYS = ("image", "mask", "no_data", "instances", "revisit")


def tiles_in_order(
    reader: TileReader | DrawnMasks,
    indices: Sequence[int],
    scratch: Path,
    revisits: "Revisits | None" = None,
) -> Iterator[Tile]:
    """When a scene first comes up, its later tiles are cut too, and wait on disk."""
    places_of = defaultdict(list)
    for place, index in enumerate(indices):
        places_of[reader.scene_number(index)].append(place)
    by_scene = list(chain.from_iterable(places_of.values()))
    wanted = [indices[place] for place in by_scene]
    tiles = reader.tiles(wanted) if isinstance(reader, TileReader) else map(reader.tile, wanted)
    tiles = map(revisits.added_to, tiles, wanted) if revisits else tiles
    cut = zip(by_scene, tiles, strict=True)
    waiting: dict[int, tuple[Tile, dict[str, int]]] = {}
    with tempfile.TemporaryFile(dir=scratch) as spool:
        for place in range(len(indices)):
            if place in waiting:
                yield _take(spool, *waiting.pop(place))
                continue
            for found, tile in cut:
                if found == place:
                    yield tile
                    break
                waiting[found] = _put(spool, tile)


def _put(spool: IO[bytes], tile: Tile) -> tuple[Tile, dict[str, int]]:
    offsets = {}
    for name in ARRAYS:
        if (array := getattr(tile, name)) is not None:
            offsets[name] = spool.seek(0, 2)
            packed = io.BytesIO()  # NumPy's own writing to a file does not notice a full disk
            np.save(packed, array)
            spool.write(packed.getbuffer())
    emptied: dict[str, Any] = dict.fromkeys(offsets)
    return replace(tile, **emptied), offsets


def _take(spool: IO[bytes], tile: Tile, offsets: dict[str, int]) -> Tile:
    arrays = {}
    for name, offset in offsets.items():
        spool.seek(offset)
        arrays[name] = np.load(spool)
    return replace(tile, **arrays)
