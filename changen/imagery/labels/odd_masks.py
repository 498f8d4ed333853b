"""Masks that number each object, or whose edges were blended by resizing or JPEG."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.int32]  # 0xRRGGBB for each pixel

NEAR = 24  # the distance in RGB within which two colours are one
MOST_STRAY_SHARE = 0.002  # where three classes meet, a pixel is no blend of two
MOST_PAINTED = 64
REACH = np.ones((7, 7), np.uint8)


class Islands(NamedTuple):
    """How the values above 0 lie in one mask."""

    ids: frozenset[int]
    whole: int  # how many of them are one piece
    background: float  # shares of the mask
    largest: float


def islands_in(codes: NDArray[Any]) -> Islands:
    from skimage.measure import label

    codes = codes.clip(0)
    pieces = label(codes, connectivity=2)
    sizes, owners = np.bincount(pieces.ravel()), np.zeros(pieces.max() + 1, np.int64)
    owners[pieces] = codes
    # An outline that was rasterised can leave a few pixels apart from their object.
    ids, counts = np.unique(owners[1:][sizes[1:] > 4], return_counts=True)
    shares = sizes[0] / codes.size, sizes[1:].max(initial=0) / codes.size
    return Islands(
        frozenset(np.unique(owners[1:]).tolist()),
        int(sum(counts == 1)) + len(set(owners[1:]) - set(ids)),
        *shares,
    )


def are_instances(masks: Sequence[Islands], coloured: bool) -> bool:
    """Objects are single pieces on a background, and are numbered in turn or never twice.

    A class has many pieces, or covers much of the mask, and the same few recur in every mask.
    """
    masks = [one for one in masks if one.ids]
    total, every = sum(len(one.ids) for one in masks), set().union(*(one.ids for one in masks))
    if not masks or max(len(one.ids) for one in masks) < 3:
        return False
    in_turn = sum(max(one.ids) - min(one.ids) < 1.25 * len(one.ids) for one in masks)
    alike = len(masks) > 3 and len({one.ids for one in masks}) == 1 and len(every) < 8
    numbered = in_turn >= 0.8 * len(masks) or len(every) >= (0.8 * total if len(masks) > 1 else 8)
    return bool(
        sum(one.whole for one in masks) >= 0.85 * total
        and (numbered or (coloured and len(every) > 8))
        and not alike
        and np.median([one.background for one in masks]) >= 0.1
        and np.median([one.largest for one in masks]) <= 0.3
    )


def channels(codes: Any) -> NDArray[np.float32]:
    codes = np.asarray(codes, np.int32)
    return np.stack([codes >> 16, codes >> 8 & 255, codes & 255], -1).astype(np.float32)


def main_colours(codes: Codes, lossy: bool) -> list[int] | None:
    """The colours that were painted, if the others are only blends of them.

    A painted colour fills some 3 by 3 pixels.
    """
    rgb, square = channels(codes), np.ones((3, 3), np.uint8)
    flat = (cv2.dilate(rgb, square) - cv2.erode(rgb, square)).max(-1) <= (8 if lossy else 0)
    colours, counts = np.unique(codes[flat], return_counts=True)
    painted: list[int] = []
    while len(colours) and len(painted) <= MOST_PAINTED:
        colour = int(colours[counts.argmax()])
        alike = _distances(channels(colours), [colour])[:, 0] <= (NEAR if lossy else 0)
        painted += [colour] if counts[alike].sum() >= (16 if lossy else 1) else []
        colours, counts = colours[~alike], counts[~alike]
    colours, counts = np.unique(codes, return_counts=True)
    if not painted or len(painted) > MOST_PAINTED:
        return None
    stray = _off_blends(channels(colours), painted) > (3 if lossy else 0.5) * NEAR
    return painted if counts[stray].sum() <= MOST_STRAY_SHARE * codes.size else None


def nearest(colour: int, palette: Iterable[int]) -> int:
    """The palette's colour if one is near, as JPEG shifts even flat areas a little."""
    choices = [one for one in palette if one >= 0]
    apart = _distances(channels([colour]), choices)[0] if choices else np.zeros(0)
    return choices[apart.argmin()] if choices and apart.min() <= NEAR else colour


def snapped(codes: Codes, palette: list[int]) -> Codes:
    """Each pixel as the nearest colour that lies beside it: red and blue do not make purple."""
    colours, places = np.unique(codes, return_inverse=True)
    apart = _distances(channels(colours), palette)
    best, found = np.full(codes.shape, np.inf, np.float32), np.zeros_like(codes)
    for number, colour in enumerate(palette):
        distance = apart[:, number][places].reshape(codes.shape)
        pure = cv2.erode((distance <= NEAR).view(np.uint8), np.ones((2, 2), np.uint8))
        distance = distance + 1000 * (cv2.dilate(pure, REACH) == 0) * (distance > 0)
        found[distance < best], best = colour, np.minimum(best, distance)
    return found


def is_blurred_binary(levels: NDArray[Any]) -> bool:
    """Whether a grey mask is black and white, with its other levels only along the edges."""
    square, between = np.ones((3, 3), np.uint8), (levels > 0) & (levels < 255)
    values = levels.astype(np.float32)
    flat = cv2.dilate(values, square) == cv2.erode(values, square)
    if not 224 < levels.max() <= 255 or levels.min() < 0 or not between.any():
        return False
    # Low values are class ids, beside which 255 is ignore.
    return bool((flat & between).sum() <= 0.01 * between.sum() and levels[between].mean() > 32)


def _distances(rgb: NDArray[np.float32], palette: list[int]) -> NDArray[np.float32]:
    return np.stack([np.linalg.norm(rgb - colour, axis=1) for colour in channels(palette)], 1)


def _off_blends(rgb: NDArray[np.float32], palette: list[int]) -> NDArray[np.float32]:
    """Each colour's distance from the nearest mix of two of the palette's."""
    ends, least = channels(palette), _distances(rgb, palette).min(1)
    for first in range(len(ends)):
        for direction in ends[first + 1 :] - ends[first]:
            share = ((rgb - ends[first]) @ direction / max(1, direction @ direction)).clip(0, 1)
            off = rgb - ends[first] - share[:, None] * direction
            least = np.minimum(least, np.linalg.norm(off, axis=1))
    return least
