"""The plan of an estate: rows of lots between curved streets. Lengths are in metres."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Region
from changen.events.drawing import Floats

HALL_CHANCE, HALL_SIZES = 0.1, (1.5, 3.0)  # a hall is so many times as wide as a house
LOTS = 256  # lots differ in a pattern that repeats after this many
WINGS, MOST_COLUMNS, MOST_STREETS = 3, 12, 2


class Streets(NamedTuple):
    """Each array is a map. Those of floats hold the share of a pixel that is covered."""

    pixel: float
    has_halls: bool
    extent: Region
    lots: NDArray[np.intp]
    heights: Floats  # how far a pixel lies inside its roof; negative outside
    street: Floats
    pavement: Floats
    drives: Floats
    fences: Floats
    bays: NDArray[np.intp]  # where a car may stand, numbered like the lots
    cars: Floats


def plan_streets(
    shape: tuple[int, ...], pixel: float, bearing: float, generator: np.random.Generator
) -> Streets:
    """The first street runs along `bearing`, in degrees, and out of the tile at one end or both."""
    uniform = generator.uniform
    size = uniform(*HALL_SIZES) if generator.random() < HALL_CHANCE else 1.0
    width, depth = uniform(9, 17) * size, uniform(11, 21) * size
    gap = float(np.exp(uniform(np.log(2), np.log(12)))) * size**0.5
    road, front, back = uniform(3.5, 5.5), uniform(4, 9) * size, uniform(5, 18)
    frontage, reach = width + gap, road + front + depth + back
    along, across = _street_coordinates(shape, pixel, bearing, generator)
    row, column = np.floor(across / reach), np.floor(along / frontage)
    lots = (column + 37 * row).astype(np.intp) % LOTS
    x = along - (column + 0.5) * frontage  # from the lot's middle
    y = np.abs(across - 2 * reach * np.floor(row / 2 + 0.5))  # from the street's middle
    in_rows = (row >= -1) & (row < 2 * generator.integers(1, MOST_STREETS + 1) - 1)
    first, last = generator.integers(2, MOST_COLUMNS // 2 + 1, 2)
    extent = in_rows & (column < last) & ((column >= -first) | (y < road + 1))

    def each(low: float, high: float) -> Floats:
        return uniform(low, high, LOTS).astype(np.float32)[lots]

    def cover(inside: Floats) -> Floats:
        return (inside / pixel + 0.5).clip(0, 1) * extent

    # A hipped roof rises with the distance from its nearest wall, and a gabled one only sideways.
    middle = road + front + depth / 2 + each(-1.5, 1.5)
    heights = np.minimum(
        width * each(0.42, 0.5) - abs(x), depth * each(0.3, 0.45) - abs(y - middle)
    )
    for _ in range(WINGS if size == 1 else 1):
        half = width * each(0.15, 0.35)
        sideways = half - abs(x - (width / 2 - half) * each(-3, 3).clip(-1, 1))
        lengthways = depth * 0.3 - abs(y - middle - depth * each(-0.3, 0.3))
        gabled = np.where(each(0, 1) < 0.35, 20, 1).astype(np.float32)
        heights = np.maximum(heights, np.minimum(sideways, lengthways * gabled))
    drive = width * each(0.15, 0.25) * size - abs(x - width * each(-0.3, 0.3))
    patio = np.minimum(each(-2, 3) - abs(x - each(-3, 3)), depth / 2 + each(0, 4) - abs(y - middle))
    boundary = np.minimum(frontage / 2 - abs(x), reach - y)
    return Streets(
        pixel,
        size > 1,
        extent,
        lots,
        np.where(extent, heights, np.float32(-1)),
        cover(road - y),
        cover(0.7 - abs(y - road - uniform(0.5, 2.5))) * (generator.random() < 0.7),
        cover(np.maximum(np.minimum(drive, middle - y), patio)) * cover(y - road),
        cover(0.3 - boundary) * cover(y - middle) * (generator.random() < 0.85),
        (along // 3 + 37 * (across // 6)).astype(np.intp) % LOTS,
        cover(np.minimum(0.9 - abs(along % 3 - 1.5), 2.2 - abs(across % 6 - 3))),
    )


def _street_coordinates(
    shape: tuple[int, ...], pixel: float, bearing: float, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Along and across streets that are arcs around one distant point, from a place in the tile."""
    origin = (generator.uniform(0.15, 0.85, 2) * shape).astype(np.float32)
    rows, columns = (np.indices(shape, np.float32) - origin[:, None, None]) * pixel
    radius = max(shape) * pixel * 1.5 + 60 * 30 ** generator.random()
    angle = np.radians(bearing + 90 * generator.integers(4))
    cosine, sine = float(np.cos(angle)), float(np.sin(angle))
    x, y = columns * cosine + rows * sine, rows * cosine - columns * sine + radius
    return np.arctan2(x, y) * radius, np.hypot(x, y) - radius
