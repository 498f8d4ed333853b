"""An array of pixels as a raster, so that it is converted and masked just as a file is."""

import warnings
import weakref
from typing import Any

import numpy as np
import PIL.Image
import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import MemoryFile

from changen.common.errors import require
from changen.imagery.rasters.raster import Raster

MOST_BANDS = 16


def raster_of_array(image: Any, name: str) -> Raster:
    """From an array, tensor or PIL image, with its bands last or first.

    A pixel of which a NumPy mask hides any band is no-data.
    """
    if isinstance(image, PIL.Image.Image) and image.mode not in ("RGB", "L", "I", "I;16", "F"):
        image = image.convert("RGBA")
    if hasattr(image, "detach"):  # NumPy lacks bfloat16 and the 8-bit floats
        narrow = image.is_floating_point() and image.element_size() < 4
        image = (image.float() if narrow else image).detach().cpu().numpy()
    pixels = np.ma.asarray(image)
    require(
        pixels.ndim in (2, 3) and pixels.size > 0 and pixels.dtype.kind in "uif",
        f"{name.capitalize()} must hold numbers as (height, width, bands), not {pixels.dtype} "
        f"of shape {pixels.shape}.",
    )
    bands: Any = np.ma.atleast_3d(pixels)
    if bands.shape[2] <= MOST_BANDS or bands.shape[2] <= bands.shape[0]:
        bands = bands.transpose(2, 0, 1)
    if bands.dtype in (np.float16, np.int64, np.uint64):  # which GDAL's GeoTIFFs may lack
        bands = bands.astype(np.float32)
    memory, (count, height, width) = MemoryFile(), bands.shape
    with (
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        memory.open("GTiff", width, height, count, dtype=bands.dtype) as file,
    ):
        file.write(bands.data)
        if np.ma.is_masked(bands):
            file.write_mask(~np.ma.getmaskarray(bands).any(axis=0))
    raster = Raster(memory.name, name, side_files=False)
    weakref.finalize(raster, memory.close)
    return raster
