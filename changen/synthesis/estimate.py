"""The disk and time that a run will take, from a few real tiles and model steps."""

import shutil
import time
from dataclasses import dataclass, replace
from tarfile import BLOCKSIZE
from typing import NamedTuple

import numpy as np
from rich.filesize import decimal

from changen.common.errors import require
from changen.common.tiles import Image, Tile
from changen.shards.sample import Sample, to_members
from changen.synthesis.plan import Plan

TRIAL_TILES, TRIAL_SECONDS = 8, 2.0


class Estimate(NamedTuple):
    """For one sample. Segmenting is not included."""

    size_bytes: float
    seconds: float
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
    basis: str  # what the time was measured on


def forecast(plan: Plan, shards: int, lacking: int) -> Forecast:
    settings, source, each = plan.settings, plan.source, estimate(plan)
    return Forecast(
        f"{source.kind} at {source.root}" if source else "drawn layouts",
        len(source.scenes) if source else 0,
        plan.match.model.name if plan.match else f"none ({settings.method})",
        plan.events,
        settings.frames,
        settings.size,
        shards,
        lacking,
        round(each.size_bytes * lacking),
        each.seconds * lacking,
        each.device,
    )


def require_space(plan: Plan, samples: int) -> None:
    settings = plan.settings
    nearest = next(path for path in (settings.out, *settings.out.parents) if path.exists())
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
    while len(tiles) < TRIAL_TILES and (not tiles or time.perf_counter() - start < TRIAL_SECONDS):
        tiles.append(reader.tile(len(tiles)))
    return tiles, (time.perf_counter() - start) / len(tiles)


def estimate(plan: Plan) -> Estimate:
    settings, (tiles, reading) = plan.settings, _trial_tiles(plan)
    if plan.match is None:
        return Estimate(_size(plan, tiles), reading * settings.frames, "cpu")

    from changen.synthesis.painter import Painter

    painter = Painter(plan)
    masks = np.stack([tiles[0].mask] * painter.batch_size)
    elapsed = []
    for steps in (1, 1, 3):  # the first call warms up
        start = time.perf_counter()
        painted = painter.paint(None, masks, None, steps=steps)
        elapsed.append(time.perf_counter() - start)
    per_step = max(elapsed[2] - elapsed[1], elapsed[2] / 4) / 2
    per_image = (elapsed[1] + per_step * (plan.settled["steps"] - 1)) / painter.batch_size

    tiles = [replace(tile, image=painted[0]) if tile.image is None else tile for tile in tiles]
    images = settings.frames - (plan.source is not None)
    device = f"{painter.device}, {painter.engine.precision}"
    return Estimate(_size(plan, tiles), reading + images * per_image, device)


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
