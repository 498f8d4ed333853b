"""Differences between real dates that are no change: the season, the air, and the angle of view."""

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image, Region
from changen.events.drawing import softened
from changen.events.plots import draw_plot

# Meadow, wood, stubble, ploughed soil, winter grey and snow.
TINTS = np.array(
    [[95, 125, 70], [45, 80, 45], [150, 130, 95], [110, 90, 70], [90, 90, 85], [225, 230, 235]]
)
FIELD_SIDES, MOST_FIELDS = (30, 160), 2
SEASON_SHARE, BLUR_SHARE, HAZE_SHARE = 0.6, 0.4, 0.5
THICKEST_HAZE, LEAN, LEAN_SPAN = 0.45, 2.5, 50  # the last two in pixels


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
