"""Parcels of a tile take the layout of donors. It is the same with labels and without."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt

from changen.common.regions import MIN_OBJECT_PIXELS
from changen.common.tiles import IGNORE, Image, Instances, Mask, Region, Window
from changen.events.donors import light_gains
from changen.events.event import Guide
from changen.events.plots import (
    Plot,
    bearing_of,
    cut_objects,
    draw_plot,
    random_pixel,
    with_rim,
    within_borders,
)

LARGEST_OBJECT = 64 * 64  # a hall or a block of joined roofs is cut like ground
SUITED_SHARE = 0.75  # of a pool; a parcel needs other ground than the scene's own
OFFERS = 3  # cuts from donors, of which a plot takes the best
BOUNDED_SHARE = 0.7  # the other plots run over roads, as real building sites do
SHARE_SPREAD, MOST_RELIGHTING, FEATHER = 0.8, 0.7, 1.0
SETTINGS = ("changed_share", "donor_guidance")
MOSTLY_ALIKE, PLAIN_TO_SEE = 0.35, 50  # a share of a parcel, and a distance between colours
WIDE = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (25, 25))
LEAST_TRIES, TRIES_A_PARCEL = 8, 4


@dataclass(frozen=True, eq=False)
class Layout:
    """A tile, as a parcel event reads it."""

    image: Image
    kinds: Mask  # classes, or what stands in for them; IGNORE where nothing may change or be lent
    objects: Instances  # each comes or goes whole
    outlines: Instances | None = None  # without labels, the segmenter's objects

    @cached_property
    def areas(self) -> NDArray[np.intp]:
        return np.bincount(self.objects.ravel())

    @cached_property
    def amounts(self) -> NDArray[np.intp]:
        """The pixels of each kind."""
        return np.bincount(self.kinds.ravel(), minlength=IGNORE + 1)


class Rules(NamedTuple):
    odds: NDArray[np.float64]  # that the kind of a row becomes that of a column
    is_change: NDArray[np.bool_]  # whether that counts as change
    borders: Sequence[int]  # the kinds at which a parcel tends to stop
    sides: tuple[int, int]
    changed_share: float
    donor_guidance: float
    by_parcel: bool = False  # kinds that are guessed are too rough to label single pixels

    @classmethod
    def of(
        cls,
        settings: Any,
        odds: NDArray[np.float64],
        is_change: NDArray[np.bool_],
        borders: Sequence[int],
    ) -> "Rules":
        sides = settings["smallest_parcel"], settings["largest_parcel"]
        return cls(odds, is_change, borders, sides, *(settings[name] for name in SETTINGS))


class Cut(NamedTuple):
    """A window of a donor that is flipped and turned."""

    donor: Layout
    turns: int
    direction: int
    window: Window

    def of(self, layer: NDArray[Any]) -> NDArray[Any]:
        turned = np.rot90(layer[:: self.direction], self.turns)
        return np.ascontiguousarray(turned[self.window.slices])


@dataclass
class Grafts:
    """What the parcels so far have made of a tile."""

    image: Image
    kinds: Mask
    outlines: NDArray[np.int64] | None
    taken: Region
    unguided: Region
    changed: Region
    count: int = 0  # of the parcels in which something changed


class Grafter:
    def __init__(
        self, own: Layout, donors: Sequence[Layout], rules: Rules, generator: np.random.Generator
    ) -> None:
        self.own, self.donors, self.rules, self.generator = own, donors, rules, generator
        kinds = len(rules.odds)
        self._allowed, self._is_change = np.zeros((2, IGNORE + 1, IGNORE + 1), bool)
        self._is_change[:kinds, :kinds] = rules.is_change
        self._allowed[:kinds, :kinds] = (rules.odds > 0) | np.eye(kinds, dtype=bool)
        self._amounts = np.stack([donor.amounts[:kinds] for donor in donors]).astype(float)
        self._leaving = np.isin(own.kinds, np.flatnonzero(rules.odds.sum(1)))
        self._bearing = bearing_of(own.image)
        outlines = None if own.outlines is None else own.outlines.astype(np.int64)
        taken, unguided, changed = np.zeros((3, *own.kinds.shape), bool)
        self.done = Grafts(own.image.copy(), own.kinds.copy(), outlines, taken, unguided, changed)

    def run(self) -> Grafts:
        """Adds parcels until about the wanted share has changed."""
        rules, done, so_far = self.rules, self.done, 0
        spread = SHARE_SPREAD * min(rules.changed_share, 1 - rules.changed_share)
        wanted = (rules.changed_share + self.generator.uniform(-spread, spread)) * done.kinds.size
        for _ in range(LEAST_TRIES + round(TRIES_A_PARCEL * wanted / np.prod(rules.sides))):
            if not (free := self._leaving & ~done.taken).any():
                break
            plot = self._fitted(draw_plot(free, rules.sides, self._bearing, self.generator))
            if plot.shape.sum() < MIN_OBJECT_PIXELS or not (cut := self._choose(plot)):
                continue
            shape, kinds, bare = self._joined(plot, cut)
            if not shape.any():
                continue
            parcel, strength = Plot(plot.box, shape), MOST_RELIGHTING * self.generator.random()
            gains = light_gains(cut.donor.image, self.own.image, strength)
            image = cv2.transform(cut.of(cut.donor.image), gains)
            changed = self._change(parcel, kinds, image)
            pixels = int(np.count_nonzero(changed))
            if so_far >= MIN_OBJECT_PIXELS and so_far + pixels / 2 > wanted:
                break
            if rules.by_parcel and not pixels:  # sand and concrete are of one kind
                earlier = self.own.image[plot.box.slices][shape][None]
                image = cv2.transform(image, light_gains(image[shape][None], earlier, 1 - strength))
            self._lay(parcel, cut, kinds, bare, image)
            done.changed[plot.box.slices] |= changed
            done.count, so_far = done.count + bool(pixels), so_far + pixels
        if so_far < MIN_OBJECT_PIXELS:
            self._add_plain_parcel()
        return done

    def guide(self, usable: Region) -> Guide:
        done = self.done
        # Grown first, so that no trace of what stood there is blended back in.
        cover = cv2.GaussianBlur(with_rim(done.taken).astype(np.float32), (0, 0), FEATHER)
        cover[done.taken], cover[~usable] = 1, 0
        return Guide(done.image, cover, done.unguided & usable)

    def _fitted(self, plot: Plot) -> Plot:
        """It stops at roads and shores, and leaves no half of a house."""
        place, shape = plot.box.slices, plot.shape
        if self.generator.random() < BOUNDED_SHARE:
            shape = within_borders(shape, np.isin(self.own.kinds[place], self.rules.borders))
        going, staying = cut_objects(shape, self.own.objects[place], self.own.areas)
        shape = (shape & ~with_rim(staying)) | going
        return Plot(plot.box, shape & self._leaving[place] & ~self.done.taken[place])

    def _choose(self, plot: Plot) -> Cut | None:
        """Draws what the plot's main kind becomes, and finds a cut that has much of that."""
        generator, before = self.generator, self.own.kinds[plot.box.slices][plot.shape]
        odds = self.rules.odds[np.bincount(before).argmax()] * self._amounts.any(0)
        if not odds.any():
            return None
        kind = int(generator.choice(len(odds), p=odds / odds.sum()))
        amounts = self._amounts[:, kind]
        numbers = generator.choice(len(amounts), OFFERS, p=amounts / amounts.sum())
        cuts = [self._cut(self.donors[number], kind, plot.box) for number in numbers]

        def merit(cut: Cut) -> int:
            after = cut.of(cut.donor.kinds)[plot.shape]
            return int((after == kind).sum() - 2 * (~self._allowed[before, after]).sum())

        return max(cuts, key=merit)

    def _cut(self, donor: Layout, kind: int, box: Window) -> Cut:
        turns, direction = int(self.generator.integers(4)), int(self.generator.choice([1, -1]))
        turned = np.rot90(donor.kinds[::direction], turns)
        centre = np.array(random_pixel(turned == kind, self.generator))[::-1]
        sides = np.array(box[2:])
        corner = np.clip(centre - sides // 2, 0, turned.shape[::-1] - sides)
        x, y = corner.tolist()
        return Cut(donor, turns, direction, box._replace(x=x, y=y))

    def _joined(self, plot: Plot, cut: Cut) -> tuple[Region, Mask, Region]:
        """The parcel, its new kinds, and where it is bare of objects that did not fit in it."""
        place, kinds, objects = plot.box.slices, cut.of(cut.donor.kinds), cut.of(cut.donor.objects)
        before, own_objects = self.own.kinds[place], self.own.objects[place]
        allowed = self._allowed[before, kinds] & self._leaving[place] & ~self.done.taken[place]
        # One of the tile's objects goes whole, or stays whole.
        staying = np.isin(own_objects, own_objects[~(plot.shape & allowed)]) & (own_objects > 0)
        allowed &= ~staying
        shape = plot.shape & allowed
        coming, _ = cut_objects(shape, objects, cut.donor.areas)
        shape |= coming & allowed & ~np.isin(objects, objects[coming & ~allowed])
        partial = np.logical_or(*cut_objects(shape, objects, cut.donor.areas))
        # Where open ground lay, it stays. Where an object is going, ground has to be painted.
        shape &= ~partial | (own_objects > 0)
        bare, ground = shape & partial, (objects == 0) & (kinds != IGNORE)
        if bare.any() and ground.any():
            nearest = distance_transform_edt(~ground, return_distances=False, return_indices=True)
            kinds = np.where(bare & self._allowed[before, kinds[*nearest]], kinds[*nearest], kinds)
        return shape, kinds, bare

    def _change(self, parcel: Plot, kinds: Mask, image: Image) -> Region:
        place, shape = parcel.box.slices, parcel.shape
        differs = shape & self._is_change[self.own.kinds[place], kinds]
        if not self.rules.by_parcel:
            return differs
        colours = (cv2.blur(one, (9, 9)).astype(float) for one in (image, self.own.image[place]))
        is_plain = np.linalg.norm(np.subtract(*colours), axis=2) > PLAIN_TO_SEE
        differs |= shape & is_plain & (self.own.kinds[place] != kinds)
        if differs.sum() <= MOSTLY_ALIKE * shape.sum():
            return np.zeros_like(shape)
        return shape & (
            cv2.morphologyEx((shape & ~differs).view(np.uint8), cv2.MORPH_OPEN, WIDE) == 0
        )

    def _lay(self, parcel: Plot, cut: Cut, kinds: Mask, bare: Region, image: Image) -> None:
        (box, shape), done, generator = parcel, self.done, self.generator
        place = box.slices
        blended = shape | (with_rim(shape, 3) & ~done.taken[place] & (kinds != IGNORE))
        done.image[place][blended], done.kinds[place][shape] = image[blended], kinds[shape]
        done.taken[place] |= shape
        done.unguided[place] |= bare if generator.random() < self.rules.donor_guidance else shape
        if done.outlines is not None and cut.donor.outlines is not None:
            outlines = np.where(bare, 0, cut.of(cut.donor.outlines)).astype(np.int64)
            done.outlines[place][shape] = ((outlines + done.outlines.max()) * (outlines > 0))[shape]

    def _add_plain_parcel(self) -> None:
        """No donor had anything else to give, so the generator paints one kind from nothing."""
        done, generator = self.done, self.generator
        odds = self.rules.odds * self.rules.is_change
        if not (free := np.isin(self.own.kinds, np.flatnonzero(odds.sum(1)))).any():
            return
        y, x = random_pixel(free, generator)
        before = self.own.kinds[y, x]
        box, shape = draw_plot(self.own.kinds == before, self.rules.sides, self._bearing, generator)
        kind = generator.choice(len(odds), p=odds[before] / odds[before].sum())
        done.kinds[box.slices][shape] = kind
        for region in (done.taken, done.unguided, done.changed):
            region[box.slices] |= shape
        if done.outlines is not None:
            done.outlines[box.slices][shape] = done.outlines.max() + 1
        done.count += 1
