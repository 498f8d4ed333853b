"""From a run's settings to the crops of its source, and what the run records of them."""

import copy
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from accelerate import Accelerator

from changen.common.errors import require
from changen.common.progress import counted
from changen.common.tiles import CONTOUR_CLASSES
from changen.generator.catalog import INDEX_NAME, find_model
from changen.imagery.shared_listing import open_shared_source
from changen.imagery.tiling import TileReader
from changen.segmenters.cache import SegmentCache
from changen.segmenters.open_segmenter import open_segments
from changen.training.generator.crops import Crops, GroupedCrops, PooledCrops, usual_crops_per_scene
from changen.training.generator.settings import POOL_TILE, CropSettings
from changen.training.run_record import read_record

Chosen = TypeVar("Chosen", bound=CropSettings)


@dataclass(frozen=True)
class SourceCrops(Generic[Chosen]):
    settings: Chosen  # with `crops_per_scene` settled
    examples: Crops
    segments: SegmentCache | None
    record: dict[str, Any]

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
    segments = None
    if source.legend is None:
        # A run that has begun holds its own copy of the model that it started from.
        start = out if (out / INDEX_NAME).is_file() else start
        inherited = find_model(start).segmenter if start else None
        device, contours = str(accelerator.device), begun.get("contours")
        segments = open_segments(settings, inherited, device, contours, settings.precision)
    tiles = TileReader(
        source, settings.size, settings.seed, settings.rescale, segments, settings.cache_mb * 2**20
    )
    if settings.crops_per_scene is None:
        each = begun.get("crops_per_scene") or usual_crops_per_scene(source)
        settings = settings.replace(crops_per_scene=each)
    record = {
        "source_fingerprint": source.fingerprint(),
        "class_names": source.legend.names if source.legend else CONTOUR_CLASSES,
        "source_contents": source.content_fingerprint(),
        "contours": segments.segmenter.record if segments else None,
    }
    return SourceCrops(settings, _crops(tiles, settings), segments, record)


def _crops(tiles: TileReader, settings: CropSettings) -> Crops:
    zoom_out = 1 if tiles.outliner else settings.zoom_out  # contours are traced at one scale
    each = settings.crops_per_scene or 1
    if settings.tile_pool:
        require(
            tiles.outliner is not None,
            "--tile-pool saves segmenting, and this source has labels. Leave it out.",
        )
        pool = copy.copy(tiles)  # they share their open scenes, and so close together
        pool.size = POOL_TILE
        return PooledCrops(tiles, pool, settings.tile_pool, each, settings.batch_size)
    if each == 1:
        return Crops(tiles, settings.redraw_plain, zoom_out)
    return GroupedCrops(tiles, settings.redraw_plain, zoom_out, each, settings.batch_size)
