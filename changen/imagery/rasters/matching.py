"""How far two views of one patch of ground lie apart, whatever the season and the light."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import Image, Region

REACH = 40  # in pixels
LEAST_SIDE = 48
DIRECTIONS = 4
PEAK_RADIUS = 6  # roofs lean away from the ground by about so much, which widens the peak
LEAST_CLARITY = 2.5  # unrelated patches stay below 2


class Match(NamedTuple):
    """What lies at (0, 0) on the earlier date lies at (x, y) on the later."""

    x: float
    y: float
    clarity: float  # by how many deviations the best offset leads the next


def match(before: Image, after: Image, no_data: Region) -> Match | None:
    """`None` if no offset stands out, as on water, or where the dates have little in common."""
    height, width = no_data.shape
    reach = min(REACH, min(height, width) // 4)
    if min(height, width) < LEAST_SIDE or no_data.mean() > 0.75:
        return None
    valid = cv2.erode((~no_data).view(np.uint8), np.ones((9, 9), np.uint8)).astype(np.float32)
    earlier, later = (_edges(image, valid) for image in (before, after))

    def correlated(
        template: NDArray[np.float32], image: NDArray[np.float32]
    ) -> NDArray[np.float32]:
        padded = cv2.copyMakeBorder(image, *[reach] * 4, cv2.BORDER_CONSTANT)
        return cv2.matchTemplate(padded, template, cv2.TM_CCORR)

    scores = correlated(earlier, later) / np.sqrt(correlated(valid, valid).clip(1))
    return _peak(scores - cv2.GaussianBlur(scores, (0, 0), PEAK_RADIUS), reach)


def _edges(image: Image, valid: NDArray[np.float32]) -> NDArray[np.float32]:
    """How much each pixel lies on an edge of each direction. Which side is brighter is dropped."""
    grey = cv2.GaussianBlur(np.log(image.mean(2, dtype=np.float32) + 16), (0, 0), 0.8)
    across, down = cv2.Sobel(grey, -1, 1, 0), cv2.Sobel(grey, -1, 0, 1)
    angles = np.arange(DIRECTIONS, dtype=np.float32) * np.float32(np.pi / DIRECTIONS)
    edges = np.abs(across[..., None] * np.cos(angles) + down[..., None] * np.sin(angles))
    edges = cv2.GaussianBlur(edges, (0, 0), 1.0)
    strength = np.linalg.norm(edges, axis=2, keepdims=True)
    # A faint kerb that stays counts nearly as much as a hard shadow that moves.
    edges /= strength + 0.3 * np.median(strength) + 1e-3
    return (edges - cv2.GaussianBlur(edges, (0, 0), 6)) * valid[..., None]


def _peak(scores: NDArray[np.float32], reach: int) -> Match | None:
    _, best, _, (x, y) = cv2.minMaxLoc(scores)
    if not (0 < x < 2 * reach and 0 < y < 2 * reach):  # the true peak may lie beyond
        return None
    elsewhere = cv2.circle(np.ones(scores.shape, np.uint8), (x, y), PEAK_RADIUS, 0, -1) > 0
    clarity = (best - scores[elsewhere].max()) / max(float(scores[elsewhere].std()), 1e-6)
    if clarity < LEAST_CLARITY:
        return None

    def between_pixels(left: float, middle: float, right: float) -> float:
        return float((right - left) / (2 * (2 * middle - left - right) + 1e-9))

    across = x - reach + between_pixels(*scores[y, x - 1 : x + 2])
    return Match(across, y - reach + between_pixels(*scores[y - 1 : y + 2, x]), float(clarity))
