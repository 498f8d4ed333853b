"""How far two views of one patch of ground lie apart, whatever the season and the light."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from changen.common.tiles import Image, Region

LEAST_SIDE, REACH = 48, 1 / 3  # of each side
DIRECTIONS = 4
PEAK_RADIUS = 6  # roofs lean away from the ground by about so much, which widens the peak
LEAST_CLARITY = 2.5  # unrelated patches stay below 2
CELL = 32
MOVABLE, LEAST_REST = 0.15, 2.5  # the share of the cells that boats or cars may fill
SHARP = 0.25  # the slope of an outline, in the logarithm of brightness

Floats = NDArray[np.float32]


class Match(NamedTuple):
    """What lies at (0, 0) on the earlier date lies at (x, y) on the later."""

    x: float
    y: float
    score: float  # in deviations of the scores of all offsets

    @property
    def length(self) -> float:
        return float(np.hypot(self.x, self.y))


class Comparison(NamedTuple):
    """Of one patch on two dates."""

    scores: Floats  # for each offset, with none in the middle
    outlined: Callable[[], float]  # the share of cells with straight outlines, on the plainer date
    best: Match | None  # `None` if it may lie out of reach
    is_clear: bool  # whether it stands out from all others
    is_widespread: bool  # whether more than a few things show it

    def near(self, x: float, y: float) -> Match | None:
        """The best offset close to this one. `None` if that is out of reach."""
        row, column = np.rint(np.array(self.scores.shape) // 2 + (y, x)).astype(int).tolist()
        around = np.zeros(self.scores.shape, np.uint8)
        cv2.circle(around, (column, row), PEAK_RADIUS - 1, 1, -1)
        return _peak(self.scores, around) if around.any() else None


def compare(before: Image, after: Image, no_data: Region) -> Comparison | None:
    """`None` if there is too little to compare."""
    if min(no_data.shape) < LEAST_SIDE or no_data.mean() > 0.75:
        return None
    valid = cv2.erode((~no_data).view(np.uint8), np.ones((9, 9), np.uint8)).astype(np.float32)
    slopes = [_slopes(image) for image in (before, after)]
    earlier, later = (_edges(*one) * valid for one in slopes)
    scores = _correlated(earlier, later) / _spread(np.packbits(valid > 0).tobytes(), valid.shape)
    scores -= cv2.GaussianBlur(scores, (0, 0), PEAK_RADIUS)
    scores /= max(1.5 * float(np.median(np.abs(scores))), 1e-4)
    outlined = cache(lambda: min(_outlined(*one, valid) for one in slopes))  # seldom asked for
    if (best := _peak(scores, None)) is None:
        return Comparison(scores, outlined, None, False, False)
    return Comparison(
        scores, outlined, best, _is_clear(scores, best), _is_widespread(earlier, later, best)
    )


@lru_cache(4)
def _spread(valid: bytes, shape: tuple[int, int]) -> Floats:
    """Of chance scores, at each offset. Most patches are whole, and so share it."""
    plane = np.unpackbits(np.frombuffer(valid, np.uint8), count=shape[0] * shape[1])
    planes = plane.reshape(1, *shape).astype(np.float32)
    return np.sqrt(_correlated(planes, planes).clip(1))


def _slopes(image: Image) -> tuple[Floats, Floats]:
    grey = cv2.GaussianBlur(
        np.log(cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) + np.float32(16)), (0, 0), 0.8
    )
    return cv2.Sobel(grey, -1, 1, 0), cv2.Sobel(grey, -1, 0, 1)


def _edges(across: Floats, down: Floats) -> Floats:
    """How much each pixel lies on an edge of each direction. Which side is brighter is dropped."""
    angles = np.arange(DIRECTIONS, dtype=np.float32) * np.float32(np.pi / DIRECTIONS)
    edges = np.stack(
        [
            cv2.GaussianBlur(np.abs(across * np.cos(one) + down * np.sin(one)), (0, 0), 1)
            for one in angles
        ]
    )
    strength = np.linalg.norm(edges, axis=0)
    # A faint kerb that stays counts nearly as much as a hard shadow that moves.
    edges /= strength + 0.3 * np.median(strength[::3, ::3]) + 1e-3
    return np.stack([one - cv2.blur(cv2.blur(one, (15, 15)), (15, 15)) for one in edges])


def _outlined(across: Floats, down: Floats, valid: Floats) -> float:
    """Waves and crowns have edges too, but none that keeps its direction."""
    doubled = [cv2.blur(one * valid, (15, 15)) for one in (across**2 - down**2, 2 * across * down)]
    straight, energy = np.hypot(*doubled), cv2.blur((across**2 + down**2) * valid, (15, 15))
    sharp = (straight > SHARP**2) & (straight > 0.6 * energy)
    return float(np.mean(_cells(sharp.astype(np.float32)) > CELL))


def _correlated(earlier: Floats, later: Floats) -> Floats:
    sides = np.array(earlier.shape[1:])
    down, across = reach = (sides * REACH).astype(int)
    padded = [fft.next_fast_len(side, real=True) for side in sides + reach]
    spectrum = (fft.rfft2(earlier, padded).conj() * fft.rfft2(later, padded)).sum(0)
    return np.roll(fft.irfft2(spectrum, padded), reach, (0, 1))[: 2 * down + 1, : 2 * across + 1]


def _is_clear(scores: Floats, best: Match) -> bool:
    middle = np.array(scores.shape[::-1]) // 2
    place = np.rint(middle + best[:2]).astype(int).tolist()
    others = scores[cv2.circle(np.ones(scores.shape, np.uint8), place, PEAK_RADIUS, 0, -1) > 0]
    return bool(best.score - others.max() >= LEAST_CLARITY * others.std() > 0)


def _peak(scores: Floats, among: NDArray[np.uint8] | None) -> Match | None:
    _, best, _, (x, y) = cv2.minMaxLoc(scores, among)
    height, width = scores.shape
    if not (0 < x < width - 1 and 0 < y < height - 1):  # the true peak may lie beyond
        return None

    def between_pixels(left: float, middle: float, right: float) -> float:
        return float(np.clip((right - left) / (2 * (2 * middle - left - right) + 1e-9), -0.5, 0.5))

    across = x - width // 2 + between_pixels(*scores[y, x - 1 : x + 2])
    return Match(across, y - height // 2 + between_pixels(*scores[y - 1 : y + 2, x]), best)


def _is_widespread(earlier: Floats, later: Floats, found: Match) -> bool:
    """Whether the offset still shows without the cells that speak for it most."""
    x, y = round(found.x), round(found.y)
    height, width = earlier.shape[1:]
    here = earlier[:, max(0, -y) : height - max(0, y), max(0, -x) : width - max(0, x)]
    there = later[:, max(0, y) : height - max(0, -y), max(0, x) : width - max(0, -x)]
    cells = np.sort(_cells((here * there).sum(0)), axis=None)
    rest = cells[: len(cells) - int(MOVABLE * len(cells))]
    return bool(rest.sum() > min(LEAST_REST, np.sqrt(len(rest)) / 2) * np.linalg.norm(rest))


def _cells(values: Floats) -> Floats:
    """The sum in each."""
    rows, columns = (np.arange(0, side - CELL // 2, CELL) for side in values.shape)
    return np.add.reduceat(np.add.reduceat(values, rows, 0), columns, 1)
