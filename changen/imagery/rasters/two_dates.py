"""Two images of one place, read together by window, on one grid and in the same 8 bits."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from changen.common.errors import UnreadableScene
from changen.common.tiles import Image, Mask, Region, Window
from changen.imagery.rasters.alignment import (
    AlignedLabels,
    are_placed,
    grids_of,
    overlap,
    own_grid,
    placed_one,
)
from changen.imagery.rasters.arrays import raster_of_array
from changen.imagery.rasters.bands import bands_of_dates
from changen.imagery.rasters.conversion import convert_alike
from changen.imagery.rasters.georeferencing import pixel_metres, subgrid
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import Raster
from changen.imagery.rasters.registration import Offsets, measure_offsets
from changen.imagery.rasters.warping import Grid, Regridded

log = logging.getLogger(__name__)

SAMPLED_PATCHES, PATCH = 8, 32
LEAST_CORRECTED = 4.0  # pixels; the lean of roofs alone makes offsets of nearly so much


class TwoDates:
    """Each date is a path, or an array of pixels.

    Georeferenced dates are brought onto the earlier one's grid, over their overlap.

    Args:
        gsd: The metres a pixel at which to read them.
        quiet: Whether to keep how they were aligned from the log, as for one pair of many.
    """

    def __init__(
        self,
        before: Any,
        after: Any,
        bands: Sequence[str] | None = None,
        gsd: float | None = None,
        quiet: bool = False,
    ) -> None:
        self.rasters = first, second = _opened(before, "before"), _opened(after, "after")
        given = (one for one in (before, after) if isinstance(one, str | os.PathLike))
        self.files = [Path(one).expanduser() for one in given]
        self.name = f"{first.name} and {second.name}"
        self.held_bytes = first.held_bytes + second.held_bytes
        placed = placed_one(first, second)
        self._own = own = grids_of(first, second)
        self.grid = grid = self._overlap(*own) if own[0] != own[1] else own[0]
        self.on_two_grids = own[0] != own[1] and not own[1].is_close_to(own[0])
        if not quiet:
            self._tell_alignment()
        if gsd:
            across, down = (1 / factor for factor in placed.rescaling_to(gsd))
            sides = max(1, int(grid.width / across + 1e-6)), max(1, int(grid.height / down + 1e-6))
            self.grid = grid = Grid(grid.crs, subgrid(grid.transform, 0, 0, across, down), *sides)
        self.width, self.height = grid.width, grid.height
        self.georeferencing: dict[str, Any] = placed.georeferencing
        if "transform" in self.georeferencing or grid != own_grid(placed):
            self.georeferencing = {"crs": grid.crs, "transform": grid.transform}
        chosen = zip(self.rasters, bands_of_dates(self.rasters, bands), strict=True)
        photos = (Photo(raster, colours, thin_black=True) for raster, colours in chosen)
        self._dates = [Regridded(*pair, grid) for pair in zip(photos, own, strict=True)]
        self._offsets: Offsets | None = None

    @property
    def coarsest_metres(self) -> float | None:
        """The pixel size of the coarser date as it is stored, where either states one."""
        return max((max(sides) for own in self._own if (sides := pixel_metres(*own))), default=None)

    def register(self) -> tuple[float, float] | None:
        """Moves the later date onto the earlier by what both show. Returns its usual offset."""
        offsets = measure_offsets(self.read, self.width, self.height)
        if offsets is None:
            log.warning(
                "The offset between the dates cannot be told, so they are compared as they lie. If "
                "they are not aligned, much of the map will be false."
            )
            return None
        (x, y), sides = offsets.typical, pixel_metres(*self.grid)
        apart = f"{np.hypot(x, y):.1f} px"
        apart += f" ({np.hypot(x * sides[0], y * sides[1]):.1f} m)" if sides else ""
        if offsets.largest < LEAST_CORRECTED:
            log.info("The offset between the dates is %s, which is left as it is.", apart)
        else:
            self._offsets = offsets
            log.info(
                "The later date is offset by %s, and up to %.1f px. It is moved onto the earlier.",
                apart,
                offsets.largest,
            )
        return offsets.typical

    def read(self, window: Window) -> tuple[Image, Image, Region]:
        """Both dates, and where either has no data."""
        earlier, later = (date.read for date in self._converted)
        before, absent = earlier(window)
        after, missing = self._offsets.read(later, window) if self._offsets else later(window)
        return before, after, absent | missing

    def aligned(self, labels: Raster, read: Callable[[Window], Mask]) -> AlignedLabels:
        """Labels that do not say where they lie are on the earlier grid, or else on the later."""
        size, dates = (labels.width, labels.height), zip(self.rasters, self._own, strict=True)
        image, own = max(dates, key=lambda one: (are_placed(labels, one[0]), one[1][2:] == size))
        stated = grids_of(labels, image)[0]
        own = stated if are_placed(labels, image) else own
        return AlignedLabels(read, own, self.grid, f"{labels.name} and {image.name}", True)

    def beyond_later(self, window: Window) -> Region | bool:
        """The corners of the overlap that a turned later image does not reach."""
        later = self._dates[1]
        if not later.is_resampled:
            return False
        return later.labels(lambda part: np.zeros(part[:1:-1], np.uint8), window, 1) > 0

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
        shared = overlap(earlier, later, self.name)
        placed = subgrid(earlier.transform, shared.x, shared.y)
        return Grid(earlier.crs or later.crs, placed, shared.width, shared.height)

    def _tell_alignment(self) -> None:
        (first, second), (width, height) = self.rasters, self.grid[2:]
        if self.on_two_grids:
            log.info(
                "The two images lie on different grids. The later is warped onto the earlier, "
                "over their overlap: %s x %s px, %.0f%% of the earlier.",
                f"{width:,}",
                f"{height:,}",
                100 * width * height / (first.width * first.height),
            )
        elif bool(first.georeferencing) != bool(second.georeferencing):
            log.warning("Only one image is georeferenced. Both are taken to lie on its grid.")


def _opened(image: Any, role: str) -> Raster:
    if not isinstance(image, str | os.PathLike):
        return raster_of_array(image, f"the array '{role}'")
    if not (path := Path(image).expanduser()).is_file():
        raise UnreadableScene(f"{path} does not exist, or is not a file.")
    return Raster(path)
