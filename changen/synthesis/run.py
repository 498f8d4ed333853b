"""Fills a folder with the shards that it still lacks."""

from collections.abc import Callable, Iterator
from itertools import groupby

from changen.shards.manifest import ShardSet
from changen.shards.sample import Sample
from changen.shards.tar import shard_name, write_shard
from changen.synthesis.painter import Painter
from changen.synthesis.plan import Plan
from changen.synthesis.storyline import Storyteller
from changen.synthesis.tile_order import tiles_in_order


def synthesise(plan: Plan, shards: ShardSet, advance: Callable[[int], None]) -> None:
    """`advance` is told of each batch of finished samples."""
    reader = plan.reader()
    reader.tile(0)  # a source that cannot be read leaves no folder behind
    tell, paint = Storyteller(plan, reader), Painter(plan)

    def samples(indices: range) -> Iterator[Sample]:
        stories = map(tell, indices, tiles_in_order(reader, indices, shards.folder))
        for _, batch in groupby(stories, lambda story: story.index // paint.batch_size):
            painted = paint(list(batch))
            yield from painted
            advance(len(painted))

    shards.save()
    for number in shards.pending():
        path = shards.folder / shard_name(number)
        entry = write_shard(path, samples(shards.indices(number)), plan.settings.image_format)
        shards.skipped |= reader.skipped
        shards.add(entry)
