"""The parcel events: a few pieces of ground are cleared, built on, paved, flooded or overgrown."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import MIN_OBJECT_PIXELS, contours_of
from changen.common.tiles import IGNORE, Image, Mask, Region
from changen.events.donors import Donor, best_suited
from changen.events.drawing import Floats, grown
from changen.events.event import Effect, Event, Guide, Setup, Site
from changen.events.land.grounds import Grounds
from changen.events.land.layout import (
    ROUGH_KINDS,
    Cover,
    Layout,
    cover_of,
    guessed_layout,
    labelled_layout,
)
from changen.events.land.works import Builder, Work

PLANTS, BARE, PAVED, ROAD, WATER, BUILDING, OTHER, _ = Cover
# Building on open ground is the commonest real change. Roads stay, and nothing is built on water.
DEVELOPMENT: dict[Cover, dict[Cover, float]] = {
    PLANTS: {BUILDING: 4, BARE: 3.5, PAVED: 0.8, ROAD: 1.2, WATER: 1, PLANTS: 0.3, OTHER: 1},
    BARE: {BUILDING: 4, PLANTS: 3, PAVED: 0.3, ROAD: 1, WATER: 0.6, BARE: 0.3, OTHER: 1},
    PAVED: {BUILDING: 2, PLANTS: 1.5, BARE: 0.3, ROAD: 0.1, WATER: 0.1},
    BUILDING: {BARE: 1, PLANTS: 0.7, PAVED: 0.2},
    WATER: {BARE: 1.2, PLANTS: 0.4},
    OTHER: {BARE: 1, PLANTS: 1},
}
SIDES = (18, 260)  # in metres
SHARE_SPREAD, LONGEST = 0.7, 2.2  # the second is a plot's length over its width
TRIES, TRIES_A_SHARE = 8, 60
SUITED_SHARE = 0.6  # of a pool
PLAIN_TO_SEE = 9  # the mean difference of colours that a change needs, in grey levels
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
        np.fill_diagonal(self._odds, 0)

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        done = self._parcels(site, generator)
        return Effect(done.kinds, done.count, done.guide(site.mask != IGNORE))

    def _layout(self, tile: Site | Donor) -> Layout:
        assert tile.surfaces is not None
        return labelled_layout(tile.surfaces, tile.mask, self._covers)

    def _parcels(self, site: Site, generator: np.random.Generator) -> Parcels:
        """Adds parcels until about the wanted share has changed."""
        assert site.surfaces is not None
        own, share = self._layout(site), self._settings["changed_share"]
        lent = best_suited(site.donors, site.surfaces, SUITED_SHARE if self._settings["suited_donors"] else 1)
        odds = self._odds if site.wanted is None else site.wanted * (self._odds + 0.05)
        # A transition that is asked for by itself must be most of what changes.
        alone = site.wanted is not None and not site.wanted[self._odds > 0].mean() > 0.5
        grounds = Grounds(own, [one.layout(self._layout) for one in lent], generator)
        builder = Builder(grounds, self._covers, (self._odds > 0) | (odds > 0))
        empty = np.zeros(own.kinds.shape, np.float32)
        done = Parcels(own.image.copy(), empty, own.kinds.copy(), empty.astype(np.int64), empty > 0)
        weights = odds * own.amounts[: len(odds), None]
        spread = SHARE_SPREAD * min(share, 1 - share)
        left = wanted = (share + generator.uniform(-spread, spread)) * own.kinds.size
        for _ in range(TRIES + round(TRIES_A_SHARE * share) if weights.any() else 0):
            drawn = generator.choice(weights.size, p=weights.ravel() / weights.sum())
            before, after = divmod(int(drawn), len(odds))
            sides = self._sides(own, left * generator.uniform(0.4, 1.1), generator)
            work = builder.work(before, after, sides, alone)
            pixels = _shown_change(work, own) if work else 0
            if work is None or pixels < max(MIN_OBJECT_PIXELS, sides[0] * sides[1] / 8):
                continue
            self._lay(work, done, generator)
            builder.free[work.box.slices] &= ~grown(work.cover > 0, APART)
            done.transitions[self._names[before], self._names[after]] += pixels
            done.count, left = done.count + 1, left - pixels
            if left <= wanted / 6:
                break
        return done

    def _sides(self, own: Layout, area: float, generator: np.random.Generator) -> tuple[float, float]:
        """In pixels. Limits that are given come before the usual ones."""
        least, most = (self._settings.get(f"{one}_parcel") for one in ("smallest", "largest"))
        usual = np.clip(np.divide(SIDES, own.metres), 10, np.multiply(len(own.kinds), (0.3, 0.9)))
        least = least or min(usual[0], most or usual[0])
        stretch = LONGEST ** generator.uniform(-0.5, 0.5)
        sides = np.sqrt(area) * np.array([stretch, 1 / stretch])
        width, length = sides.clip(least, most or max(least, usual[1])).tolist()
        return width, length

    def _lay(self, work: Work, done: Parcels, generator: np.random.Generator) -> None:
        place, shape = work.box.slices, work.kinds != IGNORE
        laid = work.cover > done.cover[place]
        done.image[place][laid] = np.rint(work.pixels[laid].clip(0, 255))
        done.cover[place][laid], done.kinds[place][shape] = work.cover[laid], work.kinds[shape]
        done.numbers[place][shape] = done.numbers.max() + 1 + work.houses[shape]
        if generator.random() >= self._settings["donor_guidance"]:
            done.unguided[place] |= shape


class UnlabelledParcel(Parcel):
    """Without labels, five rough kinds of ground stand in for classes."""

    on_contours, adds_contours, takes_odds, undone_by = True, True, False, "parcel"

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
        return Effect(contours, done.count, guide, changed, instances, kinds=done.kinds, named=done.transitions)

    def _layout(self, tile: Site | Donor) -> Layout:
        assert tile.surfaces is not None
        assert tile.instances is not None
        return guessed_layout(tile.surfaces, tile.mask, tile.instances)


def development_odds(classes: Sequence[str]) -> NDArray[np.float64]:
    """The odds of a cover are shared among its classes."""
    covers = [cover_of(name) for name in classes]
    return np.array(
        [[DEVELOPMENT.get(a, {}).get(b, 0) / covers.count(b) for b in covers] for a in covers], float
    )


def _shown_change(work: Work, own: Layout) -> int:
    """The pixels that it changes; none if a viewer could not tell."""
    place = work.box.slices
    changed = (work.kinds != IGNORE) & (work.kinds != own.kinds[place])
    difference = cv2.absdiff(*(cv2.blur(one, (3, 3)) for one in (work.pixels, own.image[place].astype(np.float32))))
    is_plain = np.mean(cv2.mean(difference, changed.view(np.uint8))[:3]) > PLAIN_TO_SEE
    return int(np.count_nonzero(changed)) * bool(is_plain)
