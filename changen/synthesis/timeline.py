"""The masks of every date of a sample. No model takes part, so they never depend on hardware."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from changen.common.mix import OTHER
from changen.common.tiles import CONTOUR_CLASSES, Image, Mask, Tile
from changen.events.step import USUAL_COUNTERS, Outcome
from changen.shards.sample import Sample, count_transitions

SAME, DRAWN, REVISITED = "same", "painted", "revisit"
UNKNOWN = "unknown"


@dataclass(frozen=True)
class Timeline:
    index: int
    tile: Tile
    outcomes: list[Outcome]  # one for each date after the first
    counters: Sequence[str] = USUAL_COUNTERS  # the same in every sample of a set
    donors: Collection[str] | None = None  # their scenes, unless the set's samples name none
    days: str | None = None  # how its dates differ, unless the set's samples do not say
    is_reversed: bool = False  # whether the real date comes last
    guides_renew: bool = True
    classes: tuple[str, ...] | None = None  # unless the set's samples count no transitions

    def day_is_drawn(self, date: int) -> bool:
        """For a painted date, counted from the real one. Beside a revisit, the first needs none."""
        return self.days == DRAWN or (self.days == REVISITED and date > 1)

    @cached_property
    def transitions(self) -> Counter[tuple[str, str]]:
        """The pixels of all steps, in the stored order, and with those that keep their class."""
        found, before = Counter[tuple[str, str]](), self.tile.mask
        for outcome in self.outcomes:
            found += _transitions(before, outcome, self.classes or ())
            before = outcome.mask
        return (
            Counter({(b, a): one for (a, b), one in found.items()}) if self.is_reversed else found
        )

    @property
    def facts(self) -> dict[str, Any]:
        donors = sorted(set(self.donors or ()) - {self.tile.source})
        # Never empty, as readers that infer types from the first samples would then find none.
        scenes = {} if self.donors is None else {"scenes": [self.tile.source, *donors]}
        counts = {
            key: sum(one.counts.get(key, 0) for one in self.outcomes) for key in self.counters
        }
        if self.is_reversed:
            counts |= {"created": counts["removed"], "removed": counts["created"]}
        real_date = len(self.outcomes) + 1 if self.is_reversed else 1
        days = {"days": self.days, "revisit": self.tile.revisit_source, "real_date": real_date}
        return {
            "index": self.index,
            "source": self.tile.source,
            **scenes,
            "window": list(self.tile.window),
            "conversion": self.tile.conversion,
            "changed_share": float(np.mean([outcome.change == 1 for outcome in self.outcomes])),
            **counts,
            **(days if self.days else {}),
            **(self._transitions_and_place() if self.classes else {}),
        }

    def _transitions_and_place(self) -> dict[str, Any]:
        counted = sorted(self.transitions.items())
        return {
            "transitions": [{"from": a, "to": b, "pixels": pixels} for (a, b), pixels in counted],
            "crs": self.tile.crs,
            "transform": list(self.tile.transform),
        }

    def sample(self, images: list[Image]) -> Sample:
        masks = [self.tile.mask, *(outcome.mask for outcome in self.outcomes)]
        sample = Sample(images, masks, [outcome.change for outcome in self.outcomes], self.facts)
        return sample.backwards() if self.is_reversed else sample


def _transitions(
    before: Mask, outcome: Outcome, classes: tuple[str, ...]
) -> Counter[tuple[str, str]]:
    if classes != CONTOUR_CLASSES:
        return count_transitions(before, outcome.mask, classes)
    kept, changed = (int(np.count_nonzero(outcome.change == value)) for value in (0, 1))
    rest = {(UNKNOWN, UNKNOWN): kept, (UNKNOWN, OTHER): changed - sum(outcome.named.values())}
    return Counter(outcome.named) + Counter(rest)
