"""Windows with a margin, within others, around polygons, and all over one."""

from itertools import product
from typing import Any

import numpy as np
import shapely

from changen.common.randomness import evenly_spaced
from changen.common.tiles import Window

SAMPLED = 8  # along each side


def grown(window: Window, margin: int, whole: Window) -> Window:
    """By `margin` on each side, but not beyond `whole`."""
    start = np.maximum(np.subtract(window[:2], margin), whole[:2])
    end = np.minimum(np.add(window[:2], window[2:]) + margin, np.add(whole[:2], whole[2:]))
    return Window(*start.tolist(), *(end - start).tolist())


def within(window: Window, outer: Window) -> tuple[slice, slice]:
    """The slices that cut `window` from the pixels of `outer`."""
    return window._replace(x=window.x - outer.x, y=window.y - outer.y).slices


def cells_under(window: Window, side: int, whole: Window) -> list[Window]:
    """Those of a fixed lattice over `whole` that the window touches."""
    x, y, width, height = window
    lines = (range(at - at % side, at + length, side) for at, length in ((y, height), (x, width)))
    return [grown(Window(left, top, side, side), 0, whole) for top, left in product(*lines)]


def window_of(shape: Any) -> Window:
    """Around a polygon in pixels."""
    left, top, right, bottom = np.rint(shape.bounds).astype(int).tolist()
    return Window(left, top, right - left, bottom - top)


def samples_of(ground: Any, whole: Window, side: int) -> list[Window]:
    """Squares on a lattice over `whole`, which is made finer until enough lie on the `ground`."""
    size = np.minimum(side, whole[2:])
    for count in SAMPLED * 2 ** np.arange(9):
        lines = (np.unique(np.linspace(0, spare, count, dtype=int)) for spare in whole[2:] - size)
        corners = np.stack(np.meshgrid(*lines), -1).reshape(-1, 2)
        hits = corners[shapely.intersects_xy(ground, corners + size / 2)]
        if 4 * len(hits) >= min(SAMPLED**2, len(corners)):
            break
    chosen = evenly_spaced((hits if len(hits) else corners[:1]).tolist(), SAMPLED**2)
    return [Window(x, y, *size.tolist()) for x, y in chosen]
