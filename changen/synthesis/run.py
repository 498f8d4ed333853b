"""Fills a folder with this process's share of the shards that it still lacks."""

import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from itertools import chain, groupby
from pathlib import Path
from typing import Protocol

import cv2

from changen.common.errors import require
from changen.common.processes.threads import ahead, own_cores
from changen.shards.sample import Sample
from changen.shards.shard_set import ShardSet
from changen.synthesis.dates import paint_dates
from changen.synthesis.painters.painter import Painter
from changen.synthesis.plan import Plan
from changen.synthesis.revisits import Revisits
from changen.synthesis.tile_order import tiles_in_order
from changen.synthesis.timeline import Timeline, TimelineMaker

log = logging.getLogger(__name__)

MOST_READERS = 16
LEAST_AHEAD = 8  # scenes fall to the workers at random, so one may have several in a row


class Simulation:
    def __init__(self, plan: Plan, painter: Painter | None = None) -> None:
        self.plan, self.reader = plan, plan.reader()
        self.reader.tile(0)  # a source that cannot be read leaves no folder behind
        self.timeline_of, self.painter = (
            TimelineMaker(plan, self.reader),
            painter or plan.open_maker(),
        )
        self.workers = plan.settings.workers or _usual_workers(self.painter)

    @property
    def skipped(self) -> dict[str, str]:
        return self.reader.skipped.copy()

    def batches(self, shards: list[range], scratch: Path) -> Generator[list[Sample], None, None]:
        size = self.painter.batch_size
        depth = max(2 * size, LEAST_AHEAD)
        with ExitStack() as threads:
            queues = [
                threads.enter_context(ahead(self._timelines(worker, shards, scratch), depth))
                for worker in range(self.workers)
            ]
            for _, batch in groupby(chain.from_iterable(shards), lambda index: index // size):
                timelines = [next(queues[self._worker_of(index)]) for index in batch]
                yield paint_dates(timelines, self.painter, self.plan)

    def revisits(self) -> Revisits | None:
        return Revisits(self.plan, self.reader.skipped) if self.plan.observer else None

    def _worker_of(self, index: int) -> int:
        """By scene, so that no two workers decode the same one."""
        return self.reader.scene_number(index) % self.workers

    def _timelines(self, worker: int, shards: list[range], scratch: Path) -> Iterator[Timeline]:
        reader = self.reader.twin() if worker else self.reader
        revisits = self.revisits()
        for indices in shards:
            own = [index for index in indices if self._worker_of(index) == worker]
            yield from map(self.timeline_of, own, tiles_in_order(reader, own, scratch, revisits))


def _usual_workers(painter: Painter) -> int:
    """A painter that needs several readers is on a GPU, and leaves all cores to them."""
    if painter.usual_readers == 1:
        return 1
    return min(max(painter.usual_readers, own_cores()), MOST_READERS)


class SampleMaker(Protocol):
    @property
    def skipped(self) -> dict[str, str]: ...

    def batches(
        self, shards: list[range], scratch: Path
    ) -> Generator[list[Sample], None, None]: ...


def open_method(plan: Plan) -> SampleMaker:
    return Simulation(plan) if plan.settings.way.has_events else plan.open_maker()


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


def synthesise(
    method: SampleMaker, shards: ShardSet, numbers: list[int], advance: Callable[[int], None]
) -> None:
    """`advance` is told of each batch of finished samples."""
    from changen.shards.writer import writing  # webdataset imports PyTorch

    cv2.setNumThreads(0)  # its threads would compete with the model's, in every process
    shards.begin()
    with (
        writing(shards, lambda: dict(method.skipped)) as write,
        closing(method.batches(list(map(shards.indices, numbers)), shards.scratch)) as batches,
    ):
        for batch in batches:
            write(batch)
            advance(len(batch))
