"""Hipped roofs and their shadows, drawn on a pair's labelled houses.

Where most labelled roofs are flat, a detector finds only the sunlit side of a pitched one, and has
no reason to prefer a house to a yard of the same colour.
"""

import cv2
import numpy as np

from changen.common.regions import distance_to
from changen.common.tiles import Image, Region

WIDEST_HOUSE, SHADOW_LENGTHS = 56, (1, 8)  # in pixels
SLOPE_CONTRAST, SHADOW_LIGHT = (0.1, 0.45), (0.2, 0.6)
SHINGLE_CHANCE, SHINGLE_OPACITY, SHINGLE_LIGHT = 0.6, (0.6, 0.9), (0.6, 1.3)


def pitch_roofs(images: Image, objects: Region, generator: np.random.Generator) -> Image:
    """Both have a first axis of dates. Each date has its own sun, and both the same shingles."""
    ground = np.array(cv2.mean(images[0])[:3])
    grey = np.full(3, ground.mean())
    shingle = (grey + (ground - grey) * generator.random()) * generator.uniform(*SHINGLE_LIGHT)
    opacity = generator.uniform(*SHINGLE_OPACITY) * (generator.random() < SHINGLE_CHANCE)
    changed = images.copy()
    for date, own in enumerate(objects):
        heights = _house_heights(own)
        angle = generator.uniform(0, 2 * np.pi)
        sun = np.array([np.cos(angle), np.sin(angle)])
        smooth = cv2.GaussianBlur(heights, (0, 0), 0.8)
        slopes = np.stack(np.gradient(smooth)[::-1], axis=-1)
        light = 1 - generator.uniform(*SLOPE_CONTRAST) * (slopes @ sun)[..., None]
        roofs = (images[date] * (1 - opacity) + shingle * opacity) * light
        shadow = _shadow(heights > 0, -sun * generator.uniform(*SHADOW_LENGTHS)) & ~own
        around = images[date] * (1 - _soft(shadow) * (1 - generator.uniform(*SHADOW_LIGHT)))
        changed[date] = np.rint(around + (roofs - around) * _soft(heights > 0)).clip(0, 255)
    return changed


def _house_heights(objects: Region) -> np.ndarray:
    """A hipped roof rises with the distance from its nearest wall. Halls stay at 0."""
    heights = distance_to(~objects).clip(0, WIDEST_HOUSE)
    count, ids = cv2.connectedComponents(objects.view(np.uint8), connectivity=4)
    ridges = np.zeros(count, np.float32)
    np.maximum.at(ridges, ids, heights)
    return heights * (2 * ridges <= WIDEST_HOUSE)[ids]


def _shadow(houses: Region, reach: np.ndarray) -> Region:
    side = SHADOW_LENGTHS[1]
    ray = np.zeros((2 * side + 1,) * 2, np.uint8)
    cv2.line(ray, (side, side), np.rint(side - reach).astype(int).tolist(), 1)
    return cv2.dilate(houses.view(np.uint8), ray).view(bool)


def _soft(region: Region) -> np.ndarray:
    return cv2.GaussianBlur(region.astype(np.float32), (0, 0), 0.5)[..., None]
