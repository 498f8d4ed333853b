"""Plots that keep to a scene's fields, blocks and shores, and that cut no object."""

import cv2
import numpy as np

from changen.common.tiles import IGNORE, Region, Window
from changen.events.drawing import disc, grown
from changen.events.land.layout import Layout
from changen.events.plots import Plot, bearing_of

LEEWAY = 0.22  # of a plot's shorter side: how far a side may move to meet an edge of the scene
WHOLE_FIELD, WHOLE_CHANCE = (0.3, 1.8), 0.6  # times the wanted area
NARROWEST, STRAIGHTNESS = 0.1, 0.09  # of that side: half of a plot's least width, and a bend
AROUND_RAZED = 3.5  # metres, for a shadow
SMALL_HOLE, COMPACT = 0.1, 0.72  # of a plot; and what it fills of its convex hull


def fit_plot(
    own: Layout,
    ground: Region,
    anchor: tuple[int, int],
    sides: tuple[float, float],
    generator: np.random.Generator,
    is_square: bool = False,
) -> Plot | None:
    """About so large, around a row and column, and within `ground`, where objects may stand."""
    y, x = anchor
    box = window_around((x, y), 0.65 * np.hypot(*sides) + own.pixels(12), ground.shape)
    place, centre = box.slices, (x - box.x, y - box.y)
    brush = disc(np.clip(NARROWEST * min(sides), 1, 8))
    shape = _whole_field(own.kinds[place] == own.kinds[anchor], centre, sides[0] * sides[1], brush)
    if shape is None or generator.random() > WHOLE_CHANCE:
        shape = _snapped(own, box, centre, sides, 1.5 if is_square else 2 * LEEWAY * min(sides))
    ground, objects = ground[place], own.objects[place]
    inside, shown = (
        np.bincount(one, minlength=len(own.areas)) for one in (objects[shape], objects[ground])
    )
    goes = (2 * inside >= own.areas) & (shown == own.areas)
    goes[0] = False
    going = goes[objects]
    staying = (objects > 0) & ~going
    shape |= grown(going & own.buildings[place], own.pixels(AROUND_RAZED))
    room = ground & ~staying & ~grown(own.buildings[place] & ~going, 1)
    shape = cv2.morphologyEx((shape & room).view(np.uint8), cv2.MORPH_OPEN, brush) > 0
    shape = largest_part(shape | going)
    shape |= _small_holes(shape) & (room | ((own.kinds[place] == IGNORE) & ~staying))
    if not shape.any():
        return None
    hull = cv2.contourArea(cv2.convexHull(cv2.findNonZero(shape.view(np.uint8))))
    return Plot(box, shape) if np.count_nonzero(shape) >= COMPACT * hull else None


def window_around(centre: tuple[float, float], reach: float, shape: tuple[int, ...]) -> Window:
    start = np.maximum(np.subtract(centre, reach), 0).astype(int)
    end = np.minimum(np.add(centre, reach + 1), shape[::-1]).astype(int)
    return Window(*start.tolist(), *(end - start).tolist())


def largest_part(region: Region) -> Region:
    count, ids, stats, _ = cv2.connectedComponentsWithStats(region.view(np.uint8))
    return ids == 1 + stats[1:, cv2.CC_STAT_AREA].argmax() if count > 1 else region


def _whole_field(
    alike: Region, centre: tuple[int, int], area: float, brush: np.ndarray
) -> Region | None:
    """The pond, wood or field at that place, if it is of about that area and shows whole."""
    ids = cv2.connectedComponents(cv2.morphologyEx(alike.view(np.uint8), cv2.MORPH_OPEN, brush))[1]
    field = ids == ids[centre[::-1]]
    reaches_out = field[[0, -1]].any() or field[:, [0, -1]].any()
    fits = WHOLE_FIELD[0] < np.count_nonzero(field) / area < WHOLE_FIELD[1]
    return field if ids[centre[::-1]] and fits and not reaches_out else None


def _snapped(
    own: Layout, box: Window, centre: tuple[int, int], sides: tuple[float, float], leeway: float
) -> Region:
    """A rectangle along the scene's lines, whose sides have moved to the clearest edges nearby."""
    image = own.image[box.slices]
    bearing = bearing_of(image)
    markers = np.full((box.height + 2, box.width + 2), 2, np.int32)
    for value, more in ((0, leeway), (1, -leeway)):
        corners = cv2.boxPoints((np.add(centre, 1).tolist(), np.add(sides, more).tolist(), bearing))
        cv2.fillConvexPoly(markers, np.rint(corners).astype(np.int32), value)
    smooth = cv2.GaussianBlur(image, (0, 0), max(1.0, own.pixels(1)))
    # A border between classes counts as an edge, however alike they look.
    smooth[..., 2] = smooth[..., 2] // 2 + own.kinds[box.slices] * 37 % 128
    cv2.watershed(cv2.copyMakeBorder(smooth, 1, 1, 1, 1, cv2.BORDER_REPLICATE), markers)
    basin = (markers[1:-1, 1:-1] == 1).view(np.uint8)
    outlines, _ = cv2.findContours(basin, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    straight = [
        cv2.approxPolyDP(one, max(1.0, STRAIGHTNESS * min(sides)), True) for one in outlines
    ]
    return cv2.fillPoly(np.zeros_like(basin), straight, 1) > 0


def _small_holes(shape: Region) -> Region:
    _, ids, stats, _ = cv2.connectedComponentsWithStats((~shape).view(np.uint8), connectivity=4)
    is_small = stats[:, cv2.CC_STAT_AREA] < SMALL_HOLE * np.count_nonzero(shape)
    is_small[ids[[0, -1]]] = is_small[ids[:, [0, -1]]] = False
    return is_small[ids]
