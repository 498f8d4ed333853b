"""A picture of both dates side by side, with the change marked on each."""

import cv2
import numpy as np

from changen.common.tiles import Image, Region, Window
from changen.detectors.mapping.windows import Piece

LONGEST_SIDE, GAP = 2048, 8
MARK = np.array([255, 40, 40], np.uint8)


class Overlay:
    """Filled piece by piece at reduced scale, so its memory does not grow with the scene."""

    def __init__(self, width: int, height: int) -> None:
        self._step = -(-max(width, height) // LONGEST_SIDE)
        shape = (self._reduced(height), self._reduced(width))
        self._dates = np.zeros((2, *shape, 3), np.uint8)
        self._changed = np.zeros(shape, np.uint8)

    def add(self, piece: Piece) -> None:
        x, y, width, height = piece.frame.kept
        left, top, right, bottom = map(self._reduced, (x, y, x + width, y + height))
        size = (right - left, bottom - top)
        if min(size) == 0:
            return
        place = Window(left, top, *size).slices
        for shown, image in zip(self._dates, (piece.before, piece.after), strict=True):
            shown[place] = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        # Any changed pixel marks its cell, or a house would vanish from the view of a city.
        changed = (piece.prediction.change == 1).astype(np.float32)
        self._changed[place] = cv2.resize(changed, size, interpolation=cv2.INTER_AREA) > 0

    def picture(self) -> Image:
        dates, inside = self._dates.copy(), self._changed > 0
        dates[:, inside] = dates[:, inside] // 4 * 3 + MARK // 4
        dates[:, _outline(inside)] = MARK
        return np.hstack([dates[0], np.full((len(inside), GAP, 3), 255, np.uint8), dates[1]])

    def _reduced(self, position: int) -> int:
        return -(-position // self._step)


def has_its_form(picture: Image) -> bool:
    """Two halves, parted by a white strip of just this width."""
    half, odd = divmod(picture.shape[1] - GAP, 2)
    if picture.shape[2:] != (3,) or odd or half < 1 or max(half, len(picture)) > LONGEST_SIDE:
        return False
    white = (picture[:, half - 1 : half + GAP + 1] == 255).all(axis=(0, 2))
    return white.tolist() == [False, *[True] * GAP, False]


def shows(picture: Image, changed: Region) -> bool:
    """Whether it is the overlay of this very map, at full scale."""
    height, width = changed.shape
    if picture.shape != (height, 2 * width + GAP, 3):
        return False
    marked = (picture == MARK).all(axis=2)
    return np.array_equal(marked[:, :width] & marked[:, -width:], _outline(changed))


def _outline(inside: Region) -> Region:
    return inside & (cv2.erode(inside.astype(np.uint8), np.ones((3, 3), np.uint8)) == 0)
