"""Two images of one place, read together by window, on one grid and in the same 8 bits."""

import logging
import os
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.tiles import Image, Region, Window
from changen.imagery.rasters.arrays import raster_of_array
from changen.imagery.rasters.bands import colour_bands
from changen.imagery.rasters.conversion import convert_alike
from changen.imagery.rasters.georeferencing import subgrid
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import Raster
from changen.imagery.rasters.warping import TOLERANCE, Grid, Regridded, clipped

log = logging.getLogger(__name__)

SAMPLED_PATCHES, PATCH = 8, 32


class TwoDates:
    """Each date is a path, or an array of pixels.

    Args:
        align: Whether to bring georeferenced dates onto the earlier one's grid, over their
            overlap. Otherwise they are taken to match pixel for pixel, as in a benchmark.
        gsd: The metres a pixel at which to read them. It needs `align`.
    """

    def __init__(
        self,
        before: Any,
        after: Any,
        bands: Sequence[str] | None = None,
        align: bool = False,
        gsd: float | None = None,
    ) -> None:
        self.rasters = first, second = _opened(before, "before"), _opened(after, "after")
        given = (one for one in (before, after) if isinstance(one, str | os.PathLike))
        self.files = [Path(one).expanduser() for one in given]
        self.name = f"{first.name} and {second.name}"
        self.held_bytes = first.held_bytes + second.held_bytes
        placed = first if first.georeferencing else second
        self._own = own = _own_grids(first, second, placed, align)
        self.grid = grid = self._overlap(*own) if own[0] != own[1] else own[0]
        if gsd:
            across, down = (1 / factor for factor in placed.rescaling_to(gsd))
            sides = max(1, int(grid.width / across + 1e-6)), max(1, int(grid.height / down + 1e-6))
            self.grid = grid = Grid(grid.crs, subgrid(grid.transform, 0, 0, across, down), *sides)
        self.width, self.height = grid.width, grid.height
        self.georeferencing: dict[str, Any] = placed.georeferencing
        if "transform" in self.georeferencing:
            self.georeferencing = {"crs": grid.crs, "transform": grid.transform}
        photos = (Photo(one, colour_bands(one, bands), thin_black=True) for one in self.rasters)
        self._dates = [Regridded(*pair, grid) for pair in zip(photos, own, strict=True)]

    def read(self, window: Window) -> tuple[Image, Image, Region]:
        """Both dates, and where either has no data."""
        (before, absent), (after, missing) = (date.read(window) for date in self._converted)
        return before, after, absent | missing

    def from_earlier(self, x: int, y: int) -> tuple[int, int]:
        """A pixel of the earlier image, on the grid that is read."""
        column, row = np.floor(self._own[0].pixels_in(self.grid, [x + 0.5], [y + 0.5])[:, 0])
        return int(column), int(row)

    @cached_property
    def _converted(self) -> list[Regridded]:
        first, second = (date.photo for date in self._dates)
        if first.conversion.is_stretch or second.conversion.is_stretch:
            samples = [[date.values(patch) for date in self._dates] for patch in self._patches()]
            both = np.concatenate([one[1] & other[1] for one, other in samples])
            values = (np.hstack([pair[date][0] for pair in samples])[:, both] for date in (0, 1))
            if both.any():
                first.conversion, second.conversion = convert_alike(*values)
        return self._dates

    def _patches(self) -> list[Window]:
        width, height = min(PATCH, self.width), min(PATCH, self.height)
        columns, rows = (
            np.unique(np.linspace(0, spare, SAMPLED_PATCHES, dtype=int)).tolist()
            for spare in (self.width - width, self.height - height)
        )
        return [Window(x, y, width, height) for y, x in product(rows, columns)]

    def _overlap(self, earlier: Grid, later: Grid) -> Grid:
        try:
            corners = later.outline_in(earlier, later.whole)
        except Exception as error:  # GDAL's projection errors have no public class
            raise ChangenError(
                f"{self.name} do not overlap, or cannot be aligned: {error}"
            ) from error
        shared = clipped(corners, earlier, -TOLERANCE)
        if shared is None:
            raise ChangenError(
                f"{self.name} do not overlap. Check that they show the same place, and that both "
                "state their coordinate system rightly."
            )
        if later[2:] != earlier[2:] or (
            np.abs(corners - earlier.outline_in(earlier, earlier.whole)).max() > TOLERANCE
        ):
            log.info(
                "The two images lie on different grids. The later is warped onto the earlier, "
                "over their overlap: %s x %s px, %.0f%% of the earlier.",
                f"{shared.width:,}",
                f"{shared.height:,}",
                100 * shared.width * shared.height / (earlier.width * earlier.height),
            )
        placed = subgrid(earlier.transform, shared.x, shared.y)
        return Grid(earlier.crs or later.crs, placed, shared.width, shared.height)


def _own_grids(first: Raster, second: Raster, placed: Raster, align: bool) -> list[Grid]:
    unplaced = [raster.transform.is_identity for raster in (first, second)]
    if align and not any(unplaced):
        return [Grid(one.crs, one.transform, one.width, one.height) for one in (first, second)]
    require_same_size(first, second, " To have them aligned, georeference both." * align)
    if align and not all(unplaced):
        log.warning("Only one image is georeferenced. Both are taken to lie on its grid.")
    return [Grid(placed.crs, placed.transform, first.width, first.height)] * 2


def _opened(image: Any, role: str) -> Raster:
    if not isinstance(image, str | os.PathLike):
        return raster_of_array(image, f"the array '{role}'")
    if not (path := Path(image).expanduser()).is_file():
        raise UnreadableScene(f"{path} does not exist, or is not a file.")
    return Raster(path)


def require_same_size(first: Raster, second: Raster, remedy: str = "") -> None:
    if (first.width, first.height) != (second.width, second.height):
        raise UnreadableScene(
            f"{first.name} is {first.width} x {first.height} px, but {second.name} is "
            f"{second.width} x {second.height} px. They must be the same size.{remedy}"
        )
