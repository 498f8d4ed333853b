"""How far a user's footprints lie from the buildings that a detector finds."""

from collections.abc import Callable, Iterator
from typing import Any

import cv2
import numpy as np
import shapely
from numpy.typing import NDArray
from rasterio import Affine
from rasterio.features import rasterize

from changen.common.randomness import evenly_spaced
from changen.common.tiles import Region, Window

REACH_METRES, REACH_STEPS = 15, 32  # the largest offset, and the most steps that it is sought in
NEIGHBOURS, MEASURED = 64, 32  # at most so many footprints move together, by so many of them
YARD, YARD_WEIGHT = 3, 0.5  # the steps around a footprint, in which a roof counts against a fit
SIDES = (4, 256)  # in steps, of the footprints that tell an offset
DISTANCE_COST = 0.04  # of the whole reach, so that the nearest of like houses is taken
LEAST_GAIN, LEAST_FIT = 0.1, 0.35
LEAST_WINNERS, LEAST_WINNING_SHARE, WINNERS_A_LOSER = 3, 0.25, 3


def reach_of(metres: tuple[float, float] | None) -> int:
    """In pixels."""
    return int(np.ceil(REACH_METRES / min(metres))) if metres else REACH_STEPS


def footprint_offsets(
    shapes: Any, roofs_in: Callable[[Window], Region], reach: int
) -> NDArray[np.float64]:
    """(shapes, 2): the pixels right and down that take each to its building.

    Neighbours move together, as a lone footprint that moves would always find some roof.
    """
    step, offsets = -(-reach // REACH_STEPS), np.zeros((len(shapes), 2))
    bounds = shapely.bounds(shapes)
    sides = (bounds[:, 2:] - bounds[:, :2]).max(axis=1) / step
    is_telling = (sides >= SIDES[0]) & (sides <= SIDES[1])
    for group in _neighbourhoods(np.arange(len(shapes)), bounds[:, :2]):
        measured = evenly_spaced(group[is_telling[group]].tolist(), MEASURED)
        if len(measured) >= LEAST_WINNERS:
            fits = np.array([_fits(shapes[at], roofs_in, reach // step, step) for at in measured])
            offsets[group] = step * _agreed_offset(fits)
    return offsets


def _neighbourhoods(numbers: NDArray[Any], places: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """Halved across their longer side, at the widest gap near the middle."""
    along = places[numbers, np.ptp(places[numbers], axis=0).argmax()]
    numbers, quarter = numbers[np.argsort(along, kind="stable")], len(numbers) // 4
    if len(numbers) <= NEIGHBOURS:
        yield numbers
        return
    cut = quarter + 1 + np.diff(np.sort(along)[quarter:-quarter]).argmax()
    for half in numbers[:cut], numbers[cut:]:
        yield from _neighbourhoods(half, places)


def _fits(shape: Any, roofs_in: Callable[[Window], Region], reach: int, step: int) -> Any:
    """For each offset: the share of the footprint that is roof, less a part of its yard's."""
    left, top, right, bottom = shape.bounds
    x, y = int(left) - YARD * step, int(top) - YARD * step
    width, height = int(right - x) // step + YARD + 1, int(bottom - y) // step + YARD + 1
    inside = rasterize(
        [shape], (height, width), transform=Affine(step, 0, x, 0, step, y), dtype="uint8"
    )
    yard = cv2.dilate(inside, np.ones((2 * YARD + 1,) * 2, np.uint8)) - inside
    weights = inside / max(1, inside.sum()) - YARD_WEIGHT * yard / max(1, yard.sum())
    around = Window(
        x - reach * step, y - reach * step, (width + 2 * reach) * step, (height + 2 * reach) * step
    )
    roofs = roofs_in(around)[step // 2 :: step, step // 2 :: step]
    return cv2.matchTemplate(roofs.astype(np.float32), weights.astype(np.float32), cv2.TM_CCORR)


def _agreed_offset(fits: NDArray[np.float32]) -> NDArray[Any]:
    """The best for all, if it takes many footprints onto a roof and few off one. Else none."""
    reach = fits.shape[1] // 2
    distances = np.hypot(*np.indices(fits.shape[1:]) - reach) / max(1, reach)
    y, x = np.unravel_index((fits.mean(0) - DISTANCE_COST * distances).argmax(), distances.shape)
    gains = fits[:, y, x] - fits[:, reach, reach]
    winners = np.count_nonzero((gains > LEAST_GAIN) & (fits[:, y, x] > LEAST_FIT))
    losers = int(np.count_nonzero(gains < -LEAST_GAIN))
    needed = max(LEAST_WINNERS, LEAST_WINNING_SHARE * len(fits), WINNERS_A_LOSER * losers)
    return np.array([x - reach, y - reach]) * (int(winners) >= needed)
