"""Strokes that drawn streets and days share. Covers are from 0 to 1, and lengths in pixels."""

from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image, Mask, Region

Floats = NDArray[np.float32]


def lay(canvas: Floats, colour: NDArray[np.floating], cover: Floats) -> None:
    canvas += (colour.astype(np.float32, copy=False) - canvas) * cv2.merge([cover] * 3)


def softened(region: Region, blur: float) -> Floats:
    return cv2.GaussianBlur(region.astype(np.float32), (0, 0), blur)


@cache
def _disc(reach: float) -> Mask:
    steps = np.arange(-int(reach), int(reach) + 1)
    return (np.hypot(steps, steps[:, None]) <= reach).view(np.uint8)


def disc(reach: float) -> Mask:
    return _disc(round(2 * reach) / 2)


def grown(region: Region, reach: float) -> Region:
    return cv2.dilate(region.view(np.uint8), disc(reach)).view(bool)


def halved(layer: np.ndarray) -> np.ndarray:
    size = -(-layer.shape[1] // 2), -(-layer.shape[0] // 2)
    return cv2.resize(layer, size, interpolation=cv2.INTER_AREA)


def scaled(image: Image, gains: Floats) -> Image:
    return cv2.multiply(image, cv2.merge([gains] * 3), dtype=cv2.CV_8U)


def mottle(shape: tuple[int, ...], side: float, generator: np.random.Generator) -> Floats:
    """Smooth noise of about unit deviation, whose spots are of this side."""
    cells = np.ceil(np.divide(shape, side)).astype(int) + 1
    noise = generator.standard_normal(cells, np.float32)
    return cv2.resize(noise, shape[::-1], interpolation=cv2.INTER_CUBIC)


def sun_of(generator: np.random.Generator) -> Floats:
    """The x and y of a random direction."""
    angle = generator.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)], np.float32)


def swept(cover: Floats, reach: NDArray[np.floating]) -> Floats:
    """All that it passes over on its way, as a thing's shadow does."""
    side = int(np.abs(reach).max()) + 1
    ray = np.zeros((2 * side + 1,) * 2, np.uint8)
    cv2.line(ray, (side, side), np.rint(side - reach).astype(int).tolist(), 1)
    return cv2.dilate(cover, ray)
