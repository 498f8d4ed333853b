"""Fixed edits of a crop's mask, on which a generator is tried.

They are plainer than the events of `synth`, so that a model's figure does not move with a recipe.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from changen.common.randomness import pick_some
from changen.common.regions import Instance, distance_to, find_instances
from changen.common.tiles import IGNORE, Mask, Region
from changen.training.generator.holes import LARGEST_OBJECT_SHARE, has_only_objects

LEAST_PIXELS, RIM, GAP, CHANGED_SHARE = 64, 2, 3, 0.5
Edit = tuple[Mask, Region]  # the next mask, and the change


def edit_classes(
    mask: Mask, lender: Mask, generator: np.random.Generator, classes: Sequence[str]
) -> Edit:
    """Some objects give way to the ground around them, and some of the lender's are laid in."""
    only_objects, after = has_only_objects(classes), mask.copy()
    values = range(int(only_objects), len(classes))
    for value, shape in _some(mask, values, generator):
        around = mask[(distance_to(shape) <= GAP) & (mask != value) & (mask != IGNORE)]
        after[shape] = np.bincount(around).argmax() if around.size else value
    taken = distance_to((mask > 0) & (mask != IGNORE)) <= GAP
    for value, shape in _some(lender, values, generator):
        if not (only_objects and taken[shape].any()):
            after[shape & (mask != IGNORE)] = value
    return after, after != mask


def edit_contours(mask: Mask, lender: Mask, generator: np.random.Generator) -> Edit:
    """Some outlined objects lose their contours, and some of the lender's are laid in."""
    after, change = mask.copy(), np.zeros(mask.shape, bool)
    for own in (mask, lender):
        for _, shape in _some(own, [0], generator, CHANGED_SHARE / 2):
            outlined = (distance_to(shape) <= RIM + 0.5) & (mask != IGNORE)
            after[outlined] = (own is lender) & ~shape[outlined]
            change |= outlined
    return after, change


def _some(
    mask: Mask, values: Sequence[int], generator: np.random.Generator, share: float = CHANGED_SHARE
) -> Iterator[tuple[int, Region]]:
    def is_small(one: Instance) -> bool:
        return bool(one.shape.sum() <= LARGEST_OBJECT_SHARE * mask.size)

    objects = list(filter(is_small, find_instances(mask, values, LEAST_PIXELS)))
    for number in pick_some(len(objects), share, generator):
        shape = np.zeros(mask.shape, bool)
        shape[objects[number].box.slices] = objects[number].shape
        yield objects[number].value, shape
