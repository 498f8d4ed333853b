"""The masks of every date of a sample. No model takes part, so they never depend on hardware."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from changen.common.randomness import stream
from changen.common.tiles import Image, Mask, Region, Tile
from changen.events.built_in import build_events
from changen.events.donors import Donor, Surfaces
from changen.events.doubt import doubtful_objects
from changen.events.event import Event, Setup, Site
from changen.events.simulator import checked_odds
from changen.events.step import USUAL_COUNTERS, Outcome, take_step
from changen.imagery.drawn_masks import DrawnMasks, draw_mask
from changen.imagery.tiling import TileReader
from changen.shards.sample import Sample
from changen.synthesis.donors import Donors
from changen.synthesis.plan import Plan

EXAMPLE_SIDE, EXAMPLES_WANTED, EXAMPLES_TRIED = 256, 32, 128
SAME, DRAWN, REVISITED = "same", "painted", "revisit"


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

    def day_is_drawn(self, date: int) -> bool:
        """For a painted date, counted from the real one. Beside a revisit, the first needs none."""
        return self.days == DRAWN or (self.days == REVISITED and date > 1)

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
        }

    def sample(self, images: list[Image]) -> Sample:
        masks = [self.tile.mask, *(outcome.mask for outcome in self.outcomes)]
        sample = Sample(images, masks, [outcome.change for outcome in self.outcomes], self.facts)
        return sample.backwards() if self.is_reversed else sample


class TimelineMaker:
    def __init__(self, plan: Plan, reader: TileReader | DrawnMasks) -> None:
        self.seed, self.steps = plan.settings.seed, plan.settings.frames - 1
        self.classes, self._names_donors = plan.classes, plan.groups_donors
        self._place_of = plan.source.place_of if plan.source else {}
        odds = checked_odds(plan.transitions, plan.classes)
        examples = partial(_example_masks, plan, reader)
        given = odds if plan.settings.transitions else None
        setup = Setup(plan.classes, plan.event_names, plan.settled, odds, examples, given)
        self.events = build_events(plan.events, setup, contours=bool(plan.segments))
        own = (event.counter or event.name for event in self.events)
        self._counters = list(dict.fromkeys([*USUAL_COUNTERS, *own]))
        self._drawn = [event for event in self.events if event.share is None]
        self._settled = settled = plan.settled
        self._doubted = plan.objects if settled["doubt_labels"] and not plan.segments else []
        # Swapped dates must show no event that was not asked for.
        names = {event.name for event in self.events}
        self._may_swap = settled["either_date"] and all(
            one.undone_by in names for one in self.events
        )
        self._tells_days = any(settled[name] for name in ("another_day", "revisits", "either_date"))
        self.donors: Donors | None = None
        each = max(event.donors for event in self.events)
        if each or any(event.chooses_donors for event in self.events):
            assert isinstance(reader, TileReader)
            self.donors = Donors(reader, plan.donor_groups, self.steps, each)

    def _lent(self, index: int, tile: Tile) -> list[dict[str, list[Donor]]]:
        """For each step, the donors of each event that may run."""
        events, lend = list(chain(*self._events_of(index))), self.donors
        return [
            {one.name: lend(one, index, tile, step) for one in events} if lend else {}
            for step in range(self.steps)
        ]

    def __call__(self, index: int, tile: Tile) -> Timeline:
        generator = stream(self.seed, "events", index)
        (drawn, following), lent = self._events_of(index), self._lent(index, tile)
        mask, instances, latest, outcomes = tile.mask, tile.instances, tile.image, list[Outcome]()
        doubted: Region | bool = False
        if self._doubted and tile.image is not None:
            doubted = doubtful_objects(tile.image, tile.mask, self._doubted)
        for step, donors in enumerate(lent):
            site = Site.at(self.classes, tile.mask, mask, tile.image, instances)
            if latest is not None:
                for guide in outcomes[-1].guides if outcomes else ():
                    latest = guide.laid_over(latest)
                site = replace(site, surfaces=Surfaces(latest, tile.metres), doubted=doubted)
            # What takes the others' place happens once, or a series would be razed at every date.
            then = [
                one for one in following if not one.excludes_others or step == index % len(lent)
            ]
            outcomes.append(take_step(site, drawn, then, generator, donors))
            mask, instances = outcomes[-1].mask, outcomes[-1].instances
        offered = {one.source for donors in lent for one in chain(*donors.values())}
        if tile.source in self._place_of:  # so that no split parts the dates of one place
            offered.add(self._place_of[tile.source])
        days = DRAWN if self._happens("day", index, self._settled["another_day"]) else SAME
        return Timeline(
            index,
            tile,
            outcomes,
            self._counters,
            offered if self._names_donors else None,
            (REVISITED if tile.revisit_source else days) if self._tells_days else None,
            self._may_swap and self._happens("order", index, 0.5),
            all(event.renews_ground for event in self.events),
        )

    def _happens(self, what: str, index: int, share: float) -> bool:
        return stream(self.seed, what, index).random() < share

    def _events_of(self, index: int) -> tuple[list[Event], list[Event]]:
        """Those that may be drawn, and those that follow them."""
        if self._happens("unchanged", index, self._settled["unchanged_share"]):
            return [], []
        following = [one for one in self.events if self._happens(one.name, index, one.share or 0)]
        return self._drawn, following


def _example_masks(plan: Plan, reader: TileReader | DrawnMasks) -> list[Mask]:
    """Masks from all over the source whose objects can be copied; drawn ones if it has none."""
    objects, seed, masks = plan.objects, plan.settings.seed, []
    if isinstance(reader, TileReader):
        # A scene is decoded only once for this, so a small source gives one large tile a scene.
        scenes = min(EXAMPLES_TRIED, len(reader.source.scenes))
        side = EXAMPLE_SIDE * (1 if scenes >= EXAMPLES_WANTED else 4)
        for index in range(scenes):
            mask = reader.draw(
                reader.scene_number(index), stream(seed, "example", index), side
            ).mask
            if np.isin(mask, objects).any():
                masks.append(mask)
            if len(masks) == EXAMPLES_WANTED:
                break
    if masks or not objects:
        return masks
    drawn = (draw_mask(EXAMPLE_SIDE, stream(seed, "example", index)) for index in range(8))
    return [mask * np.uint8(objects[0]) for mask in drawn]
