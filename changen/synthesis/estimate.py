"""The disk and time that a run will take, from a few real tiles and model steps."""

import shutil
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from tarfile import BLOCKSIZE
from typing import NamedTuple

import numpy as np
from rich.filesize import decimal

from changen.common.errors import require
from changen.common.files.remote import is_remote
from changen.common.tiles import Image, Tile
from changen.segmenters.cache import TrialCache
from changen.shards.sample import Sample, to_members
from changen.synthesis.painters.open_painter import open_painter
from changen.synthesis.plan import Plan
from changen.synthesis.settings import BASELINES

TRIAL_TILES, TRIAL_SECONDS = 8, 2.0


class Estimate(NamedTuple):
    """For one sample."""

    size_bytes: float
    seconds: dict[str, float]  # of reading, segmenting and painting
    device: str


@dataclass(frozen=True)
class Forecast:
    """What a dry run finds. The disk and time are for the samples that are lacking."""

    source: str
    images: int
    model: str
    events: tuple[str, ...]
    frames: int
    size: int
    shards: int
    lacking: int
    size_bytes: int
    seconds: float
    basis: str  # what the time was measured on, and each stage's share of it
    recipe: str | None = None


def forecast(plan: Plan, shards: int, lacking: int) -> Forecast:
    settings, source, each = plan.settings, plan.source, estimate(plan)
    total = sum(each.seconds.values())
    shares = ", ".join(f"{stage} {one / total:.0%}" for stage, one in each.seconds.items() if one)
    return Forecast(
        f"{source.kind} at {source.root}" if source else "drawn layouts",
        len(source.scenes) if source else 0,
        plan.match.model.name if plan.match else f"none ({settings.method})",
        plan.event_names,
        settings.frames,
        settings.size,
        shards,
        lacking,
        round(each.size_bytes * lacking),
        total * lacking,
        f"{each.device}; {shares}",
        plan.recipe.name,
    )


def require_space(plan: Plan, samples: int) -> None:
    """For an object store, only the shard that is being written lies on a disk."""
    settings, out = plan.settings, plan.settings.out
    if is_remote(out):
        out, samples = Path(tempfile.gettempdir()), min(samples, settings.shard_size)
    nearest = next(path for path in (out, *out.parents) if path.exists())
    free = shutil.disk_usage(nearest).free
    if free > samples * settings.frames * (5 * settings.size**2 + 8 * BLOCKSIZE):
        return  # enough even without compression
    needed = round(samples * _size(plan, _trial_tiles(plan)[0]))
    require(
        needed < free,
        f"{samples:,} samples need about {decimal(needed)}, and {nearest} has {decimal(free)} "
        "free. Make room, or use --image-format jpg. If you will move finished shards away, add "
        "--skip-space-check.",
    )


def _trial_tiles(plan: Plan) -> tuple[list[Tile], float]:
    """With the seconds that one takes to read."""
    reader, start = plan.reader(contours=False), time.perf_counter()
    tiles: list[Tile] = []
    in_a_row = plan.settings.tiles_per_scene or 1
    while len(tiles) < TRIAL_TILES and (not tiles or time.perf_counter() - start < TRIAL_SECONDS):
        tiles.append(reader.tile(len(tiles) * in_a_row))
    return tiles, (time.perf_counter() - start) / len(tiles)


def estimate(plan: Plan) -> Estimate:
    settings, (tiles, reading) = plan.settings, _trial_tiles(plan)
    if settings.method in BASELINES:
        return Estimate(_size(plan, tiles), {"reading": reading * settings.frames}, "cpu")
    painter, first = open_painter(plan), tiles[0]
    masks = np.stack([first.mask] * painter.batch_size)
    guides = None if first.image is None else np.stack([first.image] * painter.batch_size)
    per_image, painted = painter.seconds_an_image(masks, guides)
    tiles = [replace(tile, image=painted[0]) if tile.image is None else tile for tile in tiles]
    images = settings.frames - (plan.source is not None)
    seconds = {"reading": reading * _decodes_per_sample(plan), "segmenting": _segmenting(plan)}
    if painter.usual_readers > 1:  # beside a GPU, threads read side by side
        seconds["reading"] /= settings.workers or painter.usual_readers
    return Estimate(
        _size(plan, tiles), seconds | {"painting": images * per_image}, painter.hardware
    )


def _decodes_per_sample(plan: Plan) -> float:
    """A scene is decoded once for all its tiles in a shard."""
    settings = plan.settings
    scenes = len(plan.source.scenes) if plan.source else settings.n
    return min(1 / (settings.tiles_per_scene or 1), scenes / min(settings.n, settings.shard_size))


def _segmenting(plan: Plan) -> float:
    """The seconds a sample, for the blocks that the cache lacks. Nothing is added to it."""
    if plan.segments is None or plan.source is None:
        return 0.0
    reader, settings = plan.tile_reader(plan.settings.seed), plan.settings
    reader.outliner = trial = TrialCache(plan.segments)
    tried, start = 0, time.perf_counter()
    while tried < TRIAL_TILES and (tried < 2 or time.perf_counter() - start < 2 * TRIAL_SECONDS):
        reader.tile(tried * reader.in_a_row)
        tried += 1
    # Samples come to share blocks once there are more of them than blocks.
    blocks = len(plan.source.scenes) * float(np.mean(trial.blocks_in_scene))
    distinct = blocks * -np.expm1(-settings.n / blocks)
    return min(trial.seconds, default=0.0) * len(trial.seconds) / tried * distinct / settings.n


def _size(plan: Plan, tiles: list[Tile]) -> float:
    frames, sizes = plan.settings.frames, []
    for tile in tiles:
        image = _stand_in(plan.settings.size) if tile.image is None else tile.image
        sample = Sample([image] * frames, [tile.mask] * frames, [tile.mask] * (frames - 1), {})
        members = to_members(sample, plan.settings.image_format).values()
        sizes.append(sum(len(data) + 1.5 * BLOCKSIZE for data in members))
    return float(np.mean(sizes))


def _stand_in(size: int) -> Image:
    """Grain that compresses about as imagery does."""
    return np.random.default_rng(0).integers(112, 128, (size, size, 3), np.uint8)
