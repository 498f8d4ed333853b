"""Fits a new object to its scene: of its neighbours' size, along its streets, and off its roads."""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import MIN_OBJECT_PIXELS, Instance
from changen.common.tiles import Mask, Region
from changen.events.plots import Plot, bearings_of, laid_at
from changen.events.surfaces import Surfaces

TRIES, COMPARED_SITES = 40, 6
SCALES = (0.4, 1.5)  # beyond these, an outline would no longer be that of a real object
LEAST_VISIBLE = 0.6
PAVING_COST = 30  # a paved site is as bad as one whose colours spread by so many grey levels


class Siting:
    """`neighbours` are the whole objects that the tile had when the step began."""

    def __init__(self, surfaces: Surfaces, neighbours: Sequence[Instance]) -> None:
        self._colour, self._bearings = surfaces.colour, bearings_of(surfaces.image)
        self._paved = _paved(self._colour)
        self._areas = [(one.value, np.count_nonzero(one.shape)) for one in neighbours]

    def find(
        self, value: int, shape: Region, blocked: Mask, generator: np.random.Generator
    ) -> Plot | None:
        """The plainest of a few sites that have room for an object of this class and shape."""
        scale, own_bearing, sites = self._scale(value, shape, generator), _bearing(shape), []
        for y, x in generator.integers(blocked.shape, size=(TRIES, 2)).tolist():
            if blocked[y, x]:
                continue
            turn = (own_bearing - self._bearings[y, x] + 45) % 90 - 45
            fitted = _transformed(shape, float(turn), scale)
            corner = y - fitted.shape[0] // 2, x - fitted.shape[1] // 2
            site = laid_at(fitted, corner, blocked)
            if site and site.shape.sum() >= LEAST_VISIBLE * fitted.sum():
                sites.append(site)
            if len(sites) == COMPARED_SITES:
                break
        return min(sites, key=self._cost, default=None)

    def _scale(self, value: int, shape: Region, generator: np.random.Generator) -> float:
        """A shape from another tile may be of another zoom, or of another kind of town."""
        area = np.count_nonzero(shape)
        usual = [area for own, area in self._areas if own == value]
        if not usual or area in usual:
            return 1.0
        wanted = max(generator.choice(usual), 2 * MIN_OBJECT_PIXELS)
        return float(np.clip(np.sqrt(wanted / area), *SCALES))

    def _cost(self, site: Plot) -> float:
        """A site across a road, a hedge or an unlabelled house has ground of several colours."""
        colour, paved = (one[site.box.slices][site.shape] for one in (self._colour, self._paved))
        return float(colour.std(axis=0).mean() + PAVING_COST * paved.mean())


def _paved(colour: NDArray[np.float32]) -> Region:
    """The greyest quarter of the scene, but for its shadows."""
    light, *tints = cv2.split(cv2.cvtColor(colour / 255, cv2.COLOR_RGB2Lab))
    chroma = cv2.magnitude(*tints)
    return (chroma < np.quantile(chroma, 0.25)) & (light > np.quantile(light, 0.4))


def _bearing(shape: Region) -> float:
    return cv2.minAreaRect(np.argwhere(shape)[:, ::-1].astype(np.float32))[2]


def _transformed(shape: Region, turn: float, scale: float) -> Region:
    """Cut to its own box."""
    sides = np.array(shape.shape[::-1])
    # With sides of the same parity, an object that is not turned keeps its very pixels.
    canvas = sides + 2 * int(np.ceil(np.hypot(*sides) * max(1, scale) / 2))
    matrix = cv2.getRotationMatrix2D(((sides - 1) / 2).tolist(), turn, scale)
    matrix[:, 2] += (canvas - sides) / 2
    drawn = cv2.warpAffine(shape.astype(np.float32), matrix, canvas.tolist()) >= 0.5
    x, y, width, height = cv2.boundingRect(drawn.view(np.uint8))
    return drawn[y : y + height, x : x + width]
