"""Streets of houses or halls, drawn on a pair.

Hand-drawn masks often take in a house's yard, drive or shadow, or join it to its neighbours. Drawn
buildings have exact labels, and stand as closely as those of a new estate. Lengths are in metres.
"""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import IGNORE, Image, Mask, Region
from changen.events.drawing import Floats, swept

PIXEL_SIZES = (0.19, 0.75)
HALL_CHANCE, HALL_SIZES = 0.15, (1.5, 5.0)  # a hall is so many times as wide as a house
RAZING_CHANCE = 0.5  # that an estate takes the place of all that was there, and is not fitted in
LOTS = 64  # lots differ in a pattern that repeats after this many
WINGS = 3
LAWNS = np.array([[70, 95, 55], [105, 85, 60], [125, 115, 80], [185, 170, 140], [75, 70, 50]])
ROOF_TINTS = np.array([[1, 1, 1], [1.08, 1, 0.85], [0.92, 1, 1.12], [1.35, 0.9, 0.7]])
HOUSE_TONES, HALL_TONES = (55, 150), (81, 245)
ROOF_TINT_ODDS = (0.4, 0.35, 0.15, 0.1)


class Estate(NamedTuple):
    """Each array is a map. Those of floats hold the share of a pixel that is covered."""

    pixel: float
    lots: NDArray[np.intp]
    heights: Floats  # how far a pixel lies inside its roof; negative outside
    pitches: Floats
    roofs: Floats  # their colours
    street: Floats
    pavement: Floats
    drives: Floats
    fences: Floats
    bays: NDArray[np.intp]  # where a car may stand, numbered like the lots
    cars: Floats


def add_estate(images: Image, labels: Mask, generator: np.random.Generator) -> tuple[Image, Mask]:
    """`labels` are the change and each date's mask, in which 1 is a building and 0 the ground.

    Where a drawn building covers a real one, the change is ignored.
    """
    estate, razed = _plan(labels.shape[1:], generator), generator.random() < RAZING_CHANCE
    taken = cv2.dilate(labels.any(axis=0).view(np.uint8), np.ones((5, 5), np.uint8)).view(bool)
    taken &= not razed
    free = np.bincount(estate.lots[taken & (estate.heights > 0)], minlength=LOTS) == 0
    later = free & (generator.random(LOTS) < generator.choice([0.6, 0.9, 1.0]))
    earlier = later & (generator.random(LOTS) < generator.choice([0, 0, 0, 0.4, 1]))
    images, labels, seed = images.copy(), labels.copy(), int(generator.integers(2**32))
    for date, lots in enumerate((earlier, later)):
        if lots.any() or generator.random() < 0.2:  # streets are often laid first
            built, mask = lots[estate.lots], labels[1 + date]
            lawn = np.ones(built.shape, np.float32) if razed else built * generator.uniform(0.3, 1)
            images[date] = _paint(images[date], estate, built, lawn, taken, seed, generator)
            mask *= not razed
            mask[built & (estate.heights > 0)] = 1
    labels[0][~taken] = (labels[1] != labels[2])[~taken]
    replaced = (labels[1:] == 1).all(axis=0) & ~earlier[estate.lots] & razed
    labels[0][replaced | (labels[1:] == IGNORE).any(axis=0)] = IGNORE
    return images, labels


def _plan(shape: tuple[int, ...], generator: np.random.Generator) -> Estate:
    """Rows of lots, back to back between curved streets."""
    uniform = generator.uniform
    pixel = float(np.exp(uniform(*np.log(PIXEL_SIZES))))
    size = uniform(*HALL_SIZES) if generator.random() < HALL_CHANCE else 1.0
    width, depth = uniform(9, 17) * size, uniform(11, 21) * size
    gap = float(np.exp(uniform(np.log(2), np.log(14)))) * size**0.5
    road, front, back = uniform(3.5, 5.5), uniform(5, 11) * size, uniform(5, 22)
    frontage, reach = width + gap, road + front + depth + back
    along, across = _street_coordinates(shape, pixel, generator)
    row, column = np.floor(across / reach), np.floor(along / frontage)
    lots = (column + 11 * row).astype(np.intp) % LOTS
    x = along - (column + 0.5) * frontage  # from the lot's middle
    y = np.abs(across - 2 * reach * np.floor(row / 2 + 0.5))  # from the street's middle

    def each(low: float, high: float) -> Floats:
        return uniform(low, high, LOTS).astype(np.float32)[lots]

    def cover(inside: Floats) -> Floats:
        return (inside / pixel + 0.5).clip(0, 1)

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
    tone = np.exp(uniform(*np.log(HOUSE_TONES if size == 1 else HALL_TONES)))
    tones = tone * np.exp(generator.normal(0, uniform(0.05, 0.4), (LOTS, 1)))
    tints = ROOF_TINTS[generator.choice(len(ROOF_TINTS), 3, p=ROOF_TINT_ODDS)]
    roofs = (tones * tints[generator.integers(3, size=LOTS)]).clip(0, 245).astype(np.float32)[lots]
    if size > 1:  # sheets and skylights
        stripes = cover(uniform(0.15, 0.6) - abs(x % uniform(3, 9) - 1))
        roofs *= 1 + uniform(-0.35, 0.2) * stripes[..., None]
    drive = width * each(0.15, 0.25) * size - abs(x - width * each(-0.3, 0.3))
    patio = np.minimum(each(-2, 3) - abs(x - each(-3, 3)), depth / 2 + each(0, 4) - abs(y - middle))
    boundary = np.minimum(frontage / 2 - abs(x), reach - y)
    return Estate(
        pixel,
        lots,
        heights,
        each(0.7, 1.3) * (uniform(0.12, 0.55) if size == 1 else uniform(0, 0.12)),
        roofs,
        cover(road - y),
        cover(0.7 - abs(y - road - uniform(0.5, 2.5))) * (generator.random() < 0.7),
        cover(np.maximum(np.minimum(drive, middle - y), patio)) * cover(y - road),
        cover(0.3 - boundary) * cover(y - middle) * (generator.random() < 0.85),
        (along // 3 + 11 * (across // 6)).astype(np.intp) % LOTS,
        cover(np.minimum(0.9 - abs(along % 3 - 1.5), 2.2 - abs(across % 6 - 3))),
    )


def _street_coordinates(
    shape: tuple[int, ...], pixel: float, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Along and across streets that are arcs around one distant point."""
    rows, columns = np.indices(shape, np.float32) * pixel
    radius, angle = max(shape) * pixel * 2 + 60 * 30 ** generator.random(), generator.uniform(0, 7)
    cosine, sine = float(np.cos(angle)), float(np.sin(angle))
    x, y = columns * cosine + rows * sine, rows * cosine - columns * sine + radius
    start = generator.uniform(0, 500, 2).tolist()
    return np.arctan2(x, y) * radius + start[0], np.hypot(x, y) + start[1]


def _paint(
    image: Image,
    estate: Estate,
    built: Region,
    tended: NDArray[np.floating],
    taken: Region,
    seed: int,
    weather: np.random.Generator,
) -> Image:
    """`seed` decides what both dates share, and `weather` the sun, lawns and cars of this one.

    `tended` is the opacity of the lawns, and what is `taken` stays as it is.
    """
    lasting, pixel, ground = np.random.default_rng(seed), estate.pixel, image.astype(np.float32)
    grain = ground - cv2.GaussianBlur(ground, (0, 0), 3)
    canvas = ground.copy()

    def lay(colour: NDArray[np.floating], cover: Floats) -> None:
        canvas[:] += (colour.astype(np.float32) - canvas) * cover[..., None]

    def mottle(metres: float, generator: np.random.Generator) -> Floats:
        cells = np.ceil(np.multiply(built.shape, pixel / metres)).astype(int) + 1
        noise = generator.standard_normal(cells, np.float32)
        return cv2.resize(noise, built.shape[::-1], interpolation=cv2.INTER_CUBIC)

    def texture(generator: np.random.Generator) -> Floats:
        """Alike for every surface, or else smoothness alone would tell a roof."""
        spots = mottle(generator.uniform(1, 5), generator)[..., None] * generator.uniform(0, 4)
        return grain * generator.uniform(0, 0.35) + spots

    lawn = LAWNS[weather.integers(len(LAWNS))] * weather.uniform(0.7, 1.2)
    lawns = lawn * (1 + weather.normal(0, 0.08, (LOTS, 1)) + weather.normal(0, 0.03, (LOTS, 3)))
    lay(lawns.astype(np.float32)[estate.lots] + texture(weather), tended.astype(np.float32))
    concrete = lasting.uniform(150, 235) * (1 + lasting.uniform(0, 0.08) * np.array([1, 0, -1.5]))
    asphalt = concrete * lasting.uniform(0.35, 1)
    lay(asphalt + texture(lasting), estate.street)
    lay(concrete + texture(lasting), np.maximum(estate.pavement, estate.drives * built))
    parked = (weather.random(LOTS) < weather.uniform(0, 0.3))[estate.bays]
    cars = estate.cars * parked * np.maximum(estate.drives * built, estate.street)
    paints = weather.choice([40, 130, 235], (LOTS, 1)) + weather.normal(0, 15, (LOTS, 3))
    lay(paints.astype(np.float32)[estate.bays], cars)

    angle, height = weather.uniform(0, 2 * np.pi), weather.uniform(1, 6) / pixel
    sun = np.array([np.cos(angle), np.sin(angle)])
    houses = (estate.heights / pixel + 0.5).clip(0, 1) * built
    trees = ((mottle(5, lasting) - lasting.uniform(1, 3)) * 6).clip(0, 1) * (1 - houses) * built
    fences = estate.fences * built
    low = swept(np.maximum(fences, cars), -sun * height * weather.uniform(0.2, 0.5)) * (1 - cars)
    shadows = np.maximum(swept(np.maximum(houses, trees), -sun * height), low)
    lay(canvas * weather.uniform(0.1, 0.5), shadows)
    lay(concrete * lasting.uniform(0.2, 0.9), fences * lasting.uniform(0, 0.6))
    lay(LAWNS[0] * 0.7 * (1 + 0.3 * mottle(1, lasting)[..., None]), trees)
    slopes = np.stack(np.gradient(estate.heights.clip(0), pixel)[::-1], axis=-1).clip(-1, 1)
    light = 1 - estate.pitches * (slopes @ sun.astype(np.float32))
    lay(estate.roofs * light[..., None] + texture(lasting), houses)
    canvas = cv2.GaussianBlur(canvas, (0, 0), max(0.4, weather.uniform(0.05, 0.35) / pixel))
    lay(ground, cv2.blur(taken.astype(np.float32), (3, 3)))
    return np.rint(canvas).clip(0, 255).astype(np.uint8)
