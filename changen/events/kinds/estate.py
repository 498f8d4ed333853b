"""An estate: a street is laid, and houses are built along it.

Masks often take in a house's yard or join it to its neighbours, and seldom hold a new street. Drawn
houses have exact labels, and come with all that a detector would take for them: drives, fenced
yards, bare lots and shadows.
"""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import MIN_OBJECT_PIXELS, distance_to, find_instances
from changen.common.tiles import Image, Region
from changen.events.drawing import Floats, mottle, softened, sun_of, swept
from changen.events.event import Effect, Event, Guide, Setup, Site
from changen.events.placement import Placement
from changen.events.plots import bearing_of

HALL_CHANCE, HALL_SIZES = 0.1, (1.5, 3.0)  # a hall is so many times as wide as a house
LOTS = 256  # lots differ in a pattern that repeats after this many
WINGS, MOST_COLUMNS, MOST_STREETS = 3, 12, 2
PIXEL_SIZES = (0.25, 0.7)  # in metres
PLANS, CLEARANCE = 4, 3  # the plan with most room is taken; and pixels around what stands
COARSE = 4  # plans are compared in pixels so many times as large
FEWEST_HOUSES, MOST_BLOCKED = 2, 0.1  # the second of a street
BUILT_SHARES = (0.6, 1.0, 1.0)
LAWNS = np.array([[74, 92, 58], [105, 88, 66], [122, 113, 84], [168, 154, 128], [80, 76, 56]])
ROOF_TINTS = np.array([[1, 1, 1], [1.07, 1, 0.88], [0.94, 1, 1.09], [1.25, 0.92, 0.78]])
ROOF_TINT_ODDS, HOUSE_TONES, HALL_TONES = (0.4, 0.38, 0.14, 0.08), (60, 160), (90, 235)


class Streets(NamedTuple):
    """Rows of lots between curved streets, whose lengths are in metres.

    Each array is a map. Those of floats hold the share of a pixel that is covered.
    """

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
    shape: tuple[int, ...],
    pixel: float,
    bearing: float,
    generator: np.random.Generator,
    endless: bool = False,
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
    lots = (column + 37 * row).astype(np.intp) & (LOTS - 1)
    x = along - (column + 0.5) * frontage  # from the lot's middle
    y = np.abs(across - 2 * reach * np.floor(row / 2 + 0.5))  # from the street's middle
    in_rows = (row >= -1) & (row < 2 * int(generator.integers(1, MOST_STREETS + 1)) - 1)
    first, last = generator.integers(2, MOST_COLUMNS // 2 + 1, 2).tolist()
    extent = in_rows & (column < last) & ((column >= -first) | (y < road + 1))
    extent |= endless

    def each(low: float, high: float) -> Floats:
        return uniform(low, high, LOTS).astype(np.float32).take(lots)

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
        gabled = np.where(uniform(0, 1, LOTS) < 0.35, 20, 1).astype(np.float32).take(lots)
        heights = np.maximum(heights, np.minimum(sideways, lengthways * gabled))
    drive = width * each(0.15, 0.25) * size - abs(x - width * each(-0.3, 0.3))
    patio = np.minimum(each(-2, 3) - abs(x - each(-3, 3)), depth / 2 + each(0, 4) - abs(y - middle))
    boundary = np.minimum(frontage / 2 - abs(x), reach - y)
    bay, lane = np.floor(along / 3), np.floor(across / 6)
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
        (bay + 37 * lane).astype(np.intp) & (LOTS - 1),
        cover(np.minimum(0.9 - abs(along - 3 * bay - 1.5), 2.2 - abs(across - 6 * lane - 3))),
    )


def _street_coordinates(
    shape: tuple[int, ...], pixel: float, bearing: float, generator: np.random.Generator
) -> tuple[Floats, Floats]:
    """Along and across streets that are arcs around one distant point, from a place in the tile."""
    origin = (generator.uniform(0.15, 0.85, 2) * shape).astype(np.float32)
    places = np.indices(shape, np.float32, sparse=True)
    rows, columns = ((one + 0.5 - start) * pixel for one, start in zip(places, origin, strict=True))
    radius = max(shape) * pixel * 1.5 + 60 * 30 ** generator.random()
    angle = np.radians(bearing + 90 * generator.integers(4))
    cosine, sine = float(np.cos(angle)), float(np.sin(angle))
    x, y = columns * cosine + rows * sine, rows * cosine - columns * sine + radius
    return np.arctan2(x, y) * radius, cv2.magnitude(x, y) - radius


class Estate(Event):
    """Takes the place of the other events, in the share of the samples that `estates` gives."""

    name, counter, undone_by, excludes_others = "estates", "created", "remove", True
    needs_event = "create"

    def __init__(self, setup: Setup) -> None:
        self.share, self._placement = setup.settings["estates"], Placement.of(setup)
        self._razes = "remove" in setup.events

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        assert site.surfaces is not None
        image, room = site.surfaces.image, self._placement.free(1, site.mask, site.surfaces)
        pixel, bearing = float(np.exp(generator.uniform(*np.log(PIXEL_SIZES)))), bearing_of(image)
        crowded = distance_to(~room) <= CLEARANCE
        coarse = crowded[COARSE // 2 :: COARSE, COARSE // 2 :: COARSE]

        def free_roofs(seed: int) -> int:
            plan = plan_streets(coarse.shape, pixel * COARSE, bearing, np.random.default_rng(seed))
            return int(free_lots(plan, coarse, least=2).sum())

        most, seed = max((free_roofs(one), one) for one in generator.integers(2**63, size=PLANS))
        if most < FEWEST_HOUSES:
            return Effect(site.mask, 0)
        plan = plan_streets(room.shape, pixel, bearing, np.random.default_rng(seed))
        lots = free_lots(plan, crowded) & (generator.random(LOTS) < generator.choice(BUILT_SHARES))
        gone, removed = np.zeros_like(room), 0
        for one in find_instances(site.mask, [1], 1) if self._razes else ():
            if plan.extent[one.box.slices][one.shape].mean() > 0.5:
                gone[one.box.slices] |= one.shape
                removed += 1
        blocked = (plan.street * ~(room | gone)).sum() > MOST_BLOCKED * plan.street.sum()
        if blocked or lots.sum() < FEWEST_HOUSES:
            return Effect(site.mask, 0)
        built = lots.take(plan.lots) & plan.extent
        houses = built & (plan.heights > 0)
        drawn, cover = draw_estate(image, gone, plan, built, generator)
        cover = np.maximum(cover, (3 - distance_to(gone) / CLEARANCE).clip(0, 1))
        cover *= (distance_to(~room & ~gone) / CLEARANCE - 0.3).clip(0, 1)
        cover[houses | gone] = 1
        mask = np.where(houses | gone, houses, site.mask)
        guide = Guide(drawn, cover, np.zeros_like(room))
        return Effect(mask, int(lots.sum()), guide, removed=removed)


def free_lots(plan: Streets, crowded: Region, least: int = MIN_OBJECT_PIXELS) -> Region:
    """By their numbers. A house on the site of another would be no change of class."""
    roofs = plan.heights > 0
    shows = np.bincount(plan.lots[roofs], minlength=LOTS) >= least
    return shows & (np.bincount(plan.lots[roofs & crowded], minlength=LOTS) == 0)


def draw_estate(
    image: Image, gone: Region, plan: Streets, built: Region, generator: np.random.Generator
) -> tuple[Image, Floats]:
    """In the scene's light and with its grain; and how much of each pixel the estate covers."""
    # Bands come first here, as NumPy is slow along a last axis of three.
    uniform, pixel, mean = generator.uniform, plan.pixel, np.array(cv2.mean(image)[:3])
    ground = np.stack(cv2.split(image)).astype(np.float32)
    if gone.any():
        _lay(ground, mean, (2 - distance_to(gone) / CLEARANCE).clip(0, 1))
    grey = ground.mean(0)
    grain = grey - cv2.GaussianBlur(grey, (9, 9), 2)
    grain /= grain.std() + 1
    light = ((mean + 8) / (mean + 8).mean()) ** 0.3 * ((mean + 8).mean() / 110) ** 0.4

    def spots(metres: float) -> Floats:
        return mottle(built.shape, max(1.0, metres / pixel), generator)

    pattern = grain[::-1, ::-1] + 0.6 * spots(0.7) + 0.5 * spots(2.5) + 0.6 * spots(9)

    def surface(colour: np.ndarray, roughness: float) -> Floats:
        """Of one colour, or one for each lot. It has grain, or smoothness would tell a roof."""
        own = np.roll(pattern, generator.integers(100, size=2), (0, 1))
        colours = (colour * light).T.astype(np.float32)
        colours = colours.take(plan.lots, 1) if colours.ndim == 2 else colours[:, None, None]
        return colours * (1 + roughness * uniform(0.5, 1.3) * own)

    def by_lot(spread: float, bands: int = 1) -> NDArray[np.float64]:
        return np.exp(generator.normal(0, spread, (LOTS, bands)))

    lawn = generator.choice(LAWNS) * uniform(0.8, 1.15)
    canvas = surface(lawn * by_lot(0.09) * by_lot(0.025, 3), 0.08)
    _lay(canvas, ground, uniform(0.1, 0.4))
    scraped = (spots(14) + 0.4 * spots(3) + uniform(-1, 1.5)).clip(0, 1) * ~built
    _lay(canvas, surface(generator.choice(LAWNS[1:4]) * uniform(1, 1.2), 0.09), scraped)
    concrete = uniform(150, 225) * (1 + uniform(0, 0.08) * np.array([1, 0, -1.5]))
    _lay(canvas, surface(concrete * uniform(0.35, 1), 0.035), plan.street)
    drives = plan.drives * built
    _lay(canvas, surface(concrete * by_lot(0.05), 0.03), np.maximum(plan.pavement, drives))
    parked = generator.random(LOTS) < uniform(0, 0.25)
    on_street = (parked & (np.arange(LOTS) % 3 == 0)).take(plan.bays)
    cars = plan.cars * np.maximum(drives * parked.take(plan.bays), plan.street * on_street)
    paints = generator.choice([40, 130, 225], LOTS) + generator.normal(0, 12, (3, LOTS))
    _lay(canvas, paints.astype(np.float32).take(plan.bays, 1), cars)

    sun, height = sun_of(generator), uniform(1, 5) / pixel
    houses = (plan.heights / pixel + 0.5).clip(0, 1) * built
    crowns = spots(6) + 0.35 * spots(1.5) - uniform(1, 2.6)
    trees = (4 * crowns).clip(0, 1) * (1 - houses) * (1 - plan.street) * built
    fences = plan.fences * (built | (generator.random() < 0.3))
    low = swept(np.maximum(fences, cars), -sun * height * uniform(0.15, 0.4)) * (1 - cars)
    shadows = np.maximum(swept(np.maximum(houses, trees), -sun * height), low)
    dimming = (1 - uniform(0.15, 0.55) * np.array([0.92, 1, 1.15])).astype(np.float32)
    canvas *= 1 - dimming[:, None, None] * shadows
    _lay(canvas, concrete * uniform(0.2, 0.9), fences * uniform(0, 0.6))
    _lay(canvas, surface(LAWNS[0] * 0.75, 0.22), trees)
    tone = np.exp(uniform(*np.log(HALL_TONES if plan.has_halls else HOUSE_TONES)))
    tints = ROOF_TINTS[generator.choice(len(ROOF_TINTS), 3, p=ROOF_TINT_ODDS)]
    roofs = tone * by_lot(uniform(0.05, 0.3)) * tints[generator.integers(3, size=LOTS)]
    down, across = (one.clip(-1, 1) for one in np.gradient(plan.heights.clip(0), pixel))
    pitch = uniform(0, 0.12) if plan.has_halls else uniform(0.1, 0.45)
    _lay(canvas, surface(roofs, 0.03) * (1 - pitch * (across * sun[0] + down * sun[1])), houses)
    drawn = cv2.merge([cv2.convertScaleAbs(band) for band in canvas])
    drawn = cv2.GaussianBlur(drawn, (0, 0), max(0.5, uniform(0.1, 0.35) / pixel))
    return drawn, np.maximum(softened(plan.extent, 1.2), shadows)


def _lay(canvas: Floats, colour: np.ndarray, cover: Floats | float) -> None:
    step = np.asarray(colour if colour.ndim > 1 else colour[:, None, None], np.float32) - canvas
    step *= cover
    canvas += step
