"""Polygons whose classes are numbers that start at 0, which in a mask is the bare ground."""

from collections.abc import Sequence

from changen.common.class_names import family
from changen.common.tiles import IGNORE
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.shapes import GROUND, is_number


def counted_from_zero(used: Sequence[str], listed: Legend | None) -> dict[str, str]:
    """The names that such numbers stand for: the listed objects, or else the next higher ids."""
    numbers = [int(name) for name in used if is_number(name) and int(name) != IGNORE]
    if 0 not in numbers:
        return {}
    higher = {str(number): str(number + 1) for number in range(IGNORE - 1)}
    if listed is None:
        return higher if all(map(is_number, used)) else {}
    objects = listed.names[family(listed.names[0]) in GROUND :]
    if {"0", "class_0"} & set(listed.names) or max(numbers) >= len(objects):
        return {}  # the numbers are the list's own names or ids
    return higher | {str(number): name for number, name in enumerate(objects)}
