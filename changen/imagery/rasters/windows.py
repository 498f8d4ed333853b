"""Windows with a margin, within others, and around polygons."""

from typing import Any

import numpy as np

from changen.common.tiles import Window


def grown(window: Window, margin: int, whole: Window) -> Window:
    """By `margin` on each side, but not beyond `whole`."""
    start = np.maximum(np.subtract(window[:2], margin), whole[:2])
    end = np.minimum(np.add(window[:2], window[2:]) + margin, np.add(whole[:2], whole[2:]))
    return Window(*start.tolist(), *(end - start).tolist())


def within(window: Window, outer: Window) -> tuple[slice, slice]:
    """The slices that cut `window` from the pixels of `outer`."""
    return window._replace(x=window.x - outer.x, y=window.y - outer.y).slices


def window_of(shape: Any) -> Window:
    """Around a polygon in pixels."""
    left, top, right, bottom = np.rint(shape.bounds).astype(int).tolist()
    return Window(left, top, right - left, bottom - top)
