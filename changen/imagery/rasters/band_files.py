"""A file for each band, read as one raster."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp

from changen.common.tiles import Window
from changen.imagery.rasters.raster import Raster


class BandFiles(Raster):
    """Takes each band's name and file. They share a grid, and the first one's mask."""

    is_ordered = False

    def __init__(self, bands: Sequence[tuple[str, Path]]) -> None:
        first, names = bands[0][1], tuple(name for name, _ in bands)
        super().__init__(first, f"the stack of band files that begins with {first}")
        self._others = [Raster(path) for _, path in bands[1:]]
        self.count, self.band_names = len(bands), names
        self.roles = (ColorInterp.undefined,) * self.count
        self.nodata_by_band += tuple(other.nodata for other in self._others)
        self.held_bytes *= self.count

    def read(self, window: Window) -> NDArray[Any]:
        return np.concatenate([super().read(window), *(one.read(window) for one in self._others)])
