"""Samples by Changen2's method: tiles, then events, then painted dates."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import chain, groupby
from pathlib import Path

from changen.common.processes.threads import ahead, own_cores
from changen.shards.sample import Sample
from changen.synthesis.dates import paint_dates
from changen.synthesis.painters.painter import Painter
from changen.synthesis.plan import Plan
from changen.synthesis.revisits import Revisits
from changen.synthesis.storyline import Timeline, TimelineMaker
from changen.synthesis.tile_order import tiles_in_order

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
