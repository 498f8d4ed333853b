"""Two images of one place, read together by window."""

import logging
import os
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from changen.common.errors import UnreadableScene, require
from changen.common.tiles import Image, Region, Window
from changen.imagery.rasters.arrays import raster_of_array
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import Raster

log = logging.getLogger(__name__)

GRID_TOLERANCE = 0.25  # pixels


class TwoDates:
    def __init__(self, before: Any, after: Any) -> None:
        """Each is a path, or an array of pixels."""
        self.rasters = first, second = _opened(before, "before"), _opened(after, "after")
        self.files = [
            Path(one).expanduser() for one in (before, after) if isinstance(one, str | os.PathLike)
        ]
        require_same_size(first, second)
        self.name = f"{first.name} and {second.name}"
        self.width, self.height = first.width, first.height
        self.held_bytes = first.held_bytes + second.held_bytes
        self.georeferencing: dict[str, Any] = first.georeferencing or second.georeferencing
        self._photos = Photo(first), Photo(second)

    def read(self, window: Window) -> tuple[Image, Image, Region]:
        """Both dates, and where either has no data."""
        (before, absent), (after, missing) = (photo.read(window) for photo in self._photos)
        return before, after, absent | missing

    def require_one_grid(self) -> None:
        first, second = self.rasters
        if first.transform.is_identity or second.transform.is_identity:
            if first.transform != second.transform:
                log.warning("Only one image is georeferenced. Both are taken to lie on its grid.")
            return
        warp = shlex.join(["rio", "warp", second.name, "aligned.tif", "--like", first.name])
        remedy = f"Resample one onto the other: {warp}"
        require(
            not first.crs or not second.crs or first.crs == second.crs,
            f"{self.name} are in different coordinate systems, {first.crs} and {second.crs}. "
            f"{remedy}",
        )
        corners = np.array([[0, self.width] * 2, [0, 0, self.height, self.height], [1] * 4])
        to_map = [np.reshape(date.transform, (3, 3)) for date in (first, second)]
        apart = np.abs(np.linalg.solve(*to_map) @ corners - corners).max()
        require(
            apart <= GRID_TOLERANCE,
            f"{self.name} lie on different grids, up to {apart:,.1f} px apart. {remedy}",
        )


def _opened(image: Any, role: str) -> Raster:
    if not isinstance(image, str | os.PathLike):
        return raster_of_array(image, f"the array '{role}'")
    if not (path := Path(image).expanduser()).is_file():
        raise UnreadableScene(f"{path} does not exist, or is not a file.")
    return Raster(path)


def require_same_size(first: Raster, second: Raster) -> None:
    if (first.width, first.height) != (second.width, second.height):
        raise UnreadableScene(
            f"{first.name} is {first.width} x {first.height} px, but {second.name} is "
            f"{second.width} x {second.height} px. They must be the same size."
        )
