"""Another season: plants take other colours and patterns, and water another tone."""

from typing import NamedTuple

import cv2
import numpy as np

from changen.common.tiles import USUAL_METRES, Image, Region
from changen.events.drawing import Floats, halved, mottle, scaled, softened, sun_of
from changen.events.plots import bearing_of

# Meadow, wood, stubble, ploughed soil, winter grass, and scraped earth.
TINTS = np.array(
    [[92, 118, 70], [56, 80, 52], [150, 132, 98], [108, 88, 72], [104, 98, 80], [182, 168, 142]]
)
# Where clearing is change, a season must not look like it.
GREENS = np.array(
    [[92, 118, 70], [56, 80, 52], [100, 102, 74], [84, 128, 96], [96, 130, 56], [116, 104, 80]]
)
SILT = np.array([1, 0.3, -1])
SEASON_SHARE, REGROWTH_SHARE, SOWN_SHARE = 0.7, 0.9, 0.7
CROWNS, FIELD_SIDES = (1.5, 7), (10, 50)  # in pixels; a pattern lies within the first
WOODED = 0.12  # the mean of a pattern, in the logarithm of light, from which nothing is sown
FIELD_TURNS = 2  # how many sets of fields take a colour of their own


class Shown(NamedTuple):
    """What a date's labels say of it."""

    objects: Region  # they stand up from the ground, and have no season
    plants: Region | None  # without such a class, they are what is green
    changed: Region  # it must stay where its label is, and in plain view
    paving: Region | None = None  # where cars may stand. Without such a class, anywhere
    water: Region | None = None
    metres: float = USUAL_METRES  # the side of a pixel
    has_land_change: bool = False  # then fields must differ in all but their cover


def in_another_season(
    image: Image, small: Image, shown: Shown, generator: np.random.Generator
) -> Image:
    """`small` is of half the size, at which what varies slowly takes a quarter of the time."""
    if shown.has_land_change and generator.random() < REGROWTH_SHARE:
        image = _regrown(image, small, shown, generator)
    if generator.random() < SEASON_SHARE:
        image = _tinted(image, small, shown, generator)
    if shown.water is None or not shown.water.any():
        return image.copy()
    gains = np.exp(generator.uniform(-0.45, 0.3) + generator.normal(0, 0.07) * SILT)
    wet = softened(shown.water, 1)
    return cv2.blendLinear(cv2.transform(image, np.diag(gains)), image, wet, 1 - wet)


def _growth(small: Image, shown: Shown) -> tuple[Floats, Floats]:
    """How far each pixel is of plants, and how far of plants or soil."""
    if shown.plants is not None:  # bare land that turned green would belie its class
        wide = cv2.blur(halved(shown.plants.astype(np.float32)), (3, 3))  # not specks and rims
        return ((2 * wide - 0.8).clip(0, 1),) * 2
    red, green, blue = (one.astype(np.float32) + 8 for one in cv2.split(cv2.blur(small, (3, 3))))
    total, ground = red + green + blue, halved((~shown.objects).astype(np.float32))
    plants = (((2 * green - red - blue) / total + 0.02) / 0.08).clip(0, 1) * ground
    return plants, np.maximum(plants, (((red - blue) / total - 0.02) / 0.04).clip(0, 1) * ground)


def _regrown(image: Image, small: Image, shown: Shown, generator: np.random.Generator) -> Image:
    """Plants take the pattern of others nearby, and open ground is sown in strips.

    Without that, a detector learns that any new pattern is change.
    """
    plants = cv2.resize(_growth(small, shown)[0], image.shape[1::-1])
    light = cv2.log(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(np.float32) + 16)
    blur = generator.uniform(*CROWNS)
    near, weights = (cv2.GaussianBlur(one, (0, 0), blur) for one in (light * plants, plants))
    pattern = (light - near / (weights + 1e-4)) * plants
    moved = np.column_stack(
        [np.eye(2), np.rint(sun_of(generator) * blur * generator.uniform(3, 6))]
    )
    other = cv2.warpAffine(pattern, moved, plants.shape[::-1], borderMode=cv2.BORDER_REFLECT)
    other *= np.exp(generator.uniform(-0.5, 0.6))
    if generator.random() < SOWN_SHARE:
        is_wooded = (cv2.blur(abs(pattern), (15, 15)) / WOODED - 1).clip(0, 1)
        is_open = cv2.blur(plants, (15, 15)) ** 3 * (1 - is_wooded)
        other += _patchwork(plants.shape, bearing_of(small), generator) * is_open
    return scaled(image, cv2.exp((other * plants - pattern) * generator.uniform(0.7, 1)))


def _patchwork(shape: tuple[int, ...], bearing: float, generator: np.random.Generator) -> Floats:
    """The logarithms of gains for strips of fields, which lie along `bearing`."""
    least, most = np.log(FIELD_SIDES)
    width, length = np.sort(np.exp(generator.uniform(least, most, 2))) * (1, 1.6)
    y, x = np.indices(shape, np.float32, sparse=True)
    turn = np.radians(bearing + 90 * generator.integers(2), dtype=np.float32)
    along, across = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
    rows = np.floor(along / float(length)).astype(np.intp) & 63
    stretches, shifts = generator.uniform((0.6, 0), (1.6, 1), (64, 2)).astype(np.float32).T
    strips = np.floor(across * stretches.take(rows) / float(width) + shifts.take(rows)).astype(
        np.intp
    )
    tones = generator.normal(0, generator.uniform(0.08, 0.28), 4096).astype(np.float32)
    return cv2.GaussianBlur(tones.take(rows * 64 + (strips & 63)), (3, 3), 0.7)


def _tinted(image: Image, small: Image, shown: Shown, generator: np.random.Generator) -> Image:
    """All plants take another colour, and then single fields do. They keep their pattern."""
    (plants, open_ground), shape = _growth(small, shown), small.shape[:2]
    light = cv2.cvtColor(small, cv2.COLOR_RGB2GRAY)
    patches = (mottle(shape, generator.uniform(6, 30), generator) + 0.3).clip(0, 1)
    covers = [plants, open_ground * patches * 0.6]
    # Fields that looked alike turn alike, so that new colours end at the scene's own borders.
    colours = cv2.medianBlur(cv2.medianBlur(cv2.blur(small, (3, 3)), 5), 5).astype(np.float32)
    for _ in range(FIELD_TURNS):
        weights = generator.normal(0, 1, (1, 3))
        look = cv2.transform(colours, weights - 0.8 * weights.mean())
        look -= look.take(generator.integers(look.size))
        covers.append(open_ground * (look / 6).clip(0, 1))
    # A pixel becomes its own colour times the first, plus its grey times the other three.
    factors = np.zeros((4, *shape), np.float32)
    factors[0] = 1
    tints = GREENS if shown.has_land_change else TINTS
    for cover in covers:
        if (area := float(cover.sum())) > 0:
            usual = float((light * cover).sum()) / area + 5
            tint = tints[generator.integers(len(tints))] * np.exp(generator.normal(0, 0.03, 3))
            tint *= (usual / tint.mean()) ** (0.7 if shown.has_land_change else 0.5) / usual
            step = np.array([0, *tint], np.float32)[:, None, None] - factors
            factors += step * (cover * generator.uniform(0.3, 0.9))
    kept, *tinted = (cv2.resize(one, image.shape[1::-1]) for one in factors)
    grey = cv2.cvtColor(image, cv2.COLOR_RGB2GRAY).astype(np.float32) + 5
    bands = zip(cv2.split(image), tinted, strict=True)
    return cv2.merge([cv2.convertScaleAbs(own * kept + grey * tint) for own, tint in bands])
