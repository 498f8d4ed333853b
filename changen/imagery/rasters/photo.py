"""Any raster as 8-bit RGB, with its no-data areas."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp

from changen.common.errors import UnreadableScene
from changen.common.tiles import Image, Region, Window
from changen.imagery.rasters.raster import Raster

STRETCH_PERCENTILES = (1, 99)
WIDEST_STEP = 257  # 8 bits spread over 16
CONVERSION_RULE = (
    "0-255 is kept; 0-1 is multiplied by 255; multiples of one step are divided by it; anything "
    "else is stretched from its 1st to its 99th percentile, for each scene and band"
)
# Fill values also occur in shadows, so only a run of this many pixels each way is no-data.
NO_DATA_SIDE = 15
RGB = (ColorInterp.red, ColorInterp.green, ColorInterp.blue)


@dataclass(frozen=True)
class Conversion:
    """Maps `low` to 0 and `high` to 255, for each band."""

    description: str
    low: tuple[float, ...] = (0.0,)
    high: tuple[float, ...] = (255.0,)

    def apply(self, bands: NDArray[Any]) -> NDArray[np.uint8]:
        if bands.dtype == np.uint8:
            return bands
        low, high = (np.reshape(ends, (-1, 1, 1)) for ends in (self.low, self.high))
        scaled = (np.nan_to_num(bands.astype(np.float32)) - low) * (255 / (high - low))
        return np.rint(scaled.clip(0, 255)).astype(np.uint8)


def choose_conversion(values: NDArray[Any]) -> Conversion:
    """From a scene's valid pixels, (bands, count). The data type's range says little."""
    lowest, highest = float(values.min()), float(values.max())
    whole = bool(np.all(values == np.rint(values)))
    if lowest >= 0:
        if values.dtype.kind == "f" and highest <= 1:
            return Conversion("times 255", high=(1.0,))
        # Fractions with few values past 1 are reflectances, not a dark 0-255 image.
        if highest <= 255 and (whole or highest > 16):
            return Conversion("none")
        step = int(np.gcd.reduce(values.astype(np.int64), axis=None)) if whole else 1
        if 1 < step <= WIDEST_STEP and highest <= 255 * step:
            return Conversion(f"divided by {step}", high=(255.0 * step,))
    low, high = np.percentile(values.astype(np.float64), STRETCH_PERCENTILES, axis=1)
    low, high = low - (high == low), high + (high == low)  # a flat band becomes mid-grey
    ranges = ", ".join(f"{a:.6g} to {b:.6g}" for a, b in zip(low, high, strict=True))
    return Conversion(f"stretched from {ranges}", tuple(low), tuple(high))


class Photo:
    def __init__(self, raster: Raster) -> None:
        self.raster = raster
        named = raster.bands(RGB)
        self._colour = named if len(named) == 3 else [0, 1, 2] if raster.count >= 3 else [0]
        self._alpha = raster.bands([ColorInterp.alpha])

    @cached_property
    def conversion(self) -> Conversion:
        if self.raster.dtype == np.uint8 or self.raster.palette is not None:
            return Conversion("none")
        values = self.raster.overview()
        valid = ~(self._absent(values) | self._fill(values))
        if not valid.any():
            raise UnreadableScene(f"{self.raster.name} holds nothing but no-data.")
        return choose_conversion(values[self._colour][:, valid])

    def read(self, window: Window) -> tuple[Image, Region]:
        """The window's pixels, black where there is no data, and where that is."""
        bands = self.raster.read(window)
        if self.raster.palette is not None:
            bands = self.raster.palette[bands[0]].transpose(2, 0, 1)
            rgb, no_data, fill = bands[:3], bands[3] == 0, ~bands[:3].any(axis=0)
        else:
            rgb = self.conversion.apply(bands[self._colour])
            no_data, fill = self._absent(bands), self._fill(bands)
        if np.count_nonzero(fill) >= NO_DATA_SIDE:
            square = np.ones((NO_DATA_SIDE, NO_DATA_SIDE), np.uint8)
            no_data |= cv2.morphologyEx(fill.view(np.uint8), cv2.MORPH_OPEN, square) > 0
        image = np.stack(list(rgb) * (3 // len(rgb)), axis=-1)
        image[no_data] = 0
        return image, no_data

    def _absent(self, bands: NDArray[Any]) -> Region:
        """Pixels that are certainly without data."""
        absent = np.zeros(bands.shape[1:], bool)
        if self._alpha:
            absent |= bands[self._alpha[0]] == 0
        if bands.dtype.kind == "f":
            absent |= ~np.isfinite(bands[self._colour]).all(axis=0)
        if self.raster.nodata and bands.dtype != np.uint8:
            absent |= (bands[self._colour] == self.raster.nodata).any(axis=0)
        return absent

    def _fill(self, bands: NDArray[Any]) -> Region:
        """Pixels that are black or hold the declared fill colour."""
        colour = bands[self._colour]
        fill = np.logical_not(colour.any(axis=0))
        if self.raster.nodata is not None:
            declared = [self.raster.nodata_by_band[band] for band in self._colour]
            fill |= np.all([a == b for a, b in zip(colour, declared, strict=True)], axis=0)
        return fill
