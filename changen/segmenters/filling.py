"""Fills the cache ahead of a run, with this process's share of a source's scenes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain

from changen.common.processes.ranks import WorkShare
from changen.common.progress import progress
from changen.imagery.scene import OpenScene
from changen.imagery.source import SkipList, Source
from changen.imagery.tiling import TileReader
from changen.segmenters.cache import SegmentCache
from changen.segmenters.settings import SegmentSettings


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
