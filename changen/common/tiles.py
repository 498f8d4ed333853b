"""The vocabulary that every stage shares: windows, tiles and the ignore value."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

IGNORE = 255
BUILDING_CLASSES = ("background", "building")
CHANGE_CLASSES = ("unchanged", "changed")
CONTOUR_CLASSES = ("interior", "contour")
ROUGH_KINDS = ("vegetation", "land", "building", "water", "road")  # they stand in for labels
USUAL_METRES = 0.5  # for pixels whose size is not known
UNPLACED = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)

Image = NDArray[np.uint8]  # (height, width, 3), RGB
Mask = NDArray[np.uint8]  # (height, width): class ids or a 0/1 contour map, and IGNORE
Region = NDArray[np.bool_]
Instances = NDArray[np.uint16]  # an id for each object, 0 between them


class Window(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.y, self.y + self.height), slice(self.x, self.x + self.width)


@dataclass(frozen=True)
class Tile:
    """A square cut from a scene, with its condition."""

    source: str
    window: Window  # in the scene's own pixels
    image: Image | None  # None where the first date has to be generated too
    mask: Mask
    no_data: Region
    conversion: str = "none"  # how the pixels became 8-bit
    instances: Instances | None = None  # the objects whose contours `mask` holds
    revisit: Image | None = None  # another real date, for which `mask` holds too
    revisit_source: str = ""
    metres: float = USUAL_METRES  # the side of a pixel
    crs: str = ""
    transform: tuple[float, ...] = UNPLACED  # from its own pixels to the map, in rasterio's order
