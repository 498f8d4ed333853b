"""Fenced yards, pale drives, hipped roofs and shadows, drawn on a pair's labelled houses."""

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import distance_to
from changen.common.tiles import Image, Region
from changen.events.drawing import softened, swept

HOUSE_SIDES = (8, 64)  # in pixels; sheds and halls get neither
FENCE_LIGHT, DRIVE_TONES, DRIVE_OPACITY = (0.15, 0.6), (150, 235), 0.85
DRIVE_CHANCE, MOST_EMPTY_LOTS = 0.6, 3
FINE = 4  # OpenCV takes coordinates in sixteenths of a pixel

Points = NDArray[np.float64]
WIDEST_HOUSE, SHADOW_LENGTHS = 56, (1, 8)  # in pixels
SLOPE_CONTRAST, SHADOW_LIGHT = (0.1, 0.45), (0.2, 0.6)
SHINGLE_CHANCE, SHINGLE_OPACITY, SHINGLE_LIGHT = 0.6, (0.6, 0.9), (0.6, 1.3)


def add_yards(images: Image, objects: Region, generator: np.random.Generator) -> Image:
    """Yards are the largest kind of false alarm, as a fenced one has the outline of a roof.

    Both arrays have a first axis of dates. The objects themselves are left as they are.
    """
    seed, changed = int(generator.integers(2**32)), images.copy()
    concrete = generator.uniform(*DRIVE_TONES) * (
        1 + generator.uniform(0, 0.08) * np.array([1, 0, -1.5])
    )
    for date, own in enumerate(objects):
        fences, drives = np.zeros((2, *own.shape), np.uint8)
        for outline in cv2.findContours(
            own.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE
        )[0]:
            box = cv2.minAreaRect(outline)
            if HOUSE_SIDES[0] <= min(box[1]) and max(box[1]) <= HOUSE_SIDES[1]:
                # Seeded by its place, so that a standing house has one yard on both dates.
                draw = np.random.default_rng([seed, *cv2.boundingRect(outline)])
                _draw_lot(fences, drives, cv2.boxPoints(box), draw)
        for _ in range(generator.integers(MOST_EMPTY_LOTS + 1)):
            box = (
                generator.random(2) * own.shape[::-1],
                generator.uniform(14, 40, 2),
                generator.uniform(0, 90),
            )
            _fence(fences, cv2.boxPoints(box), generator)
        shade, paved = (
            cv2.GaussianBlur(one * ~own / np.float32(255), (0, 0), 0.5)[..., None]
            for one in (fences, drives)
        )
        fenced = images[date] * (1 - shade * (1 - generator.uniform(*FENCE_LIGHT)))
        paved *= DRIVE_OPACITY
        changed[date] = np.rint(fenced * (1 - paved) + concrete.clip(0, 255) * paved)
    return changed


def _draw_lot(fences: Image, drives: Image, house: Points, generator: np.random.Generator) -> None:
    corner, following, _, opposite = np.roll(house, generator.integers(4), axis=0)

    def strip(left: float, right: float, near: float, far: float) -> Points:
        """In shares of the house's sides, from its front wall, which has the house behind it."""
        shares = np.array([[left, near], [right, near], [right, far], [left, far]])
        return corner + shares @ np.array([following - corner, corner - opposite])

    left, right = generator.uniform(0.05, 0.3, 2)
    _fence(fences, strip(-left, 1 + right, -0.5, -generator.uniform(1.4, 2.2)), generator)
    if generator.random() < DRIVE_CHANCE:
        width = generator.uniform(0.25, 0.55)
        start = generator.uniform(0, 1 - width)
        drive = strip(start, start + width, -0.3, generator.uniform(0.3, 0.8))
        cv2.fillConvexPoly(drives, _fixed(drive), 255, cv2.LINE_AA, FINE)


def _fence(fences: Image, corners: Points, generator: np.random.Generator) -> None:
    """From above, a fence is its shadow, which is wider on some sides than on others."""
    points = _fixed(corners).tolist()
    for start, end in zip(points, points[1:] + points[:1], strict=True):
        cv2.line(fences, start, end, 255, int(generator.choice([1, 1, 2])), cv2.LINE_AA, FINE)


def _fixed(points: Points) -> NDArray[np.int32]:
    return np.rint(points * 2**FINE).astype(np.int32)


def pitch_roofs(images: Image, objects: Region, generator: np.random.Generator) -> Image:
    """Where most labelled roofs are flat, a detector finds only the sunlit side of a pitched one.

    Each date has its own sun, and both the same shingles.
    """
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
        reach = -sun * generator.uniform(*SHADOW_LENGTHS)
        shadow = (swept((heights > 0).astype(np.float32), reach) > 0) & ~own
        around = images[date] * (
            1 - softened(shadow, 0.5)[..., None] * (1 - generator.uniform(*SHADOW_LIGHT))
        )
        changed[date] = np.rint(
            around + (roofs - around) * softened(heights > 0, 0.5)[..., None]
        ).clip(0, 255)
    return changed


def _house_heights(objects: Region) -> np.ndarray:
    """A hipped roof rises with the distance from its nearest wall. Halls stay at 0."""
    heights = distance_to(~objects).clip(0, WIDEST_HOUSE)
    count, ids = cv2.connectedComponents(objects.view(np.uint8), connectivity=4)
    ridges = np.zeros(count, np.float32)
    np.maximum.at(ridges, ids, heights)
    return heights * (2 * ridges <= WIDEST_HOUSE)[ids]
