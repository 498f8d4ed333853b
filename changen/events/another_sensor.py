"""Another sensor and air: how two pictures of the very same ground differ."""

from functools import cache

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image, Mask, Region

HAZE_SHARE, SKY, WARMTH = 0.4, np.array([0.96, 1, 1.06]), np.array([1, 0, -1])
BRIGHTEST = 250  # that an exposure makes of the highlights
NOISE_SIDE, NOISE_STEP = 512, 16  # the second in parts of a deviation


def through_another_sensor(image: Image, has_data: Region, generator: np.random.Generator) -> Image:
    """Another air, exposure, colour balance, sharpness and noise."""
    uniform, normal, grey = generator.uniform, generator.normal, np.full((3, 3), 1 / 3)
    sharper, blurred = uniform(-0.7, 1), cv2.GaussianBlur(image, (0, 0), uniform(0.7, 1.2))
    pixels = cv2.addWeighted(image, 1 + sharper, blurred, -sharper, 0)
    mean, spread = (one.mean() for one in cv2.meanStdDev(image, mask=has_data.view(np.uint8)))
    # A dark scene seldom gets darker, nor a pale one paler.
    light = np.exp(uniform(-0.25, 0.25)) * (105 / (mean + 1)) ** uniform(0, 0.5)
    contrast, haze = np.exp(uniform(-0.15, 0.3)), uniform(0, 0.25) * (uniform() < HAZE_SHARE)
    light = min(light, max(1, BRIGHTEST / (mean + 2 * contrast * spread + 1)))
    colours = grey + np.exp(uniform(-0.4, 0.3)) * (np.eye(3) - grey)
    gains = light * (1 - haze) * np.exp(normal(0, 0.025, 3) + normal(0, 0.04) * WARMTH)
    lift = gains * mean * (1 - contrast) + haze * uniform(150, 210) * SKY
    pixels = cv2.transform(pixels, np.column_stack([gains[:, None] * colours * contrast, lift]))
    noise = cv2.cvtColor(_noise(image.shape[:2], generator), cv2.COLOR_GRAY2RGB)
    amount = uniform(0, 2.5) / NOISE_STEP
    return cv2.addWeighted(pixels, 1, noise, amount, -128 * amount)


def in_the_cast_of(model: Image, image: Image, where: Mask | None = None) -> Image:
    """`image` with the mean and the deviation that `model` has there, in each band."""
    (mean, spread), (own_mean, own_spread) = (
        cv2.meanStdDev(one, mask=where) for one in (model, image)
    )
    gains = (spread + 1) / (own_spread + 1)
    return cv2.transform(image, np.hstack([np.diag(gains[:, 0]), mean - gains * own_mean]))


def _noise(shape: tuple[int, ...], generator: np.random.Generator) -> Mask:
    """Around 128. A window of stored noise, as drawing it anew would take longer than all else."""
    y, x = generator.integers(NOISE_SIDE, size=2)
    return _stored_noise(max(shape) + NOISE_SIDE)[y : y + shape[0], x : x + shape[1]]


@cache
def _stored_noise(side: int) -> NDArray[np.uint8]:
    noise = np.random.default_rng(0).standard_normal((side, side), np.float32)
    return np.rint(128 + NOISE_STEP * noise).astype(np.uint8)
