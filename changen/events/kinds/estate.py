"""An estate: a street is laid, and houses are built along it.

Masks often take in a house's yard or join it to its neighbours, and seldom hold a new street. Drawn
houses have exact labels, and come with all that a detector would take for them: drives, fenced
yards, bare lots and shadows.
"""

import cv2
import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS, distance_to, find_instances
from changen.common.tiles import Image, Region
from changen.events.drawing import Floats, lay, mottle, softened, sun_of, swept
from changen.events.event import Effect, Event, Guide, Setup, Site
from changen.events.kinds.streets import LOTS, Streets, plan_streets
from changen.events.placement import Placement
from changen.events.plots import bearing_of

PIXEL_SIZES = (0.25, 0.7)  # in metres
PLANS, CLEARANCE = 4, 3  # the plan with most room is taken; and pixels around what stands
FEWEST_HOUSES, MOST_BLOCKED = 2, 0.1  # the second of a street
BUILT_SHARES = (0.6, 1.0, 1.0)
LAWNS = np.array([[74, 92, 58], [105, 88, 66], [122, 113, 84], [168, 154, 128], [80, 76, 56]])
ROOF_TINTS = np.array([[1, 1, 1], [1.07, 1, 0.88], [0.94, 1, 1.09], [1.25, 0.92, 0.78]])
ROOF_TINT_ODDS, HOUSE_TONES, HALL_TONES = (0.4, 0.38, 0.14, 0.08), (60, 160), (90, 235)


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
        plans = (plan_streets(room.shape, pixel, bearing, generator) for _ in range(PLANS))
        plan = max(plans, key=lambda one: int(_free_lots(one, crowded).sum()))
        lots = _free_lots(plan, crowded) & (generator.random(LOTS) < generator.choice(BUILT_SHARES))
        gone, removed = np.zeros_like(room), 0
        for one in find_instances(site.mask, [1], 1) if self._razes else ():
            if plan.extent[one.box.slices][one.shape].mean() > 0.5:
                gone[one.box.slices] |= one.shape
                removed += 1
        blocked = (plan.street * ~(room | gone)).sum() > MOST_BLOCKED * plan.street.sum()
        if blocked or lots.sum() < FEWEST_HOUSES:
            return Effect(site.mask, 0)
        built = lots[plan.lots] & plan.extent
        houses = built & (plan.heights > 0)
        drawn, cover = _drawn(image, gone, plan, built, generator)
        cover = np.maximum(cover, (3 - distance_to(gone) / CLEARANCE).clip(0, 1))
        cover *= (distance_to(~room & ~gone) / CLEARANCE - 0.3).clip(0, 1)
        cover[houses | gone] = 1
        mask = np.select([houses, gone], [np.uint8(1), np.uint8(0)], site.mask)
        guide = Guide(drawn, cover, np.zeros_like(room))
        return Effect(mask, int(lots.sum()), guide, removed=removed)


def _free_lots(plan: Streets, crowded: Region) -> Region:
    """By their numbers. A house on the site of another would be no change of class."""
    roofs = plan.heights > 0
    shows = np.bincount(plan.lots[roofs], minlength=LOTS) >= MIN_OBJECT_PIXELS
    return shows & (np.bincount(plan.lots[roofs & crowded], minlength=LOTS) == 0)


def _drawn(
    image: Image, gone: Region, plan: Streets, built: Region, generator: np.random.Generator
) -> tuple[Image, Floats]:
    """In the scene's light and with its grain; and how much of each pixel the estate covers."""
    uniform, pixel, ground = generator.uniform, plan.pixel, image.astype(np.float32)
    lay(ground, np.array(cv2.mean(image)[:3]), (2 - distance_to(gone) / CLEARANCE).clip(0, 1))
    grey = cv2.cvtColor(ground, cv2.COLOR_RGB2GRAY)
    grain = grey - cv2.GaussianBlur(grey, (0, 0), 2)
    grain /= grain.std() + 1
    mean = np.add(cv2.mean(image)[:3], 8)
    light = (mean / mean.mean()) ** 0.3 * (mean.mean() / 110) ** 0.4

    def spots(metres: float) -> Floats:
        return mottle(built.shape, max(1.0, metres / pixel), generator)

    def surface(colour: np.ndarray, roughness: float) -> Floats:
        """Every surface has some grain, or else smoothness alone would tell a roof."""
        own = np.roll(grain, generator.integers(100, size=2), (0, 1))
        pattern = own + 0.6 * spots(0.7) + 0.5 * spots(2.5) + 0.6 * spots(9)
        return colour * light * (1 + roughness * uniform(0.5, 1.3) * pattern[..., None])

    def by_lot(spread: float, bands: int = 1) -> Floats:
        return np.exp(generator.normal(0, spread, (LOTS, bands)), dtype=np.float32)[plan.lots]

    lawn = generator.choice(LAWNS) * uniform(0.8, 1.15)
    canvas = surface(lawn * by_lot(0.09) * by_lot(0.025, 3), 0.08).astype(np.float32)
    lay(canvas, ground, np.full_like(grey, uniform(0.1, 0.4)))
    scraped = (spots(14) + 0.4 * spots(3) + uniform(-1, 1.5)).clip(0, 1) * ~built
    lay(canvas, surface(generator.choice(LAWNS[1:4]) * uniform(1, 1.2), 0.09), scraped)
    concrete = uniform(150, 225) * (1 + uniform(0, 0.08) * np.array([1, 0, -1.5]))
    lay(canvas, surface(concrete * uniform(0.35, 1), 0.035), plan.street)
    lay(
        canvas,
        surface(concrete * by_lot(0.05), 0.03),
        np.maximum(plan.pavement, plan.drives * built),
    )
    parked = (generator.random(LOTS) < uniform(0, 0.25))[plan.bays]
    cars = plan.cars * parked * np.maximum(plan.drives * built, plan.street * (plan.bays % 3 == 0))
    paints = generator.choice([40, 130, 225], (LOTS, 1)) + generator.normal(0, 12, (LOTS, 3))
    lay(canvas, paints[plan.bays], cars)

    sun, height = sun_of(generator), uniform(1, 5) / pixel
    houses = (plan.heights / pixel + 0.5).clip(0, 1) * built
    crowns = spots(6) + 0.35 * spots(1.5) - uniform(1, 2.6)
    trees = (4 * crowns).clip(0, 1) * (1 - houses) * (1 - plan.street) * built
    fences = plan.fences * (built | (generator.random() < 0.3))
    low = swept(np.maximum(fences, cars), -sun * height * uniform(0.15, 0.4)) * (1 - cars)
    shadows = np.maximum(swept(np.maximum(houses, trees), -sun * height), low)
    lay(canvas, canvas * uniform(0.15, 0.55) * np.array([0.92, 1, 1.15]), shadows)
    lay(canvas, concrete * uniform(0.2, 0.9), fences * uniform(0, 0.6))
    lay(canvas, surface(LAWNS[0] * 0.75, 0.22), trees)
    tone = np.exp(uniform(*np.log(HALL_TONES if plan.has_halls else HOUSE_TONES)))
    tints = ROOF_TINTS[generator.choice(len(ROOF_TINTS), 3, p=ROOF_TINT_ODDS)]
    roofs = tone * by_lot(uniform(0.05, 0.3)) * tints[generator.integers(3, size=LOTS)][plan.lots]
    slopes = np.stack(np.gradient(plan.heights.clip(0), pixel)[::-1], axis=-1).clip(-1, 1)
    pitch = uniform(0, 0.12) if plan.has_halls else uniform(0.1, 0.45)
    lay(canvas, surface(roofs * (1 - pitch * (slopes @ sun))[..., None], 0.03), houses)
    canvas = cv2.GaussianBlur(canvas, (0, 0), max(0.5, uniform(0.1, 0.35) / pixel))
    cover = np.maximum(softened(plan.extent, 1.2), shadows)
    return np.rint(canvas).clip(0, 255).astype(np.uint8), cover
