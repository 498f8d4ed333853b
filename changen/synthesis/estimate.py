"""The disk and time that a run will take, from a few real tiles and model steps."""

import time
from dataclasses import dataclass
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
    settings, reader, painter = plan.settings, plan.reader(contours=False), Painter(plan)
    tiles: list[Tile] = []
    start = time.perf_counter()
    while len(tiles) < TRIAL_TILES and (not tiles or time.perf_counter() - start < TRIAL_SECONDS):
        tiles.append(reader.tile(len(tiles)))
    reading = (time.perf_counter() - start) / len(tiles)

    masks = np.stack([tiles[0].mask] * painter.batch_size)
    elapsed = []
    for steps in (1, 1, 3):  # the first call warms up
        start = time.perf_counter()
        painted = painter.paint(None, masks, None, steps=steps)
        elapsed.append(time.perf_counter() - start)
    per_step = max(elapsed[2] - elapsed[1], elapsed[2] / 4) / 2
    per_image = (elapsed[1] + per_step * (plan.sampling["steps"] - 1)) / painter.batch_size

    sizes = []
    for tile in tiles:
        image = painted[0] if tile.image is None else tile.image
        frames = settings.frames
        sample = Sample([image] * frames, [tile.mask] * frames, [tile.mask] * (frames - 1), {})
        members = to_members(sample, settings.image_format).values()
        sizes.append(sum(len(data) + 1.5 * BLOCKSIZE for data in members))
    images = settings.frames - (plan.source is not None)
    device = f"{painter.device}, {painter.precision}"
    return Estimate(float(np.mean(sizes)), reading + images * per_image, device)
