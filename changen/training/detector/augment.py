"""Random changes to a pair that leave its labels true."""

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import IGNORE, Image, Mask, Region
from changen.events.drawing import softened
from changen.events.plots import draw_plot

LUMA = np.array([0.299, 0.587, 0.114], np.float32)
DEEPEST_SHADE = 0.55  # the share of its light that an object may lose
HOUSE_WIDTH = 20  # in pixels
# Meadow, wood, stubble, ploughed soil, winter grey and snow.
TINTS = np.array(
    [[95, 125, 70], [45, 80, 45], [150, 130, 95], [110, 90, 70], [90, 90, 85], [225, 230, 235]]
)
PATCH_SIDES = (0.2, 0.7)  # of the crop's
FIELD_SIDES, MOST_FIELDS = (30, 160), 2
SEASON_SHARE, BLUR_SHARE, HAZE_SHARE = 0.6, 0.4, 0.5
THICKEST_HAZE, LEAN, LEAN_SPAN = 0.45, 2.5, 50  # the last two in pixels


def warp(
    images: Image,
    labels: Mask,
    size: int,
    cover: float,
    shift: float,
    generator: np.random.Generator,
    only_later: bool = False,
) -> tuple[Image, Mask]:
    """A flipped and turned crop of `size`, which spans `cover` times as many source pixels.

    Past the source's border it is mirrored. One date is moved by up to `shift` pixels: either,
    or `only_later`, where the labels are drawn on the earlier.
    """
    sides, span = np.array(labels.shape[:0:-1]), size * cover
    slack = np.floor(np.abs(sides - span)).astype(int)
    corner = generator.integers(slack + 1) * np.where(sides >= span, 1, -1)
    offsets = np.zeros((2, 2))
    offsets[1 if only_later else generator.integers(2)] = generator.uniform(-shift, shift, 2)

    def cut(pixels: Image, interpolation: int, offset: np.ndarray | float = 0.0) -> Image:
        matrix = np.column_stack([np.eye(2) * cover, corner + offset + (cover - 1) / 2])
        flags = interpolation | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(pixels, matrix, (size, size), None, flags, cv2.BORDER_REFLECT)

    if cover > 1.3:  # linear sampling alone would alias
        images = np.stack([cv2.GaussianBlur(date, (0, 0), 0.3 * cover) for date in images])
    images = np.stack([cut(images[date], cv2.INTER_LINEAR, offsets[date]) for date in range(2)])
    labels = np.stack([cut(layer, cv2.INTER_NEAREST) for layer in labels])
    turns, direction = int(generator.integers(4)), int(generator.choice([1, -1]))
    return (
        np.rot90(images[:, ::direction], turns, (1, 2)).copy(),
        np.rot90(labels[:, ::direction], turns, (1, 2)).copy(),
    )


def offset(
    images: Image, labels: Mask, objects: Region, reach: int, generator: np.random.Generator
) -> tuple[Image, Mask]:
    """Moves one date with its mask, and with the change of its `objects`, which has each date's.

    Unlike the shift of `warp`, this leaves every outline where the image shows it.
    """
    date, (height, width) = int(generator.integers(2)), labels.shape[1:]
    shift = np.rint(generator.uniform(-reach, reach, 2) * generator.random())
    matrix = np.column_stack([np.eye(2), shift])

    def moved(pixels: Image) -> Image:
        return cv2.warpAffine(
            pixels, matrix, (width, height), None, cv2.INTER_NEAREST, cv2.BORDER_REFLECT
        )

    images, labels = images.copy(), labels.copy()
    own = (labels[0] == 1) & objects[date]
    labels[0][own & ~objects[1 - date]] = 0
    labels[0][moved(own.view(np.uint8)).view(bool) & (labels[0] != IGNORE)] = 1
    images[date], labels[1 + date] = moved(images[date]), moved(labels[1 + date])
    return images, labels


def patched(
    images: Image, labels: Mask, other: Image, generator: np.random.Generator
) -> tuple[Image, Mask]:
    """A plot of one date shows other ground, which is change. The dates' classes are unknown."""
    images, labels, side = images.copy(), labels.copy(), len(other)
    sides, date = np.multiply(PATCH_SIDES, side), images[generator.integers(2)]
    box, shape = draw_plot(np.ones((side, side), bool), sides, generator.uniform(0, 90), generator)
    shape &= labels[0][box.slices] != IGNORE
    light = (date.mean((0, 1)) + 8) / (other.mean((0, 1)) + 8)
    pixels, cover = cv2.transform(other[box.slices], np.diag(light**0.5)), softened(shape, 0.7)
    date[box.slices] = cv2.blendLinear(pixels, date[box.slices], cover, 1 - cover)
    labels[:, *box.slices][:, shape] = np.array([[1], [IGNORE], [IGNORE]])
    return images, labels


def shade(image: Image, objects: Region, generator: np.random.Generator) -> Image:
    """Darker objects. Where most roofs are pale, a detector would take any pale patch for one."""
    cover = cv2.GaussianBlur(objects.astype(np.float32), (0, 0), 1.0)[..., None]
    return np.rint(image * (1 - cover * generator.uniform(0, DEEPEST_SHADE))).astype(np.uint8)


def balance(labels: Mask, objects: Region, strength: float, generator: np.random.Generator) -> Mask:
    """Ignores pixels of large objects at random, so that a few halls do not outweigh all houses.

    `objects` has each date's. A pixel counts by (a house's width / its object's) ^ `strength`.
    """
    kept = np.ones(labels.shape[1:], np.float32)
    for own in objects.view(np.uint8):
        count, ids = cv2.connectedComponents(own, connectivity=4)
        depths = cv2.distanceTransform(own, cv2.DIST_L2, cv2.DIST_MASK_3).clip(0, len(own))
        widths = np.full(count, HOUSE_WIDTH, np.float32)
        np.maximum.at(widths, ids, 2 * depths)
        kept = np.minimum(kept, ((HOUSE_WIDTH / widths) ** strength)[ids])
    return np.where(generator.random(kept.shape) < kept, labels, np.uint8(IGNORE))


def jitter(image: Image, strength: float, generator: np.random.Generator) -> Image:
    """Another season, light and sensor: real dates differ in all three."""

    def factor(spread: float, count: int | None = None) -> np.ndarray:
        return np.exp(generator.uniform(-spread, spread, count) * strength, dtype=np.float32)

    pixels = image.astype(np.float32) / 255
    soft = cv2.GaussianBlur(pixels, (0, 0), generator.uniform(0.6, 1.3))
    pixels += (pixels - soft) * float(generator.uniform(-1, 1) * strength)
    grey = np.tile(LUMA, (3, 1))
    hue_turn = cv2.Rodrigues(np.full(3, generator.normal(0, 0.15) * strength))[0]
    colours = factor(0.08, 3)[:, None] * (grey + factor(0.6) * hue_turn @ (np.eye(3) - grey))
    pixels = cv2.transform(pixels, colours)
    pixels = cv2.pow(pixels.clip(0, 1), float(factor(0.4)))
    mean = pixels.mean()
    pixels = (mean + (pixels - mean) * factor(0.45)) * factor(0.35)
    noise = generator.standard_normal((*image.shape[:2], 1), np.float32)
    pixels += noise * float(generator.uniform(0, 0.025) * strength)
    return np.rint(pixels.clip(0, 1) * 255).astype(np.uint8)


def on_another_day(image: Image, plants: Region | None, generator: np.random.Generator) -> Image:
    """Without labels that say where `plants` are, they are what is green."""
    pixels = image.astype(np.float32)
    if generator.random() < SEASON_SHARE:
        cover = _greenness(pixels) if plants is None else softened(plants, 1)
        pixels = _in_another_season(pixels, cover, generator)
    if generator.random() < BLUR_SHARE:
        pixels = cv2.GaussianBlur(pixels, (0, 0), generator.uniform(0.5, 1.6))
    haze = generator.uniform(0, THICKEST_HAZE) * (generator.random() < HAZE_SHARE)
    air = generator.uniform(150, 230) * np.exp(generator.normal(0, 0.12, 3))
    cast = np.exp(generator.normal(0, 0.07, 3))
    pixels = cv2.transform(pixels, np.column_stack([np.diag(cast * (1 - haze)), cast * haze * air]))
    return _leaning(np.rint(pixels.clip(0, 255)).astype(np.uint8), generator)


def _in_another_season(
    pixels: NDArray[np.float32], plants: NDArray[np.float32], generator: np.random.Generator
) -> NDArray[np.float32]:
    """All plants take another colour, and then single fields do. They keep their pattern."""
    covers, anywhere = [plants], np.ones(plants.shape, bool)
    for _ in range(generator.integers(MOST_FIELDS + 1)):
        box, shape = draw_plot(anywhere, FIELD_SIDES, generator.uniform(0, 90), generator)
        covers.append(np.zeros_like(plants))
        covers[-1][box.slices] = plants[box.slices] * softened(shape, 1)
    for cover in (one for one in covers if one.any()):
        grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY) + 5
        pattern = cv2.pow(
            grey / float(np.average(grey, weights=cover)), generator.uniform(0.4, 1.2)
        )
        tint = generator.choice(TINTS) * np.exp(generator.normal(0, 0.08, 3))
        share = cover * generator.uniform(0.4, 1)
        pixels = cv2.blendLinear(cv2.transform(pattern, tint[:, None]), pixels, share, 1 - share)
    return pixels


def _greenness(pixels: NDArray[np.float32]) -> NDArray[np.float32]:
    red, green, blue = cv2.split(cv2.GaussianBlur(pixels, (0, 0), 1.5) + 8)
    return (((2 * green - red - blue) / (red + green + blue) + 0.02) / 0.08).clip(0, 1)


def _leaning(image: Image, generator: np.random.Generator) -> Image:
    """Moved by a smooth field, as relief and tall things are from another angle."""
    height, width = image.shape[:2]
    knots = generator.uniform(-LEAN, LEAN, (2 + height // LEAN_SPAN, 2 + width // LEAN_SPAN, 2))
    field = cv2.resize(knots.astype(np.float32), (width, height), interpolation=cv2.INTER_CUBIC)
    field[..., 0] += np.arange(width)
    field[..., 1] += np.arange(height)[:, None]
    return cv2.remap(image, field, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)
