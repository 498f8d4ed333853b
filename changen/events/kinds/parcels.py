"""The parcel events: a few pieces of ground are cleared, built on, paved, flooded or overgrown."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import contours_of
from changen.common.tiles import IGNORE, ROUGH_KINDS, Image, Mask, Region
from changen.events.donors import Donor, best_suited
from changen.events.drawing import Floats, grown
from changen.events.event import Effect, Event, Guide, Setup, Site
from changen.events.land.grounds import Grounds
from changen.events.land.layout import (
    BUILT,
    Cover,
    Layout,
    cover_of,
    guessed_layout,
    labelled_layout,
)
from changen.events.land.sizes import Sizes
from changen.events.land.works import Builder, Work

PLANTS, BARE, PAVED, ROAD, WATER, BUILDING, OTHER, _ = Cover
# Building on open ground is the commonest real change. Roads stay, and nothing is built on water.
DEVELOPMENT: dict[Cover, dict[Cover, float]] = {
    PLANTS: {BUILDING: 4, BARE: 3.5, PAVED: 0.8, ROAD: 1.0, WATER: 1.8, PLANTS: 0.1, OTHER: 1},
    BARE: {BUILDING: 2, PLANTS: 3, PAVED: 0.1, ROAD: 0.5, WATER: 0.5, BARE: 0.1, OTHER: 1},
    PAVED: {BUILDING: 0.4, PLANTS: 1.5, BARE: 0.05, ROAD: 0.05, WATER: 0.05},
    BUILDING: {BARE: 0.3, PLANTS: 0.7, PAVED: 0.05},
    WATER: {BARE: 1.2, PLANTS: 0.4},
    OTHER: {BARE: 1, PLANTS: 1},
}
SUITED_SHARE = 0.6  # of a pool
PLAIN_TO_SEE = 20  # the mean difference of colours that a change needs, in grey levels
APART = 3  # pixels between parcels


@dataclass
class Parcels:
    """What the parcels so far have made of a tile."""

    image: Image
    cover: Floats
    kinds: Mask
    numbers: NDArray[np.int64]  # of the parcels and their houses; 0 where the ground stays
    unguided: Region
    transitions: Counter[tuple[str, str]] = field(default_factory=Counter)  # each parcel's main one
    count: int = 0

    def guide(self, usable: Region) -> Guide:
        return Guide(self.image, self.cover * usable, self.unguided & usable)


class Parcel(Event):
    name, counter, renews_ground = "parcel", "parcels", False
    chooses_donors, takes_odds, needs_room = True, True, True

    def __init__(self, setup: Setup) -> None:
        self._settings, given = setup.settings, setup.given_transitions
        self._names = ROUGH_KINDS if self.on_contours else setup.classes
        self._covers = [cover_of(name) for name in self._names]
        self._odds = development_odds(self._names) if given is None else given.copy()
        self._odds_are_given = given is not None
        np.fill_diagonal(self._odds, 0)

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        done = self._parcels(site, generator)
        return Effect(done.kinds, done.count, done.guide(site.mask != IGNORE))

    def _layout(self, tile: Site | Donor) -> Layout:
        assert tile.surfaces is not None
        return labelled_layout(tile.surfaces, tile.mask, self._covers)

    def _parcels(self, site: Site, generator: np.random.Generator) -> Parcels:
        assert site.surfaces is not None
        own = self._layout(site)
        lent = best_suited(
            site.donors, site.surfaces, SUITED_SHARE if self._settings["suited_donors"] else 1
        )
        odds, alone = self._odds_for(site.wanted), site.wanted is not None
        grounds = Grounds(own, [one.layout(self._layout) for one in lent], self._covers, generator)
        builder = Builder(grounds, (self._odds > 0) | (odds > 0))
        empty = np.zeros(own.kinds.shape, np.float32)
        done = Parcels(own.image.copy(), empty, own.kinds.copy(), empty.astype(np.int64), empty > 0)
        weights = odds * own.amounts[: len(odds), None]
        sizes = Sizes(own, self._settings, generator)
        for sides, least in sizes if weights.any() else ():
            drawn = generator.choice(weights.size, p=weights.ravel() / weights.sum())
            before, after = divmod(int(drawn), len(odds))
            work = builder.work(before, after, sides, alone)
            if work is None or (pixels := _shown_change(work, own)) < least:
                continue
            sizes.note(pixels)
            self._lay(work, done, (self._names[before], self._names[after]), generator)
            builder.free[work.box.slices] &= ~grown(work.cover > 0, APART)
        return done

    def _odds_for(self, wanted: Region | None) -> NDArray[np.float64]:
        """A mix may ask for what is not usual, but not for what --transitions rules out."""
        if wanted is None:
            return self._odds
        odds = self._odds * wanted
        return odds if odds.any() or self._odds_are_given else wanted.astype(float)

    def _lay(
        self, work: Work, done: Parcels, transition: tuple[str, str], generator: np.random.Generator
    ) -> None:
        place, shape = work.box.slices, work.kinds != IGNORE
        laid = work.cover > done.cover[place]
        done.image[place][laid] = np.rint(work.pixels[laid].clip(0, 255))
        done.cover[place][laid], done.kinds[place][shape] = work.cover[laid], work.kinds[shape]
        done.numbers[place][shape] = done.numbers.max() + 1 + work.houses[shape]
        done.transitions[transition] += int(np.count_nonzero(shape))
        done.count += 1
        if generator.random() >= self._settings["donor_guidance"]:
            done.unguided[place] |= shape


class UnlabelledParcel(Parcel):
    """Without labels, five rough kinds of ground stand in for classes."""

    on_contours, adds_contours, takes_odds, undone_by = True, True, False, "parcel"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        # An outline is often a part of a roof. Houses vanish when the dates are swapped.
        self._odds[BUILT] = 0

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        assert site.instances is not None
        done = self._parcels(site, generator)
        # Kinds that are guessed are too rough to label single pixels, so a parcel changes whole.
        changed = done.numbers > 0
        outlines = np.where(changed, done.numbers + site.instances.max(), site.instances)
        # Numbered anew, as a long series would run out of ids.
        in_use = np.bincount(outlines.ravel()) > 0
        in_use[0] = False
        instances = (np.cumsum(in_use) * in_use).astype(np.uint16)[outlines]
        contours = np.where(grown(changed, 1.5), contours_of(instances), site.mask)
        guide = done.guide(site.mask != IGNORE)
        return Effect(
            contours,
            done.count,
            guide,
            changed,
            instances,
            kinds=done.kinds,
            named=done.transitions,
        )

    def _layout(self, tile: Site | Donor) -> Layout:
        assert tile.surfaces is not None
        assert tile.instances is not None
        return guessed_layout(tile.surfaces, tile.mask, tile.instances)


def development_odds(classes: Sequence[str]) -> NDArray[np.float64]:
    """The odds of a cover are shared among its classes."""
    covers = [cover_of(name) for name in classes]
    return np.array(
        [[DEVELOPMENT.get(a, {}).get(b, 0) / covers.count(b) for b in covers] for a in covers],
        float,
    )


def _shown_change(work: Work, own: Layout) -> int:
    """The pixels that it changes; none if a viewer could not tell."""
    place = work.box.slices
    changed = (work.kinds != IGNORE) & (work.kinds != own.kinds[place])
    difference = cv2.absdiff(
        *(cv2.blur(one, (3, 3)) for one in (work.pixels, own.image[place].astype(np.float32)))
    )
    is_plain = np.mean(cv2.mean(difference, changed.view(np.uint8))[:3]) > PLAIN_TO_SEE
    return int(np.count_nonzero(changed)) * bool(is_plain)
