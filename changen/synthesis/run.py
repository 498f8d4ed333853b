"""Fills a folder with this process's share of the shards that it still lacks."""

import logging
from collections.abc import Callable

import cv2

from changen.common.errors import require
from changen.common.processes.threads import own_cores
from changen.shards.shard_set import ShardSet
from changen.shards.writer import pieces_of
from changen.synthesis.makers import SampleMaker
from changen.synthesis.painters.painter import Painter
from changen.synthesis.plan import Plan
from changen.synthesis.workers import Crew

log = logging.getLogger(__name__)

MOST_WORKERS = 32
LEAST_PIECE = 64  # samples. For fewer, a worker's first donors would cost more than it saves
PIECES_A_WORKER = 3  # so that none waits long for the last


def shards_to_make(plan: Plan, shards: ShardSet) -> list[int]:
    settings, own = plan.settings, plan.settings.share.of(shards.shard_count)
    if settings.rebuild:
        require(
            max(settings.rebuilt) < shards.shard_count,
            f"--rebuild: the shards of this set are numbered from 0 to {shards.shard_count - 1}.",
        )
        return [number for number in own if number in settings.rebuilt]
    if not own:
        log.warning("There are more processes than shards. A lower --shard-size would use all.")
    states = {number: shards.state(number) for number in own}
    remake = settings.missing == "rebuild" or (settings.missing == "auto" and shards.was_complete)
    if moved := list(states.values()).count("moved"):
        action, other = ("made again", "keep") if remake else ("taken as moved away", "rebuild")
        log.info(
            "Finished shards not in the folder: %d, %s. See --missing %s.", moved, action, other
        )
    wanted = ("lacking", "moved") if remake else ("lacking",)
    return [number for number, state in states.items() if state in wanted]


def usual_workers(painter: Painter, samples: int) -> int:
    most = 1 if painter.takes_all_cores else min(own_cores(), MOST_WORKERS)
    return max(1, min(most, samples // LEAST_PIECE))


def synthesise(
    maker: SampleMaker, shards: ShardSet, numbers: list[int], advance: Callable[[int], None]
) -> None:
    """`advance` is told of each batch of finished samples."""
    settings, batch = maker.plan.settings, maker.painter.batch_size
    samples = sum(len(shards.indices(number)) for number in numbers)
    workers = settings.workers or usual_workers(maker.painter, samples)
    # A worker takes whole shards where there are enough, so that it decodes a scene once for each.
    length = max(samples // (PIECES_A_WORKER * workers), min(LEAST_PIECE, samples // workers), 1)
    length = samples if workers == 1 else -(-length // batch) * batch
    pieces = [piece for number in numbers for piece in pieces_of(shards, number, length)]
    cv2.setNumThreads(0)  # its threads would compete with the model's, in every process
    shards.begin()
    Crew(maker, shards, pieces, min(workers, len(pieces))).run(advance)
