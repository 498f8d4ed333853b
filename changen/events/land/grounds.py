"""The pixels of new ground: a donor's, at the scene's scale and in its light, or else drawn."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Window
from changen.events.drawing import Floats, mottle, sun_of, swept
from changen.events.land.layout import Cover, Layout

SCALES = (0.4, 1.7)  # a donor's pixel, in the scene's
LEAST_DEPTH, ENOUGH_SEEN = 5, 150  # in pixels: half of a piece of a donor, and of a kind's colour
# How often a donor is passed over. Few show a building site, or paving without things on it.
DRAWN_SHARES = {Cover.BARE: 0.7, Cover.PAVED: 0.7, Cover.ROAD: 1.0, Cover.WATER: 0.5}
DUSTY = (Cover.ROAD, Cover.PAVED)
PALETTES = {
    Cover.BARE: [
        (186, 166, 136),
        (178, 140, 112),
        (200, 188, 166),
        (150, 122, 98),
        (168, 158, 146),
    ],
    Cover.PAVED: [(172, 170, 165), (196, 192, 182), (120, 121, 124), (160, 152, 140)],
    Cover.ROAD: [(186, 184, 178), (110, 112, 116), (205, 200, 190), (140, 140, 140)],
    Cover.WATER: [(40, 62, 66), (62, 84, 74), (34, 48, 60), (88, 100, 84), (52, 84, 100)],
    Cover.PLANTS: [(84, 102, 64), (68, 88, 58), (106, 116, 74)],
}


class Grounds:
    """For one tile. Each method fills a window of it."""

    def __init__(
        self,
        own: Layout,
        donors: Sequence[Layout],
        covers: Sequence[Cover],
        generator: np.random.Generator,
    ) -> None:
        self.own, self.covers, self.generator = own, covers, generator
        self.lenders = [own, *(one for one in donors if SCALES[0] < self.scale_of(one) < SCALES[1])]
        mean = np.add(cv2.mean(own.image, (own.kinds < 255).view(np.uint8))[:3], 8)
        self.light = (mean / mean.mean()) ** 0.35 * (mean.mean() / 115) ** 0.65
        toward, self.shade = own.shadow or (sun_of(generator), generator.uniform(0.4, 0.7))
        self.sun: Floats = -np.asarray(toward, np.float32)

    def scale_of(self, lender: Layout) -> float:
        return lender.metres / self.own.metres

    def gains_of(self, lender: Layout) -> NDArray[np.float64]:
        """What brings a lender into the scene's light, judged by the kinds that both show."""
        shared = np.sqrt(np.minimum(lender.amounts, self.own.amounts))
        if shared.max() ** 2 < ENOUGH_SEEN:
            return self.light
        ratios = np.log(self.own.colours / lender.colours)
        return np.exp(0.7 * np.average(ratios, 0, shared))

    def of(self, kind: int, box: Window) -> Floats | None:
        """None for a kind that no donor shows, and that cannot be drawn."""
        lender, cover = None, self.covers[kind]
        if self.generator.random() >= DRAWN_SHARES.get(cover, 0):
            lender = self._lender(kind, max(box[2:]) / 4)
        if lender:
            pixels = self._quilt(lender, kind, box) * self.gains_of(lender).astype(np.float32)
            colour = np.array(cv2.mean(pixels)[:3]) + 1
            return pixels * (self._like_own(colour, kind, 0.5) / colour).astype(np.float32)
        if cover not in PALETTES:
            return None
        colour = self.generator.choice(PALETTES[cover]) * self.generator.uniform(0.88, 1.1)
        colour = self._like_own(
            colour * self.light, kind, {Cover.ROAD: 0.6, Cover.WATER: 0.2}.get(cover, 0.4)
        )
        if cover is Cover.BARE:  # the region's soil shows on its tracks and in its yards too
            for other in (one for one, its in enumerate(self.covers) if its in DUSTY):
                colour = self._like_own(colour, other, 0.15)
        return self._pattern(cover, box) * colour.astype(np.float32)

    def grain(self, box: Window) -> Floats:
        """The scene's own, from elsewhere in the window, at about unit deviation."""
        grey = cv2.cvtColor(self.own.image[box.slices], cv2.COLOR_RGB2GRAY).astype(np.float32)
        grain = (grey - cv2.GaussianBlur(grey, (0, 0), 1.2))[::-1, ::-1]
        return grain / (cv2.blur(abs(grain), (9, 9)) * 1.3 + 1)

    def spots(self, metres: float, box: Window) -> Floats:
        """Those too fine for the pixels fade."""
        side = self.own.pixels(metres)
        return mottle((box.height, box.width), max(1.5, side), self.generator) * min(1, side / 1.5)

    def _like_own(self, colour: NDArray[np.float64], kind: int, strength: float) -> np.ndarray:
        is_seen = self.own.amounts[kind] >= ENOUGH_SEEN
        return colour * (self.own.colours[kind] / colour) ** (strength * is_seen)

    def _lender(self, kind: int, wanted: float) -> Layout | None:
        """Those with a wide stretch of that kind are likeliest, and the scene itself most."""
        # Other waters have their own boats and shoals, which a pond lacks.
        lenders = [self.own] if self.covers[kind] is Cover.WATER else self.lenders
        offers = [one for one in lenders if one.amounts[kind] >= 3 * LEAST_DEPTH**2]
        depths = np.array([one.depths(kind).max() * self.scale_of(one) for one in offers])
        odds = np.minimum(depths, wanted) ** 3 * (depths >= max(LEAST_DEPTH, wanted / 4))
        odds *= [4 if one is self.own else 1 for one in offers]
        return offers[self.generator.choice(len(odds), p=odds / odds.sum())] if odds.any() else None

    def _quilt(self, lender: Layout, kind: int, box: Window) -> Floats:
        """Pieces from deep within that kind, which meet along crooked lines."""
        generator, depths, scale = self.generator, lender.depths(kind), self.scale_of(lender)
        depth = min(0.7 * float(depths.max()), max(box[2:]) / scale)
        side, shape = max(4.0, 1.3 * depth * scale), (box.height, box.width)
        places = np.indices(shape, np.float32)[::-1]
        places += generator.uniform(0, side, (2, 1, 1)).astype(np.float32)
        crooked = [one / side + 0.1 * mottle(shape, side / 2, generator) for one in places]
        columns, rows = (one.clip(0).astype(np.intp) for one in crooked)
        cells = rows * (columns.max() + 1) + columns
        centres = generator.choice(np.argwhere(depths >= depth), cells.max() + 1).astype(np.float32)
        x = centres[cells, 1] + (places[0] - (columns + 0.5) * side) / scale
        y = centres[cells, 0] + (places[1] - (rows + 0.5) * side) / scale
        pixels = cv2.remap(
            lender.image,
            x.astype(np.float32),
            y.astype(np.float32),
            cv2.INTER_CUBIC,
            None,
            cv2.BORDER_REFLECT,
        ).astype(np.float32)
        # Pieces differ in their mean colour, which would show where they meet.
        counts = np.bincount(cells.ravel()).clip(1)
        means = np.stack([np.bincount(cells.ravel(), one.ravel()) for one in cv2.split(pixels)], 1)
        means = means / counts[:, None] + 4
        return pixels * ((np.add(cv2.mean(pixels)[:3], 4) / means) ** 0.8).astype(np.float32)[cells]

    def _pattern(self, cover: Cover, box: Window) -> Floats:
        """Factors around 1, for each band."""
        uniform, grain, wide = self.generator.uniform, self.grain(box), self.spots(22, box)
        if cover is Cover.WATER:
            light = 0.03 * wide + 0.012 * grain
        elif cover is Cover.PLANTS:
            bushes = self.spots(4, box) + 0.5 * self.spots(1.5, box) + 0.7 * self.spots(14, box)
            bushes = (2 * bushes - uniform(-0.5, 3)).clip(0, 1)
            shadows = swept(bushes, -self.sun * max(1.0, self.own.pixels(1.5))) - bushes
            light = 0.07 * wide + 0.05 * self.spots(5, box) + (0.06 + 0.1 * bushes) * grain
            light += 0.1 - 0.25 * bushes - 0.45 * shadows
        elif cover is Cover.BARE:
            heaps = self._relief(6, box) * (self.spots(18, box) + 0.2).clip(0, 1)
            light = 0.06 * wide + 0.035 * self.spots(6, box) + 0.025 * self.spots(2, box)
            light += uniform(0.05, 0.3) * heaps + uniform(0.05, 0.13) * self._tracks(box)
            light += 0.045 * grain
        else:
            light = 0.025 * wide + 0.02 * self.spots(4, box) + 0.02 * grain
            light += 0.03 * self._tracks(box) * (cover is Cover.PAVED)
        tint = self.spots(15, box) * (0.025 if cover in (Cover.BARE, Cover.PLANTS) else 0.008)
        return cv2.merge([1 + light + tint, 1 + light, 1 + light - tint])

    def _relief(self, metres: float, box: Window) -> Floats:
        """The light on bumps of that size."""
        heights = self.spots(metres, box) + 0.35 * self.spots(metres / 2.5, box)
        across, down = (cv2.Sobel(heights, cv2.CV_32F, *axis) for axis in ((1, 0), (0, 1)))
        return (across * self.sun[0] + down * self.sun[1]) * -max(1.5, self.own.pixels(metres)) / 30

    def _tracks(self, box: Window) -> Floats:
        """Of machines, which mostly drive one way. From -1 to 1."""
        generator, tracks = self.generator, np.full((box.height, box.width), 128, np.uint8)
        bearing, steps = generator.uniform(0, np.pi), np.arange(-6, 7)
        for _ in range(min(60, 4 + int(tracks.size * self.own.metres**2 / 350))):
            turns = bearing + generator.normal(0, 0.5) + generator.normal(0, 0.09) * steps
            path = np.cumsum([np.cos(turns), np.sin(turns)], 1).T * self.own.pixels(5)
            path += generator.uniform(0, box[2:]) - path[6]
            width = max(1, round(self.own.pixels(generator.uniform(0.5, 2.5))))
            tone = int(generator.choice([30, 70, 200, 255]))
            cv2.polylines(tracks, [(path * 8).astype(np.int32)], False, tone, width, cv2.LINE_AA, 3)
        return cv2.GaussianBlur(tracks.astype(np.float32) / 128 - 1, (0, 0), 0.6)
