"""Fills a folder with this process's share of the shards that it still lacks."""

import logging
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import Protocol

import cv2

from changen.common.errors import require
from changen.shards.sample import Sample
from changen.shards.shard_set import ShardSet
from changen.synthesis.plan import Plan
from changen.synthesis.simulation import Simulation

log = logging.getLogger(__name__)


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
