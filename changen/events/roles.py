"""What classes are, going by their names: objects, ground to build on, and what turns into what."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from changen.common.class_names import INTACT, family, is_graded

# The paper's rules for OpenEarthMap: each row turns into its classes with equal odds.
OPENEARTHMAP_RULES = {
    "bareland": ("rangeland", "developed", "tree", "water", "agriculture"),
    "rangeland": ("bareland", "developed", "tree", "water", "agriculture"),
    "developed": ("bareland", "rangeland", "tree", "water", "agriculture"),
    "road": ("bareland", "developed", "tree", "water"),
    "tree": ("bareland", "rangeland", "developed", "water", "agriculture"),
    "water": ("bareland", "rangeland", "developed", "tree", "agriculture"),
    "agriculture": ("bareland", "rangeland", "developed", "tree", "water", "agriculture"),
    "building": ("developed", "tree", "water"),
}


def object_classes(classes: Sequence[str]) -> list[int]:
    """Buildings where there is land cover; otherwise all that is not ground."""
    families, ground = [family(name) for name in classes], ground_classes(classes)
    if "building" in families and {"land", "vegetation", "water", "road"} & set(families):
        return [value for value, name in enumerate(families) if name == "building"]
    others = (value for value in range(len(classes)) if value not in ground)
    return [value for value in others if families[value] != "unlabelled"]


def ground_classes(classes: Sequence[str]) -> list[int]:
    if len(classes) == 2 and "background" not in classes:
        return [0]
    open_ground = ("background", "land", "vegetation")
    return [value for value, name in enumerate(classes) if family(name) in open_ground] or [0]


def is_land_cover(classes: Sequence[str]) -> bool:
    """Whether classes other than objects and one background cover the ground."""
    return len(classes) > len(object_classes(classes)) + 1


def default_odds(classes: Sequence[str]) -> NDArray[np.float64]:
    """The paper's rules for its classes, and their gist for any others.

    An area of ground has not the outline of a road or building, so nothing turns into those.
    """
    if is_graded(classes):  # a building can only get worse
        ids = np.arange(len(classes))
        return ((ids[:, None] >= INTACT) & (ids[:, None] < ids)).astype(float)
    if set(classes) >= OPENEARTHMAP_RULES.keys():
        return np.array(
            [[b in OPENEARTHMAP_RULES.get(a, ()) for b in classes] for a in classes], float
        )
    families = [family(name) for name in classes]
    sources = [name not in ("unlabelled", "background") for name in families]
    targets = [name not in ("unlabelled", "road", "building") for name in families]
    if "impervious_surface" in classes:  # ISPRS, whose cars are a class
        targets = [fits and name != "car" for fits, name in zip(targets, classes, strict=True)]
    return np.outer(sources, targets) * (1 - np.eye(len(classes)))


def kind_of_change(classes: Sequence[str]) -> str:
    """The name of the recipe that suits masks of these classes, which are none without labels."""
    if not classes:
        return "any-change"
    if is_graded(classes):
        return "damage"
    if is_land_cover(classes):
        return "land-cover"
    objects = {family(classes[value]) for value in object_classes(classes)}
    return "buildings" if objects == {"building"} else "objects"
