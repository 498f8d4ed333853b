"""Samples by Changen2's method: tiles, then events, then painted dates."""

from collections.abc import Generator, Iterator
from contextlib import ExitStack
from itertools import chain, groupby
from pathlib import Path

from changen.common.processes.threads import ahead, own_cores
from changen.common.randomness import derived_seed
from changen.imagery.tiling import TileReader
from changen.shards.sample import Sample
from changen.synthesis.dates import paint_dates
from changen.synthesis.donor_groups import DonorReader
from changen.synthesis.painters.open_painter import open_painter
from changen.synthesis.painters.painter import Painter
from changen.synthesis.plan import Plan
from changen.synthesis.revisits import Revisits
from changen.synthesis.storyline import Storyline, Storyteller
from changen.synthesis.tile_order import tiles_in_order

MOST_READERS = 16
LEAST_AHEAD = 8  # scenes fall to the workers at random, so one may have several in a row


class Simulation:
    def __init__(self, plan: Plan, painter: Painter | None = None) -> None:
        self.plan, self.reader = plan, plan.reader()
        self.reader.tile(0)  # a source that cannot be read leaves no folder behind
        self.tell, self.painter = Storyteller(plan, self.reader), painter or open_painter(plan)
        self.donors: DonorReader | None = None
        if each := self.tell.steps * self.tell.donors_a_step:
            assert isinstance(self.reader, TileReader)
            seed = derived_seed(plan.settings.seed, "donor")
            self.donors = DonorReader(self.reader, plan.donor_groups, seed, each)
            # It is ground that they mostly give, so they are not moved toward objects.
            self.donors.framing = self.donors.framing._replace(object_focus=0.0)
        self.workers = plan.settings.workers or _usual_workers(self.painter)

    @property
    def skipped(self) -> dict[str, str]:
        return self.reader.skipped.copy()

    def batches(self, shards: list[range], scratch: Path) -> Generator[list[Sample], None, None]:
        size = self.painter.batch_size
        depth = max(2 * size, LEAST_AHEAD)
        with ExitStack() as threads:
            queues = [
                threads.enter_context(ahead(self._stories(worker, shards, scratch), depth))
                for worker in range(self.workers)
            ]
            for _, batch in groupby(chain.from_iterable(shards), lambda index: index // size):
                stories = [next(queues[self._worker_of(index)]) for index in batch]
                yield paint_dates(stories, self.painter, self.plan)

    def revisits(self) -> Revisits | None:
        return Revisits(self.plan, self.reader.skipped) if self.plan.observer else None

    def _worker_of(self, index: int) -> int:
        """By scene, so that no two workers decode the same one."""
        return self.reader.scene_number(index) % self.workers

    def _stories(self, worker: int, shards: list[range], scratch: Path) -> Iterator[Storyline]:
        reader = self.reader.twin() if worker else self.reader
        donors = self.donors and self.donors.twin()
        revisits = self.revisits()
        for indices in shards:
            own = [index for index in indices if self._worker_of(index) == worker]
            needs = list(map(self.tell.donor_indices, own))
            given = tiles_in_order(donors, list(chain(*needs)), scratch) if donors else iter(())
            tiles = tiles_in_order(reader, own, scratch, revisits)
            for index, tile, needed in zip(own, tiles, needs, strict=True):
                lent = [donors.beside(tile, one, next(given)) for one in needed] if donors else []
                yield self.tell(index, tile, lent)


def _usual_workers(painter: Painter) -> int:
    """A painter that needs several readers is on a GPU, and leaves all cores to them."""
    if painter.usual_readers == 1:
        return 1
    return min(max(painter.usual_readers, own_cores()), MOST_READERS)
