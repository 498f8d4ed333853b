"""An array of pixels as a raster, so that it is converted and masked just as a file is."""

import warnings
import weakref
from typing import Any

import numpy as np
import PIL.Image
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import MemoryFile

from changen.common.errors import require
from changen.imagery.rasters.raster import Raster

MOST_BANDS = 16


def raster_of_array(image: Any, name: str) -> Raster:
    """From an array, tensor or PIL image, with its bands last or first."""
    if isinstance(image, PIL.Image.Image) and image.mode not in ("RGB", "L", "I", "I;16", "F"):
        image = image.convert("RGBA")
    pixels = np.asarray(image.detach().cpu() if hasattr(image, "detach") else image)
    require(
        pixels.ndim in (2, 3) and pixels.size > 0 and pixels.dtype.kind in "uif",
        f"{name.capitalize()} must hold numbers as (height, width, bands), not {pixels.dtype} "
        f"of shape {pixels.shape}.",
    )
    bands = np.atleast_3d(pixels)
    if bands.shape[2] <= MOST_BANDS or bands.shape[2] <= bands.shape[0]:
        bands = bands.transpose(2, 0, 1)
    if bands.dtype in (np.float16, np.int64, np.uint64):  # which GDAL's GeoTIFFs may lack
        bands = bands.astype(np.float32)
    memory, (count, height, width) = MemoryFile(), bands.shape
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        memory.open("GTiff", width, height, count, dtype=bands.dtype) as file,
    ):
        file.write(bands)
    raster = Raster(memory.name, name, side_files=False)
    weakref.finalize(raster, memory.close)
    return raster
