"""Painting without a model, to measure what the generator adds to the same events."""

import cv2
import numpy as np
from scipy.ndimage import distance_transform_edt

from changen.common.regions import distance_to, find_instances
from changen.common.tiles import IGNORE, Image, Mask, Region
from changen.synthesis.painters.painter import Canvas, Painter
from changen.synthesis.plan import Plan

MARGIN, RADIUS, RIM = 3, 3, 2  # in pixels; the margin is about what a model repaints
PLAIN_COLOURS, TINT = (60, 220), 12


class InpaintingPainter(Painter):
    """Telea's inpainting, in which each class is continued from its own pixels alone."""

    runs_in_workers = True

    def __init__(self, plan: Plan) -> None:
        self._has_classes = plan.segments is None

    def __call__(self, canvas: Canvas, generator: np.random.Generator) -> Image:
        mask = canvas.mask
        classes = mask if self._has_classes else np.where(mask == IGNORE, mask, 0)
        return inpaint(canvas.image, classes, canvas.hole & ~canvas.sketched, generator)


def inpaint(guide: Image, mask: Mask, hole: Region, generator: np.random.Generator) -> Image:
    """A class that shows nowhere else in the tile gets a plain colour for each of its objects."""
    hole, painted = distance_to(hole) <= MARGIN, guide.copy()
    for value in np.unique(mask[hole & (mask != IGNORE)]):
        wanted = hole & (mask == value)
        known = ~hole & (distance_to(mask != value) > RIM)  # a rim has its neighbour's colour
        if known.any():
            nearest = distance_transform_edt(~known, return_distances=False, return_indices=True)
            filled = cv2.inpaint(guide[*nearest], wanted.view(np.uint8), RADIUS, cv2.INPAINT_TELEA)
            painted[wanted] = filled[wanted]
            continue
        for one in find_instances(wanted.view(np.uint8), [1], 1):
            colour = generator.uniform(*PLAIN_COLOURS) + generator.uniform(-TINT, TINT, 3)
            painted[one.box.slices][one.shape] = colour
    return painted
