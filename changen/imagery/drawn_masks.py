"""Drawn building masks, for making pairs with no imagery at all."""

import cv2
import numpy as np

from changen.common.randomness import stream
from changen.common.tiles import Mask, Tile, Window

# Sides in pixels, as houses appear at 0.3 to 0.5 m.
HOUSE_SIDES = (15, 30)
GAP = np.ones((5, 5), np.uint8)
SUBPIXEL_BITS = 4


class DrawnMasks:
    """Gives tiles as `TileReader` does, without images."""

    def __init__(self, size: int, seed: int) -> None:
        self.size, self.seed = size, seed
        self.skipped: dict[str, str] = {}

    def twin(self) -> "DrawnMasks":
        return self

    def scene_number(self, index: int) -> int:
        return index

    def tile(self, index: int) -> Tile:
        mask = draw_mask(self.size, stream(self.seed, "layout", index))
        return Tile("layouts", Window(0, 0, self.size, self.size), None, mask, mask > 1)


def draw_mask(size: int, generator: np.random.Generator) -> Mask:
    """Rows of houses on both sides of a few parallel and crossing streets."""
    mask, taken = np.zeros((2, size, size), np.uint8)
    side, occupancy = generator.uniform(*HOUSE_SIDES), generator.uniform(0.35, 0.9)
    bearing = generator.uniform(0, np.pi)
    streets = [
        (generator.uniform(0.1, 0.9, 2) * size, bearing + generator.integers(2) * np.pi / 2)
        for _ in range(generator.integers(1, 3 + size // 128))
    ]
    for centre, angle in streets:
        ends = (centre + np.outer([-2 * size, 2 * size], _axes(angle)[0])).astype(int).tolist()
        cv2.line(taken, ends[0], ends[1], 1, round(side * 0.5))
    for centre, angle in streets:
        for along in np.arange(-1.5 * size, 1.5 * size, side * 1.7):
            for across in (-1.3 * side, 1.3 * side):
                place = centre + (generator.normal([along, across], side / 10)) @ _axes(angle)
                if generator.random() < occupancy:
                    _build(mask, taken, _footprint(place, side, angle, generator))
    return mask


def _axes(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _footprint(
    centre: np.ndarray, side: float, angle: float, generator: np.random.Generator
) -> np.ndarray:
    """The corners of a rectangle or an L; now and then, of a hall."""
    corners = [(-1.0, -1.0), (1.0, -1.0), (1.0, 1.0), (-1.0, 1.0)]
    if generator.random() < 0.35:
        x, y = generator.uniform(-0.2, 0.4, 2)
        corners[2:3] = [(1.0, y), (x, y), (x, 1.0)]
    half = side / 2 * generator.uniform(0.8, 1.35, 2) * generator.choice([-1, 1], 2)
    half[0] *= 2.2 if generator.random() < 0.08 else 1
    return centre + (np.array(corners) * half) @ _axes(angle + generator.normal(0, 0.04))


def _build(mask: Mask, taken: Mask, corners: np.ndarray) -> None:
    low = np.floor(corners.min(axis=0) - len(GAP)).astype(int).clip(0, len(mask))
    high = np.ceil(corners.max(axis=0) + len(GAP)).astype(int).clip(0, len(mask))
    if (high <= low).any():
        return
    plot = slice(low[1], high[1]), slice(low[0], high[0])
    house = np.zeros_like(mask[plot])
    points = np.rint((corners - low) * 2**SUBPIXEL_BITS).astype(np.int32)
    cv2.fillPoly(house, [points], 1, shift=SUBPIXEL_BITS)
    if not (house & taken[plot]).any():
        mask[plot] |= house
        taken[plot] |= cv2.dilate(house, GAP)
