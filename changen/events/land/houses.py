"""Roofs for a new street: real ones that stand whole in the scene or a donor, or else drawn."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import cv2
import numpy as np
from scipy.ndimage import find_objects

from changen.common.regions import MIN_OBJECT_PIXELS
from changen.common.tiles import Window
from changen.events.drawing import Floats
from changen.events.land.grounds import Grounds
from changen.events.land.layout import Layout

HOUSE_SIDES, HALL_SIDES = (7, 30), (16, 90)  # in metres
SQUARENESS = 0.82  # of the least rectangle around it, which one house fills and a cluster does not
PLAIN_TO_SEE = 22  # in grey levels
REAL_SHARE, FEWEST_REAL = 0.75, 4
HOUSE_COLOURS = [(150, 150, 152), (95, 96, 100), (168, 112, 92), (205, 203, 198), (128, 110, 98)]
HALL_COLOURS = [(226, 228, 228), (196, 200, 204), (82, 122, 180), (150, 153, 156), (120, 160, 196)]


class Roof(NamedTuple):
    """Upright, at the scene's scale, and with a pixel of room on each side."""

    pixels: Floats
    cover: Floats


class _Found(NamedTuple):
    number: int
    centre: tuple[float, float]
    sides: tuple[float, float]
    angle: float


_FOUND: "WeakKeyDictionary[Layout, list[_Found]]" = WeakKeyDictionary()  # donors serve many tiles


class Roofs:
    """Those of one estate, which are of one style."""

    def __init__(self, grounds: Grounds, halls: bool) -> None:
        self.grounds, self.halls, generator = grounds, halls, grounds.generator
        self.lender, self._real = grounds.own, list[_Found]()
        if generator.random() < REAL_SHARE:
            for number in (0, *generator.permutation(len(grounds.lenders))[:4]):
                self.lender = grounds.lenders[number]
                if len(found := self._fitting(self.lender)) >= FEWEST_REAL:
                    self._real = [found[at] for at in generator.permutation(len(found))]
                    break
        self._turn = 0
        colours = generator.choice(HALL_COLOURS if halls else HOUSE_COLOURS, 2)
        self._colours = colours * grounds.light
        least, most = (18, 45) if halls else (11, 18)
        self._side = max(6.0, grounds.own.pixels(generator.uniform(least, most)))

    def next(self) -> Roof:
        if self._real:
            self._turn += 1  # in turn, so that no two neighbours are alike
            return self._cut(self._real[self._turn % len(self._real)])
        return self._drawn()

    def _fitting(self, lender: Layout) -> list[_Found]:
        if lender not in _FOUND:
            _FOUND[lender] = _whole_roofs(lender)
        least, most = np.divide(HALL_SIDES if self.halls else HOUSE_SIDES, lender.metres)
        least = max(least, 5 / self.grounds.scale_of(lender))
        return [one for one in _FOUND[lender] if least <= min(one.sides) <= max(one.sides) <= most]

    def _cut(self, found: _Found) -> Roof:
        lender, scale = self.lender, self.grounds.scale_of(self.lender)
        size = np.ceil(np.multiply(found.sides, scale) + 2).astype(int)
        matrix = cv2.getRotationMatrix2D(found.centre, found.angle, scale)
        matrix[:, 2] += (size - 1) / 2 - found.centre
        own = (lender.objects == found.number).view(np.uint8) * np.uint8(255)
        pixels = cv2.warpAffine(
            lender.image, matrix, size, None, cv2.INTER_CUBIC, cv2.BORDER_REFLECT
        )
        gains = self.grounds.gains_of(lender) ** 0.6 * self.grounds.generator.uniform(0.92, 1.08)
        cover = cv2.warpAffine(own, matrix, size).astype(np.float32) / 255
        return Roof((pixels * gains).astype(np.float32), cover)

    def _drawn(self) -> Roof:
        """A house has a hipped or a gabled roof, and a hall one or more shallow gables."""
        grounds, generator = self.grounds, self.grounds.generator
        width = round(self._side * generator.uniform(0.85, 1.15))
        depth = round(width * generator.uniform(*((1.1, 2.4) if self.halls else (0.75, 1.3))))
        y, x = np.indices((depth, width), np.float32) + 0.5
        if self.halls:
            span = width / generator.integers(1, 4)
            light = 1 + generator.uniform(0.02, 0.07) * np.sign(x % span - span / 2)
            light += 0.025 * np.sin(y * 2 * np.pi / max(3.0, grounds.own.pixels(6)))
        else:
            sideways, lengthways = np.minimum(x, width - x), np.minimum(y, depth - y)
            is_side = sideways < lengthways * generator.choice([0, 1, 1, 99])
            slopes = np.where(is_side, np.sign(x - width / 2), 0.6 * np.sign(y - depth / 2))
            light = 1 + generator.uniform(0.06, 0.18) * slopes
        box = Window(0, 0, width, depth)
        light = light + 0.02 * grounds.spots(1, box) + 0.025 * grounds.spots(6, box)
        colour = generator.choice(self._colours, p=[0.75, 0.25]) * generator.uniform(0.9, 1.08)
        light = cv2.copyMakeBorder(light, 1, 1, 1, 1, cv2.BORDER_REPLICATE)
        cover = cv2.copyMakeBorder(np.ones_like(x), 1, 1, 1, 1, cv2.BORDER_CONSTANT)
        return Roof((light[..., None] * colour).astype(np.float32), cover)


def _standing_out(layout: Layout, number: int, place: tuple[slice, ...]) -> float:
    """From the ground around it. A patch of earth that has an outline does not."""
    wider = tuple(slice(max(0, one.start - 4), one.stop + 4) for one in place)
    own = (layout.objects[wider] == number).view(np.uint8)
    inside, around = (cv2.mean(layout.image[wider], one)[:3] for one in (own, 1 - own))
    return float(np.abs(np.subtract(inside, around)).mean())


def _whole_roofs(layout: Layout) -> list[_Found]:
    found, (height, width) = [], layout.objects.shape
    for number, place in enumerate(find_objects(layout.objects * layout.buildings), 1):
        if place is None or layout.areas[number] < MIN_OBJECT_PIXELS:
            continue
        rows, columns = place
        if 0 in (rows.start, columns.start) or rows.stop == height or columns.stop == width:
            continue
        points = cv2.findNonZero((layout.objects[place] == number).view(np.uint8))
        (x, y), (across, down), angle = cv2.minAreaRect(points)
        is_square = layout.areas[number] >= SQUARENESS * (across + 0.5) * (down + 0.5)
        if is_square and _standing_out(layout, number, place) > PLAIN_TO_SEE:
            centre = x + columns.start, y + rows.start
            found.append(_Found(number, centre, (across + 1, down + 1), angle))
    return found
