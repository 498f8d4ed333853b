"""Any raster or array as 8-bit RGB, with its no-data areas."""

import warnings
import weakref
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import cv2
import numpy as np
import PIL.Image
from numpy.typing import NDArray

from changen.common.errors import UnreadableScene, require
from changen.common.tiles import Image, Region, Window
from changen.imagery.rasters.bands import Conversion, choose_conversion, colour_bands
from changen.imagery.rasters.fill import LONG, EdgeFill, long_lines, on_rim, solid_areas
from changen.imagery.rasters.raster import Raster
from changen.imagery.rasters.windows import grown, within

LOSSY_BLACK, LOSSY_WHITE, RINGING = 4, 250, 8  # grey levels, and pixels
LEAST_OPAQUE = 0.3  # of the pixels that show, as a seam may be feathered
MOST_BANDS = 16


def blacked_out(image: Image, no_data: Region) -> Image:
    return cv2.copyTo(image, (~no_data).view(np.uint8), np.zeros(image.shape, np.uint8))


class Photo:
    """Takes `bands` as `colour_bands` gives them.

    Args:
        of_two_dates: Whether thin black strips, and the noise beside a JPEG's collar, are no-data
            too. Between two dates they would be change.
    """

    def __init__(
        self, raster: Raster, bands: Sequence[int] | None = None, of_two_dates: bool = False
    ) -> None:
        self.raster, self._of_two_dates = raster, of_two_dates
        self.bands = list(bands or colour_bands(raster))
        self._alpha = [one for one in raster.bands(["alpha"]) if one not in self.bands]

    @cached_property
    def conversion(self) -> Conversion:
        if self.raster.dtype == np.uint8 or self.raster.palette is not None:
            return Conversion("none")
        values = self.raster.overview()
        valid = ~(self._absent(values) | self._fill(values) | self.raster.masked_overview())
        if (others := valid & ~self._white(values)).any() and self._edge_fills[0].present:
            valid = others
        if not valid.any():
            raise UnreadableScene(f"{self.raster.name} holds nothing but no-data.")
        return choose_conversion(values[self.bands][:, valid])

    def read(self, window: Window) -> tuple[Image, Region]:
        """The window's pixels, black where there is no data, and where that is."""
        values, no_data = self.values(window)
        rgb = self.conversion.apply(values)
        image = cv2.merge(list(rgb) * (3 // len(rgb)))
        if no_data.any():
            image = blacked_out(image, no_data)
        return image, no_data

    def stored(self, window: Window) -> tuple[NDArray[Any], Region]:
        """The colour bands as they are stored, and where the file says that there is no data."""
        return self._colours(self.raster.read(window), window)

    def values(self, window: Window) -> tuple[NDArray[Any], Region]:
        """As `stored`, but fill is no data either."""
        raster, outer, bands = self.raster, window, self.raster.read(window)
        if self._of_two_dates and (raster.rings or on_rim(self._fill, bands)):
            bands = raster.read(outer := grown(window, LONG, raster.whole))  # as fill goes on there
        colours, no_data = self._colours(bands, outer)
        if raster.palette is not None:
            no_data |= solid_areas(colours.max(axis=0) == 0)
        elif not no_data.all():
            no_data |= self._filled(bands, outer)
        inner = within(window, outer)
        return colours[:, *inner], no_data[inner]

    def _colours(self, bands: NDArray[Any], window: Window) -> tuple[NDArray[Any], Region]:
        if self.raster.palette is None:
            return bands[self.bands], self._absent(bands) | self.raster.masked(window)
        rgba = self.raster.palette[bands[0]].transpose(2, 0, 1)
        return rgba[:3], (rgba[3] == 0) | self.raster.masked(window)

    def _filled(self, bands: NDArray[Any], window: Window) -> Region:
        fill = self._fill(bands)
        collars = np.zeros_like(fill)
        for collar in self._edge_fills:
            collars |= collar.within(window, bands)
        if not self._of_two_dates:
            return collars | solid_areas(fill)
        if self.raster.rings:
            collars = cv2.dilate(collars.view(np.uint8), np.ones((2 * RINGING + 1,) * 2)) > 0
        return collars | solid_areas(fill) | long_lines(fill)

    @cached_property
    def _edge_fills(self) -> list[EdgeFill]:
        # Of a copy, so that no cycle keeps a decoded scene in memory after its use.
        twin = Photo(self.raster, self.bands)
        colours = [twin._white, twin._black] if self._of_two_dates else [twin._white]
        return [EdgeFill(self.raster, colour) for colour in colours]

    @cached_property
    def _has_true_alpha(self) -> bool:
        """GDAL tags any fourth band as alpha. Unlike near-infrared, alpha is mostly one value."""
        values = self.raster.overview()[self._alpha[0]]
        seen = values[values > 0]
        return not seen.size or bool(np.mean(seen == seen.max()) >= LEAST_OPAQUE)

    def _absent(self, bands: NDArray[Any]) -> Region:
        """Pixels that are certainly without data."""
        absent = np.zeros(bands.shape[1:], bool)
        if self._alpha and (clear := bands[self._alpha[0]] == 0).any() and self._has_true_alpha:
            absent |= clear
        if bands.dtype.kind == "f":
            absent |= ~np.isfinite(bands[self.bands]).all(axis=0)
        if self.raster.nodata and bands.dtype != np.uint8:
            absent |= (bands[self.bands] == self.raster.nodata).any(axis=0)
        return absent

    def _fill(self, bands: NDArray[Any]) -> Region:
        """Pixels that are black or hold the declared fill colour."""
        colour = [bands[band] for band in self.bands]
        fill = reduce(np.logical_and, (band == 0 for band in colour))
        if self.raster.nodata is not None:
            declared = [self.raster.nodata_by_band[band] for band in self.bands]
            fill |= np.all([a == b for a, b in zip(colour, declared, strict=True)], axis=0)
        return fill

    def _black(self, bands: NDArray[Any]) -> Region:
        nearly = self.raster.rings and bands[self.bands].max(axis=0) <= LOSSY_BLACK
        return self._fill(bands) | nearly

    def _white(self, bands: NDArray[Any]) -> Region:
        if bands.dtype.kind == "f":
            return np.zeros(bands.shape[1:], bool)
        white = (
            LOSSY_WHITE if self.raster.rings and bands.itemsize == 1 else np.iinfo(bands.dtype).max
        )
        return bands[self.bands].min(axis=0) >= white


def raster_of_array(image: Any, name: str) -> Raster:
    """From an array, tensor or PIL image, with its bands last or first.

    A pixel of which a NumPy mask hides any band is no-data.
    """
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning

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
    memory, (count, height, width) = rasterio.MemoryFile(), bands.shape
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
