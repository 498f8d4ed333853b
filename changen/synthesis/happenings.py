"""What happens to each sample, and in which tile. No model takes part, so hardware has no say."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from changen.common.errors import require
from changen.common.files.typed_mix import UNCHANGED
from changen.common.mix import OTHER, Mix
from changen.common.randomness import stream
from changen.common.tiles import Mask, Region, Tile
from changen.events.built_in import build_events
from changen.events.donors import Donor, Surfaces
from changen.events.doubt import doubtful_objects
from changen.events.event import Event, Setup, Site
from changen.events.simulator import checked_odds
from changen.events.step import USUAL_COUNTERS, Outcome, take_step
from changen.imagery.drawn_masks import DrawnMasks, draw_mask
from changen.imagery.tiling import TileReader
from changen.synthesis.donors import CACHE_BYTES, Donors
from changen.synthesis.plan import Plan
from changen.synthesis.timeline import DRAWN, REVISITED, SAME, Timeline

if TYPE_CHECKING:
    from changen.synthesis.revisits import Revisits

EXAMPLE_SIDE, EXAMPLES_WANTED, EXAMPLES_TRIED = 256, 32, 128
TRIES_FOR_ROOM, TRIES_FOR_A_MIX, TRIES_A_TILE = 6, 120, 2
ANY_CHANGE = "any change"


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
        self._counted = plan.classes if plan.revision else None
        self._mix = Mix(settled["mix"], plan.kinds) if settled["mix"] else None
        self._needs_room = any(event.needs_room for event in self.events)
        self._spare = reader.twin(CACHE_BYTES) if isinstance(reader, TileReader) else reader
        self.revisits: Revisits | None = None
        if plan.observer:
            from changen.synthesis import revisits  # it brings rasterio

            self.revisits = revisits.Revisits(plan, reader.skipped)
        self.donors: Donors | None = None
        each = max(event.donors for event in self.events)
        if each or any(event.chooses_donors for event in self.events):
            assert isinstance(reader, TileReader)
            self.donors = Donors(reader, plan.donor_groups, self.steps, each, plan.donor_pool)

    def __call__(self, index: int, tile: Tile) -> Timeline:
        """Where `tile` has no room for what is asked of the sample, another takes its place."""
        if self._mix:
            return self._tried(index, tile, self._mix.asked_of(index))[0]
        is_unchanged = self._happens("unchanged", index, self._settled["unchanged_share"])
        return self._tried(index, tile, UNCHANGED if is_unchanged else ANY_CHANGE)[0]

    def require_mix_is_possible(self, tile: Tile) -> None:
        for asked, share in self._mix.shares.items() if self._mix else ():
            what = "a change that it does not name" if asked == OTHER else f"'{asked}'"
            require(
                not share or self._tried(0, tile, asked)[1],
                f"--mix leaves {share:.0%} for {what}, and {TRIES_FOR_A_MIX} tries gave no sample "
                "with that. The source may lack the class or the room, or --events or "
                "--transitions may rule it out.",
            )

    def _tried(self, index: int, tile: Tile, asked: str) -> tuple[Timeline, bool]:
        """With whether it shows what was asked. If no try does, it is the first."""
        generator, first = stream(self.seed, "events", index), None
        is_reversed = self._may_swap and self._happens("order", index, 0.5)
        tries = TRIES_FOR_A_MIX if self._mix else TRIES_FOR_ROOM if self._needs_room else 1
        for tried in range(tries):
            if tried and tried % TRIES_A_TILE == 0:
                tile = self._another_tile(index, tried)
            # What is asked for may not be possible backwards.
            backwards = is_reversed and not (tried and self._mix and asked != OTHER)
            timeline = self._timeline(index, tile, asked, backwards, generator)
            if self._shows(timeline, asked):
                return timeline, True
            first = first or timeline
        assert first is not None
        return first, False

    def _shows(self, timeline: Timeline, asked: str) -> bool:
        if self._mix:
            return self._mix.shown_by(timeline.transitions) == asked
        return asked == UNCHANGED or any(any(one.counts.values()) for one in timeline.outcomes)

    def _another_tile(self, index: int, tried: int) -> Tile:
        reader, generator = self._spare, stream(self.seed, "another tile", index, tried)
        if not isinstance(reader, TileReader):
            return reader.tile(int(generator.integers(2**31)))
        tile = reader.framed(int(generator.integers(len(reader.source.scenes))), generator)
        return self.revisits.added_to(tile, index) if self.revisits else tile

    def _lent(self, events: list[Event], index: int, tile: Tile) -> list[dict[str, list[Donor]]]:
        """For each step, the donors of each event that may run."""
        lend = self.donors
        return [
            {one.name: lend(one, index, tile, step) for one in events} if lend else {}
            for step in range(self.steps)
        ]

    def _timeline(
        self, index: int, tile: Tile, asked: str, is_reversed: bool, generator: np.random.Generator
    ) -> Timeline:
        drawn, following = ([], []) if asked == UNCHANGED else self._events_of(index)
        lent = self._lent([*drawn, *following], index, tile)
        wanted = self._mix.wanted.get(asked) if self._mix else None
        wanted = wanted.T if wanted is not None and is_reversed else wanted
        mask, instances, latest, outcomes = tile.mask, tile.instances, tile.image, list[Outcome]()
        doubted: Region | bool = False
        if drawn and self._doubted and tile.image is not None:
            doubted = doubtful_objects(tile.image, tile.mask, self._doubted)
        for step, donors in enumerate(lent):
            site = Site.at(self.classes, tile.mask, mask, tile.image, instances)
            if latest is not None:
                for guide in outcomes[-1].guides if outcomes else ():
                    latest = guide.laid_over(latest)
                site = replace(
                    site, surfaces=Surfaces(latest, tile.metres), doubted=doubted, wanted=wanted
                )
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
            is_reversed,
            all(event.renews_ground for event in self.events),
            self._counted,
        )

    def _happens(self, what: str, index: int, share: float) -> bool:
        return stream(self.seed, what, index).random() < share

    def _events_of(self, index: int) -> tuple[list[Event], list[Event]]:
        """Those that may be drawn, and those that follow them."""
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
