"""A shard's tiles in the order of their samples, with each scene decoded once."""

import io
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from changen.common.tiles import Tile
from changen.imagery.drawn_masks import DrawnMasks
from changen.imagery.tiling import TileReader

ARRAYS = ("image", "mask", "no_data", "instances")


def tiles_in_order(
    reader: TileReader | DrawnMasks, indices: Sequence[int], scratch: Path
) -> Iterator[Tile]:
    """When a scene first comes up, its later tiles are cut too, and wait on disk."""
    scene_of = {index: reader.scene_number(index) for index in indices}
    samples_of = defaultdict(list)
    for index, scene in scene_of.items():
        samples_of[scene].append(index)
    waiting: dict[int, tuple[Tile, dict[str, int]]] = {}
    with tempfile.TemporaryFile(dir=scratch) as spool:
        for index in indices:
            if index in waiting:
                yield _take(spool, *waiting.pop(index))
                continue
            tile = reader.tile(index)
            for later in samples_of[scene_of[index]][1:]:
                waiting[later] = _put(spool, reader.tile(later))
            yield tile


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
