"""Fills a folder with the shards that it still lacks."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from changen.shards.manifest import ShardSet
from changen.shards.sample import Sample
from changen.shards.tar import shard_name, write_shard
from changen.synthesis.baselines import BASELINES
from changen.synthesis.plan import Plan


class Method(Protocol):
    @property
    def skipped(self) -> dict[str, str]: ...

    def batches(self, indices: range, scratch: Path) -> Iterator[list[Sample]]: ...


def open_method(plan: Plan) -> Method:
    if plan.settings.method in BASELINES:
        return BASELINES[plan.settings.method](plan)
    from changen.synthesis.diffusion import Diffusion

    return Diffusion(plan)


def synthesise(plan: Plan, shards: ShardSet, advance: Callable[[int], None]) -> None:
    """`advance` is told of each batch of finished samples."""
    method = open_method(plan)

    def samples(indices: range) -> Iterator[Sample]:
        for batch in method.batches(indices, shards.folder):
            yield from batch
            advance(len(batch))

    shards.save()
    for number in shards.pending():
        path = shards.folder / shard_name(number)
        entry = write_shard(path, samples(shards.indices(number)), plan.settings.image_format)
        shards.skipped |= method.skipped
        shards.add(entry)
