"""The disk and time that a run will take, from a few real tiles and model steps."""

import time
from dataclasses import dataclass, replace
from tarfile import BLOCKSIZE

import numpy as np

from changen.shards.sample import Sample, to_members
from changen.synthesis.painter import Painter
from changen.synthesis.plan import Plan
from changen.tiles import Tile

TRIAL_TILES, TRIAL_SECONDS = 8, 2.0


@dataclass(frozen=True)
class Estimate:
    """For one sample. Segmenting is not included."""

    size_bytes: float
    seconds: float
    device: str


def estimate(plan: Plan) -> Estimate:
    settings, reader = plan.settings, plan.reader(contours=False)
    tiles: list[Tile] = []
    start = time.perf_counter()
    while len(tiles) < TRIAL_TILES and (not tiles or time.perf_counter() - start < TRIAL_SECONDS):
        tiles.append(reader.tile(len(tiles)))
    reading = (time.perf_counter() - start) / len(tiles)
    if plan.match is None:
        return Estimate(_size(plan, tiles), reading * settings.frames, "cpu")

    painter = Painter(plan)
    masks = np.stack([tiles[0].mask] * painter.batch_size)
    elapsed = []
    for steps in (1, 1, 3):  # the first call warms up
        start = time.perf_counter()
        painted = painter.paint(None, masks, None, steps=steps)
        elapsed.append(time.perf_counter() - start)
    per_step = max(elapsed[2] - elapsed[1], elapsed[2] / 4) / 2
    per_image = (elapsed[1] + per_step * (plan.tuning["steps"] - 1)) / painter.batch_size

    tiles = [replace(tile, image=painted[0]) if tile.image is None else tile for tile in tiles]
    images = settings.frames - (plan.source is not None)
    device = f"{painter.device}, {painter.precision}"
    return Estimate(_size(plan, tiles), reading + images * per_image, device)


def _size(plan: Plan, tiles: list[Tile]) -> float:
    frames, sizes = plan.settings.frames, []
    for tile in tiles:
        assert tile.image is not None
        sample = Sample([tile.image] * frames, [tile.mask] * frames, [tile.mask] * (frames - 1), {})
        members = to_members(sample, plan.settings.image_format).values()
        sizes.append(sum(len(data) + 1.5 * BLOCKSIZE for data in members))
    return float(np.mean(sizes))
