"""Samples by Changen2's method: tiles, then events, then painted dates."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import chain, groupby
from pathlib import Path

from changen.common.processes.threads import ahead
from changen.shards.sample import Sample
from changen.synthesis.painter import Painter
from changen.synthesis.plan import Plan
from changen.synthesis.storyline import Storyline, Storyteller
from changen.synthesis.tile_order import tiles_in_order

GPU_WORKERS = 4


class Diffusion:
    def __init__(self, plan: Plan) -> None:
        self.reader = plan.reader()
        self.reader.tile(0)  # a source that cannot be read leaves no folder behind
        self.tell, self.paint = Storyteller(plan, self.reader), Painter(plan)
        self.donors = plan.donor_reader() if self.tell.redevelopment else None
        on_cpu = self.paint.device.type == "cpu"
        self.workers = plan.settings.workers or (1 if on_cpu else GPU_WORKERS)

    @property
    def skipped(self) -> dict[str, str]:
        return self.reader.skipped.copy() | (self.donors.skipped.copy() if self.donors else {})

    def batches(self, shards: list[range], scratch: Path) -> Generator[list[Sample], None, None]:
        size = self.paint.batch_size
        with ExitStack() as threads:
            queues = [
                threads.enter_context(ahead(self._stories(worker, shards, scratch), 2 * size))
                for worker in range(self.workers)
            ]
            for _, batch in groupby(chain.from_iterable(shards), lambda index: index // size):
                yield self.paint([next(queues[self._worker_of(index)]) for index in batch])

    def _worker_of(self, index: int) -> int:
        """By scene, so that no two workers decode the same one."""
        return self.reader.scene_number(index) % self.workers

    def _stories(self, worker: int, shards: list[range], scratch: Path) -> Iterator[Storyline]:
        reader = self.reader.twin() if worker else self.reader
        donors = self.donors and self.donors.twin()
        for indices in shards:
            own = [index for index in indices if self._worker_of(index) == worker]
            needy = [index for index in own if self.tell.needs_donor(index)]
            given = tiles_in_order(donors, needy, scratch) if donors else iter(())
            for index, tile in zip(own, tiles_in_order(reader, own, scratch), strict=True):
                yield self.tell(index, tile, next(given) if self.tell.needs_donor(index) else None)
