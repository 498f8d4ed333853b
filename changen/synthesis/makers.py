"""What makes a run's samples: a simulation and its painter, or a baseline."""

from collections.abc import Callable, Generator
from itertools import groupby
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, Protocol

from changen.common.processes.threads import ahead
from changen.shards.sample import Sample
from changen.synthesis.dates import paint_dates
from changen.synthesis.happenings import TimelineMaker
from changen.synthesis.painters.painter import Painter
from changen.synthesis.plan import Plan
from changen.synthesis.tile_order import tiles_in_order

LEAST_AHEAD = 4

# Each gives a batch's samples. What is left to do for that needs no painter.
Batches = Generator[Callable[[], list[Sample]], None, None]


class SampleMaker(Protocol):
    """For one worker."""

    plan: Plan

    @property
    def painter(self) -> Painter: ...

    @property
    def skipped(self) -> dict[str, str]: ...

    def batches(self, indices: range, scratch: Path, painter: Painter) -> Batches: ...

    def check(self) -> None:
        """Raises what would stop the run at once, so that it leaves no folder behind."""


class Simulation:
    def __init__(self, plan: Plan, painter: Painter | None = None) -> None:
        self.plan, self.reader = plan, plan.reader()
        self._painter = painter or plan.settings.painter
        self.timeline_of = TimelineMaker(plan, self.reader)

    @property
    def painter(self) -> Painter:
        """It is loaded last, as that takes longest."""
        self._painter = self._painter or _made_by_method(self.plan)
        return self._painter

    @property
    def skipped(self) -> dict[str, str]:
        return self.reader.skipped

    def check(self) -> None:
        self.timeline_of.require_mix_is_possible(self.reader.tile(0))
        self._painter = self.painter

    def batches(self, indices: range, scratch: Path, painter: Painter) -> Batches:
        size = painter.batch_size
        tiles = tiles_in_order(self.reader, indices, scratch, self.timeline_of.revisits)
        with ahead(map(self.timeline_of, indices, tiles), max(size, LEAST_AHEAD)) as timelines:
            for _, batch in groupby(indices, lambda index: index // size):
                yield paint_dates([next(timelines) for _ in batch], painter, self.plan)


def open_maker(plan: Plan, painter: Painter | None = None) -> SampleMaker:
    maker: Any = (
        Simulation(plan, painter) if plan.settings.way.has_events else _made_by_method(plan)
    )
    return maker


def _made_by_method(plan: Plan) -> Any:
    return resolve_name(f"changen.synthesis.{plan.settings.way.maker}")(plan)
