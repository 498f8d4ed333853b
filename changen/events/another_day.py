"""Another day: how the dates of a place differ where nothing has changed. Lengths are in pixels."""

import cv2
import numpy as np

from changen.common.regions import distance_to
from changen.common.tiles import Image, Region
from changen.events.drawing import Floats, grown, halved, mottle, scaled, softened, sun_of, swept
from changen.events.plots import bearing_of
from changen.events.seasons import Shown, in_another_season

SUN_SHARE, CLOUD_SHARE = 0.7, 0.04
SHADOW_LENGTHS, SHADOW_LIGHT, WIDEST_HOUSE = (2, 8), (0.25, 0.65), 56
CAR_SIDES, PIXELS_A_CAR, AROUND_A_CAR = (4.5, 2), 500, 18  # in metres; and of paved ground
THICKEST_CLOUD = 0.75  # what a mask names must still show
LEAN, LEAN_SPAN, OFFSET, HELD, ROOF_LEAN = 1.5, 50, 2.0, 12, 3


def on_another_day(image: Image, shown: Shown, generator: np.random.Generator) -> Image:
    """Another season, sun, traffic, sky and angle of view."""
    small = halved(image)
    pixels = in_another_season(image, small, shown, generator)
    _park_cars(pixels, small, shown, generator)
    if generator.random() < SUN_SHARE and shown.objects.any() and not shown.objects.all():
        pixels = scaled(pixels, _another_sun(pixels, shown.objects, generator))
    held = (1 - distance_to(shown.changed) / HELD).clip(0, 1)
    if generator.random() < CLOUD_SHARE:
        pixels = _clouded(pixels, held, generator)
    tall = shown.objects if shown.has_land_change else None
    return _leaning(pixels, held, tall, generator)


def _park_cars(pixels: Image, small: Image, shown: Shown, generator: np.random.Generator) -> None:
    """Along the edges nearby, on ground that is grey and even."""
    smooth = cv2.blur(small, (3, 3))
    (red, green, blue), light = cv2.split(smooth), cv2.cvtColor(smooth, cv2.COLOR_RGB2GRAY)
    tint = cv2.max(cv2.max(red, green), blue) - cv2.min(cv2.min(red, green), blue)
    is_even = cv2.cvtColor(cv2.absdiff(small, smooth), cv2.COLOR_RGB2GRAY) < 9
    taken = grown((shown.objects | shown.changed)[::2, ::2].copy(), 3)
    if shown.paving is not None:
        taken |= ~shown.paving[::2, ::2]
    places = np.flatnonzero(~(grown((tint >= light // 10) | (light <= 60) | ~is_even, 1) | taken))
    count = min(int(generator.poisson(4 * len(places) / PIXELS_A_CAR)), small.size // 1500)
    shadow = np.rint(24 * sun_of(generator)).astype(np.int32)
    for place in generator.choice(places, count).tolist() if count else ():
        y, x = (2 * one for one in divmod(place, small.shape[1]))
        near = pixels[
            max(0, y - AROUND_A_CAR) : y + AROUND_A_CAR, max(0, x - AROUND_A_CAR) : x + AROUND_A_CAR
        ]
        box = (
            (x, y),
            np.divide(CAR_SIDES, max(shown.metres, 0.3)).tolist(),
            bearing_of(near) + 90 * int(generator.integers(2)),
        )
        paint = (45, 120, 225)[generator.integers(3)] + generator.normal(0, 14, 3)
        corners = np.rint(cv2.boxPoints(box) * 16).astype(np.int32)
        for moved, colour in ((shadow, pixels[y, x] * 0.5), (0, paint.clip(0, 255))):
            cv2.fillConvexPoly(pixels, corners + moved, colour.tolist(), cv2.LINE_AA, 4)


def _another_sun(image: Image, objects: Region, generator: np.random.Generator) -> Floats:
    """Gains that fade the objects' shadows, light their roofs from another side, and cast anew."""
    grey = cv2.blur(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY), (3, 3))
    usual = np.median(grey[~objects][::7]) + 8
    lifted = cv2.LUT(
        grey, ((0.8 * usual / np.arange(8, 264)).clip(1, 2.2) ** 0.8).astype(np.float32)
    )
    roofs, sun, heights = softened(objects, 0.6), sun_of(generator), distance_to(~objects)
    near = (2 - distance_to(objects) / (SHADOW_LENGTHS[1] / 1.5)).clip(0, 1)
    count, ids = cv2.connectedComponents(objects.view(np.uint8), connectivity=4)
    # A hipped roof rises with the distance from its nearest wall. Halls are flat.
    pitches = np.full(count, generator.uniform(0, 0.4), np.float32)
    pitches[ids[2 * heights > WIDEST_HOUSE]] = 0
    tones = np.exp(
        generator.uniform(-0.4, 0.1) + generator.normal(0, 0.08, count), dtype=np.float32
    )
    kernel = np.outer([1, 2, 1], [-1, 0, 1]).astype(np.float32) / 8
    slopes = cv2.filter2D(heights, -1, kernel * sun[0] + kernel.T * sun[1])
    lit = (tones.take(ids) * (1 - pitches.take(ids) * slopes) - 1) * objects
    shadows = swept(roofs, -sun * generator.uniform(*SHADOW_LENGTHS))
    ground = (1 + (lifted - 1) * near) * (1 - shadows * (1 - generator.uniform(*SHADOW_LIGHT)))
    return ground + (1 + lit - ground) * roofs


def _clouded(image: Image, held: Floats, generator: np.random.Generator) -> Image:
    field = sum(
        mottle(held.shape, side, generator) * (side / 128) ** 0.9 for side in (128, 48, 16, 6)
    )
    cloud = np.asarray(field - np.quantile(field, generator.uniform(0.6, 0.85)), np.float32).clip(
        0, 1
    )
    cloud *= THICKEST_CLOUD * (1 - 0.6 * held)
    moved = np.column_stack([np.eye(2), sun_of(generator) * generator.uniform(15, 50)])
    shadow = cv2.warpAffine(cloud, moved, held.shape[::-1], borderMode=cv2.BORDER_REFLECT)
    white = np.full_like(image, generator.integers(215, 250))
    return cv2.blendLinear(white, scaled(image, 1 - 0.6 * shadow), cloud, 1 - cloud)


def _leaning(
    image: Image, held: Floats, tall: Region | None, generator: np.random.Generator
) -> Image:
    """Moved by a smooth field, as relief and tall things are from another angle."""
    maps, free = [], 1 - held
    roofs = 0.0 if tall is None else softened(grown(tall, 2), 1.5) * generator.uniform(0, ROOF_LEAN)
    places: list[Floats] = list(np.indices(held.shape, np.float32, sparse=True)[::-1])
    for own, toward in zip(places, sun_of(generator).tolist(), strict=True):
        field = (
            mottle(held.shape, max(LEAN_SPAN, len(held) / 4), generator) * (LEAN / 2)
            + roofs * toward
        )
        maps.append(own + (field + generator.uniform(-OFFSET, OFFSET)) * free)
    return cv2.remap(image, *maps, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
