"""Another day: how the dates of a place differ where nothing has changed. Lengths are in pixels."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import distance_to
from changen.common.tiles import Image, Mask, Region
from changen.events.drawing import Floats, lay, mottle, softened, sun_of, swept
from changen.events.plots import bearings_of, draw_plot

# Meadow, wood, stubble, ploughed soil, winter grass, and scraped earth.
TINTS = np.array(
    [[92, 118, 70], [56, 80, 52], [150, 132, 98], [108, 88, 72], [104, 98, 80], [182, 168, 142]]
)
SEASON_SHARE, SUN_SHARE, CLOUD_SHARE, HAZE_SHARE = 0.7, 0.7, 0.04, 0.4
FIELD_SIDES, PIXELS_A_FIELD = (30, 160), 90 * 90
SHADOW_LENGTHS, SHADOW_LIGHT, WIDEST_HOUSE = (2, 8), (0.25, 0.65), 56
CAR_SIDES, PIXELS_A_CAR = (9, 4), 500  # of paved ground
THICKEST_CLOUD = 0.75  # what a mask names must still show
LEAN, LEAN_SPAN, OFFSET = 1.5, 50, 2.0


class Shown(NamedTuple):
    """What a date's labels say of it."""

    objects: Region  # they stand up from the ground, and have no season
    plants: Region | None  # without such a class, they are what is green
    changed: Region  # it must stay where its label is, and in plain view


def on_another_day(image: Image, shown: Shown, generator: np.random.Generator) -> Image:
    """Another season, sun, traffic, sky and angle of view."""
    pixels = image.astype(np.float32)
    if generator.random() < SEASON_SHARE:
        _turn_season(pixels, shown, generator)
    _park_cars(pixels, image, shown, generator)
    if generator.random() < SUN_SHARE and shown.objects.any():
        _move_sun(pixels, shown.objects, generator)
    held = (1 - distance_to(shown.changed) / 12).clip(0, 1)
    if generator.random() < CLOUD_SHARE:
        _add_cloud(pixels, held, generator)
    return _leaning(_as_image(pixels), held, generator)


def through_another_sensor(image: Image, generator: np.random.Generator) -> Image:
    """Another air, exposure, colour balance, sharpness and noise."""
    uniform, normal = generator.uniform, generator.normal
    pixels = image.astype(np.float32)
    pixels += (pixels - cv2.GaussianBlur(pixels, (0, 0), uniform(0.7, 1.2))) * uniform(-0.7, 1)
    grey, mean = np.full((3, 3), 1 / 3), float(pixels.mean())
    # A dark scene seldom gets darker, nor a pale one paler.
    light = np.exp(uniform(-0.25, 0.25)) * (105 / (mean + 1)) ** uniform(0, 0.5)
    contrast, haze = np.exp(uniform(-0.15, 0.3)), uniform(0, 0.25) * (uniform() < HAZE_SHARE)
    colours = grey + np.exp(uniform(-0.4, 0.3)) * (np.eye(3) - grey)
    gains = (
        light * (1 - haze) * np.exp(normal(0, 0.025, 3) + normal(0, 0.04) * np.array([1, 0, -1]))
    )
    lift = gains * mean * (1 - contrast) + haze * uniform(150, 210) * np.array([0.96, 1, 1.06])
    pixels = cv2.transform(pixels, np.column_stack([gains[:, None] * colours * contrast, lift]))
    pixels += generator.standard_normal((*image.shape[:2], 1), np.float32) * uniform(0, 2.5)
    return _as_image(pixels)


def in_the_cast_of(model: Image, image: Image, where: Mask | None = None) -> Image:
    """`image` with the mean and the deviation that `model` has there, in each band."""
    (mean, spread), (own_mean, own_spread) = (
        cv2.meanStdDev(one, mask=where) for one in (model, image)
    )
    gains = (spread + 1) / (own_spread + 1)
    return cv2.transform(image, np.hstack([np.diag(gains[:, 0]), mean - gains * own_mean]))


def _turn_season(pixels: Floats, shown: Shown, generator: np.random.Generator) -> None:
    """All plants take another colour, and then single fields do. They keep their pattern."""
    red, green, blue = cv2.split(cv2.GaussianBlur(pixels, (0, 0), 1.5) + 8)
    total, ground = red + green + blue, softened(~shown.objects, 1)
    plants = (((2 * green - red - blue) / total + 0.02) / 0.08).clip(0, 1) * ground
    soil = (((red - blue) / total - 0.02) / 0.04).clip(0, 1) * ground
    if shown.plants is not None:  # bare land that turned green would belie its class
        plants = soil = softened(shown.plants, 1)
    covers, open_ground = [plants], np.maximum(plants, soil)
    covers.append(
        open_ground * (mottle(plants.shape, generator.uniform(12, 60), generator) + 0.3).clip(0, 1)
    )
    anywhere, bearing = np.ones(plants.shape, bool), generator.uniform(0, 90)
    for _ in range(
        generator.integers(plants.size // PIXELS_A_FIELD + 2) if shown.plants is None else 0
    ):
        box, shape = draw_plot(anywhere, FIELD_SIDES, bearing, generator)
        covers.append(np.zeros_like(plants))
        covers[-1][box.slices] = open_ground[box.slices] * softened(shape, 1)
    for cover in (one for one in covers if one.any()):
        grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) + 5
        usual = float(np.average(grey, weights=cover))
        tint = generator.choice(TINTS) * np.exp(generator.normal(0, 0.03, 3))
        tint *= (usual / tint.mean()) ** 0.5
        pattern = cv2.pow(grey / usual, generator.uniform(0.7, 1.2))
        lay(pixels, cv2.transform(pattern, tint[:, None]), cover * generator.uniform(0.3, 0.9))


def _park_cars(pixels: Floats, image: Image, shown: Shown, generator: np.random.Generator) -> None:
    """Along the edges nearby, on ground that is grey and even."""
    smooth = cv2.blur(pixels, (5, 5))
    light = smooth.mean(2)
    paved = (
        (np.ptp(smooth, axis=2) < 0.1 * light)
        & (light > 60)
        & (cv2.absdiff(pixels, smooth).max(2) < 14)
    )
    paved &= distance_to(shown.objects | shown.changed) > 4
    places = np.argwhere(distance_to(~paved) > 2)
    if not (count := min(int(generator.poisson(len(places) / PIXELS_A_CAR)), paved.size // 2000)):
        return
    bearings, cars = bearings_of(image), np.zeros((*paved.shape, 4), np.uint8)
    for y, x in generator.choice(places, count).tolist():
        box = (x, y), CAR_SIDES, float(bearings[y, x]) + 90 * int(generator.integers(2))
        paint = (generator.choice([45, 120, 225]) + generator.normal(0, 14, 3)).clip(0, 255)
        corners = np.rint(cv2.boxPoints(box) * 16).astype(np.int32)
        cv2.fillConvexPoly(cars, corners, [*paint.tolist(), 255], cv2.LINE_AA, 4)
    layer = cv2.GaussianBlur(cars.astype(np.float32), (0, 0), 0.5)
    cover = layer[..., 3] / 255
    pixels *= 1 - 0.5 * swept(cover, 1.5 * sun_of(generator))[..., None]
    pixels[:] = pixels * (1 - cover[..., None]) + layer[..., :3]


def _move_sun(pixels: Floats, objects: Region, generator: np.random.Generator) -> None:
    """Fades the objects' own shadows, lights their roofs from another side, and casts new ones."""
    away, grey = distance_to(objects), cv2.blur(pixels.mean(2), (3, 3)) + 8
    if not (ground := ~objects).any():
        return
    near = (2 - away / (SHADOW_LENGTHS[1] / 1.5)).clip(0, 1) * softened(ground, 0.7)
    pixels *= ((0.8 * float(np.median(grey[ground])) / grey).clip(1, 2.2) ** (0.8 * near))[
        ..., None
    ]
    sun, heights = sun_of(generator), distance_to(ground)
    count, ids = cv2.connectedComponents(objects.view(np.uint8), connectivity=4)
    ridges = np.zeros(count, np.float32)
    np.maximum.at(ridges, ids, heights)
    # A hipped roof rises with the distance from its nearest wall. Halls are flat.
    pitches = generator.uniform(0, 0.4) * (2 * ridges <= WIDEST_HOUSE)
    tones = np.exp(generator.uniform(-0.4, 0.1) + generator.normal(0, 0.08, count))
    down, across = np.gradient(cv2.GaussianBlur(heights, (0, 0), 0.8))
    lit = tones[ids] * (1 - pitches[ids] * (across * sun[0] + down * sun[1]))
    roofs = softened(objects, 0.6)
    shadows = swept(roofs, -sun * generator.uniform(*SHADOW_LENGTHS)) * (1 - roofs)
    shade = shadows * (1 - generator.uniform(*SHADOW_LIGHT))
    pixels *= (1 + np.where(objects, lit - 1, 0) * roofs - shade)[..., None]


def _add_cloud(pixels: Floats, held: Floats, generator: np.random.Generator) -> None:
    field = sum(
        mottle(held.shape, side, generator) * (side / 128) ** 0.9 for side in (128, 48, 16, 6)
    )
    cloud = np.asarray(field - np.quantile(field, generator.uniform(0.6, 0.85))).clip(0, 1)
    cloud *= THICKEST_CLOUD * (1 - 0.6 * held)
    moved = np.column_stack([np.eye(2), sun_of(generator) * generator.uniform(15, 50)])
    shadow = cv2.warpAffine(cloud, moved, held.shape[::-1], borderMode=cv2.BORDER_REFLECT)
    pixels *= 1 - 0.6 * shadow[..., None]
    lay(pixels, np.full(3, generator.uniform(215, 250)), cloud)


def _leaning(image: Image, held: Floats, generator: np.random.Generator) -> Image:
    """Moved by a smooth field, as relief and tall things are from another angle."""
    maps = []
    for own in np.indices(held.shape, np.float32)[::-1]:
        field = LEAN * mottle(held.shape, LEAN_SPAN, generator) / 2 + generator.uniform(
            -OFFSET, OFFSET
        )
        maps.append(own + field * (1 - held))
    return cv2.remap(image, *maps, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)


def _as_image(pixels: NDArray[np.floating]) -> Image:
    return np.rint(pixels.clip(0, 255)).astype(np.uint8)
