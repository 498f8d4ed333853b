"""The disk and time that a run will take, from a few real tiles and model steps."""

import hashlib
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tarfile import BLOCKSIZE
from typing import NamedTuple

import numpy as np
from rich.filesize import decimal

from changen.common.errors import require
from changen.common.files.remote import is_remote
from changen.common.processes.threads import own_cores
from changen.common.progress import counted
from changen.common.tiles import Image, Tile
from changen.imagery.drawn_masks import DrawnMasks
from changen.imagery.tiling import TileReader
from changen.segmenters.cache import TrialCache
from changen.shards.sample import Sample, to_members
from changen.synthesis.dates import paint_dates
from changen.synthesis.makers import Simulation
from changen.synthesis.painters.painter import Canvas, Painter, StandIn, grain
from changen.synthesis.plan import Plan
from changen.synthesis.run import usual_workers
from changen.synthesis.tile_order import tiles_in_order
from changen.synthesis.timeline import Timeline

TRIAL_TILES, TRIAL_SECONDS = 8, 2.0


class Estimate(NamedTuple):
    """For one sample."""

    size_bytes: float
    seconds: dict[str, float]  # of each stage
    elapsed: float  # less than their sum where they run side by side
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
    upload_rate: float | None = None  # the bytes a second that an object store must take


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
        each.elapsed * lacking,
        f"{each.device}; {shares}",
        plan.recipe.name,
        each.size_bytes / each.elapsed if is_remote(settings.out) else None,
    )


def require_space(plan: Plan, samples: int) -> None:
    """For an object store, only the shards that are being written and uploaded lie on a disk."""
    settings, out = plan.settings, plan.settings.out
    if is_remote(out):
        on_disk = 1 + (settings.workers or usual_workers(StandIn(), samples))
        out, samples = Path(tempfile.gettempdir()), min(samples, on_disk * settings.shard_size)
    nearest = next(path for path in (out, *out.parents) if path.exists())
    free = shutil.disk_usage(nearest).free
    if free > samples * settings.frames * (5 * settings.size**2 + 8 * BLOCKSIZE):
        return  # enough even without compression
    trials = [_repeated(plan, tile) for tile in _trial_tiles(plan)[0]]
    needed = round(samples * _encoded(plan, trials)[0])
    require(
        needed < free,
        f"{samples:,} samples need about {decimal(needed)}, and {nearest} has {decimal(free)} "
        "free. Make room, or use --image-format jpg. If you will move finished shards away, add "
        "--skip-space-check.",
    )


def _trial_tiles(plan: Plan) -> tuple[list[Tile], float]:
    """With the seconds that one takes to read."""
    reader, start = plan.reader(contours=False), time.perf_counter()
    tiles = [_read(reader, [index])[0] for index in _trial_indices(plan, TRIAL_SECONDS)]
    return tiles, (time.perf_counter() - start) / len(tiles)


def _trial_indices(plan: Plan, seconds: float, least: int = 1) -> Iterator[int]:
    """Samples of different scenes, for as long as there is time."""
    start = time.perf_counter()
    for tried in range(TRIAL_TILES):
        if tried >= least and time.perf_counter() - start > seconds:
            return
        yield tried * (plan.settings.tiles_per_scene or 1)


def _read(reader: TileReader | DrawnMasks, indices: Sequence[int]) -> list[Tile]:
    return list(tiles_in_order(reader, indices, Path(tempfile.gettempdir())))


def estimate(plan: Plan) -> Estimate:
    settings = plan.settings
    if not settings.way.has_events:
        tiles, reading = _trial_tiles(plan)
        size, encoding = _encoded(plan, [_repeated(plan, tile) for tile in tiles])
        seconds = {"reading": reading * settings.frames, "encoding": encoding}
        workers = min(settings.workers or usual_workers(StandIn(), settings.n), own_cores())
        return Estimate(size, seconds, sum(seconds.values()) / workers, "cpu")
    trial = TrialCache(plan.segments) if plan.segments else None
    simulation = Simulation(replace(plan, segments=trial))
    timelines, seconds = _trial_timelines(simulation, trial)
    painter, recorder = simulation.painter, _Recorder()
    start = time.perf_counter()
    samples = [paint_dates([timeline], recorder, plan)()[0] for timeline in timelines]
    seconds["events"] += (time.perf_counter() - start) / len(timelines)
    size, seconds["encoding"] = _encoded(plan, samples)
    seconds["painting"] = (
        _painting(painter, recorder.canvases) * len(recorder.canvases) / len(samples)
    )
    workers, cores = settings.workers or usual_workers(painter, settings.n), own_cores()
    if painter.takes_all_cores:
        return Estimate(size, seconds, sum(seconds.values()), painter.hardware)
    hardware = f"{painter.hardware}, {counted(cores, 'core')}"
    alone = 0 if painter.runs_in_workers else seconds["painting"]
    return Estimate(
        size, seconds, overlapped(sum(seconds.values()), alone, workers, cores), hardware
    )


def overlapped(total: float, painting: float, workers: int, cores: int) -> float:
    """The model paints while the workers do the rest, and the slower of them sets the pace."""
    # The painting thread spins on its core while it waits for the device.
    return max(painting, (total - painting) / workers, total / cores)


class _Recorder(StandIn):
    def __init__(self) -> None:
        self.canvases: list[Canvas] = []

    def __call__(self, canvas: Canvas, generator: np.random.Generator) -> Image:
        self.canvases.append(canvas)
        return super().__call__(canvas, generator)


def _painting(painter: Painter, canvases: Sequence[Canvas]) -> float:
    """The seconds for one. The first batch warms up, unless it takes too long to paint another."""
    size, elapsed = painter.batch_size, list[float]()
    if seconds := painter.seconds_a_batch([canvases[-1]] * size):
        return seconds / size
    for canvas in [canvases[0], *canvases]:
        start = time.perf_counter()
        painter.paint([canvas] * size, [painter.noise(0)] * size)
        elapsed.append(time.perf_counter() - start)
        if sum(elapsed[1:]) > TRIAL_SECONDS:
            break
    return float(np.mean(elapsed[1:])) / size


def _trial_timelines(
    simulation: Simulation, trial: TrialCache | None
) -> tuple[list[Timeline], dict[str, float]]:
    """With the seconds that a sample takes to get that far."""
    plan, timelines, spent = simulation.plan, [], defaultdict[str, float](float)

    @contextmanager
    def timing(stage: str) -> Iterator[None]:
        start = time.perf_counter() - (trial.spent if trial else 0)
        yield
        spent[stage] += time.perf_counter() - (trial.spent if trial else 0) - start

    reader, timeline_of = (
        simulation.reader.twin(),
        simulation.timeline_of,
    )  # the twin has no scene open yet
    pooled, revisits = set[int](), timeline_of.revisits
    choosers = [one for one in timeline_of.events if one.chooses_donors]
    for index in _trial_indices(plan, 2 * TRIAL_SECONDS, least=2):
        with timing("first"):
            [tile] = _read(reader, [index])
        with timing("again"):  # as are a scene's further tiles in a shard
            reader.tile(index)
        with timing("revisits"):
            tile = revisits.added_to(tile, index) if revisits else tile
        with timing("pool"):
            if timeline_of.donors and choosers:
                pooled |= set(map(id, timeline_of.donors(choosers[0], index, tile, 0)))
        with timing("events"):  # with any donors that it has to itself
            timelines.append(timeline_of(index, tile))
    decodes = _decodes_per_sample(plan)
    reading = decodes * spent["first"] + (1 - decodes) * spent["again"]
    reading += spent["revisits"]
    # For each sample. Every group reads its first pool, however short the run.
    size, samples_a_donor = plan.donor_pool
    first = size * len(plan.donor_groups.members) / plan.settings.n if pooled else 0
    lent = max(first, bool(pooled) / samples_a_donor / (plan.settings.tiles_per_scene or 1))
    return timelines, {
        "reading": reading / len(timelines) + spent["pool"] / max(1, len(pooled)) * lent,
        "segmenting": _segmenting(plan, trial, (1 + lent) / (len(timelines) + len(pooled))),
        "events": spent["events"] / len(timelines),
    }


def _decodes_per_sample(plan: Plan) -> float:
    settings = plan.settings
    scenes = len(plan.source.scenes) if plan.source else settings.n
    return min(1 / (settings.tiles_per_scene or 1), scenes / min(settings.n, settings.shard_size))


def _segmenting(plan: Plan, trial: TrialCache | None, share: float) -> float:
    """The seconds a sample, for the blocks that the cache lacks. It reads `share` of the trial."""
    if trial is None or plan.source is None or not trial.seconds:
        return 0.0
    # Samples come to share blocks once there are more of them than blocks.
    count, blocks = plan.settings.n, len(plan.source.scenes) * np.mean(trial.blocks_in_scene)
    distinct = blocks * -np.expm1(-count / blocks)
    return float(min(trial.seconds.values()) * len(trial.seconds) * share * distinct / count)


def _repeated(plan: Plan, tile: Tile) -> Sample:
    frames = plan.settings.frames
    image = grain(plan.settings.size) if tile.image is None else tile.image
    return Sample([image] * frames, [tile.mask] * frames, [tile.mask] * (frames - 1), {})


def _encoded(plan: Plan, samples: list[Sample]) -> tuple[float, float]:
    """The bytes of a sample in its shard, and the seconds to encode and sum them."""
    start, size = time.perf_counter(), 0.0
    for sample in samples:
        for data in to_members(sample, plan.settings.image_format).values():
            hashlib.sha256(data)
            size += len(data) + 1.5 * BLOCKSIZE
    return size / len(samples), (time.perf_counter() - start) / len(samples)
