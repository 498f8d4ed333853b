"""Samples by Changen2's method: tiles, then events, then painted dates."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

from changen.shards.sample import Sample
from changen.synthesis.painter import Painter
from changen.synthesis.plan import Plan
from changen.synthesis.storyline import Storyteller
from changen.synthesis.tile_order import tiles_in_order


class Diffusion:
    def __init__(self, plan: Plan) -> None:
        self.reader = plan.reader()
        self.reader.tile(0)  # a source that cannot be read leaves no folder behind
        self.tell, self.paint = Storyteller(plan, self.reader), Painter(plan)

    @property
    def skipped(self) -> dict[str, str]:
        return self.reader.skipped

    def batches(self, indices: range, scratch: Path) -> Iterator[list[Sample]]:
        stories = map(self.tell, indices, tiles_in_order(self.reader, indices, scratch))
        for _, batch in groupby(stories, lambda story: story.index // self.paint.batch_size):
            yield self.paint(list(batch))
