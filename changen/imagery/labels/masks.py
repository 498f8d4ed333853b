"""Class ids from mask files: 0/1, 0/255, ids, palettes or colours."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from rasterio.enums import ColorInterp

from changen.common.errors import UnreadableScene
from changen.common.tiles import IGNORE, Mask, Window
from changen.imagery.labels.legend import Legend
from changen.imagery.rasters.raster import Raster

BRIGHT = frozenset({255, 65535})
BLACK, WHITE = 0x000000, 0xFFFFFF
ABSENT = -1


@dataclass(frozen=True)
class Survey:
    """What a mask file holds. A palette file has both values and colours."""

    values: frozenset[int] | None  # None for a file of colours alone
    colours: frozenset[int] | None  # None for a file of one band without a palette
    grey: bool = False  # the values are grey levels of its colours
    blurred: bool = False  # black and white, smeared by JPEG or resizing


class MaskFile:
    def __init__(self, raster: Raster) -> None:
        self.raster = raster

    @cached_property
    def survey(self) -> Survey:
        bands, colours, grey = self.raster.overview(), None, False
        if self.raster.palette is not None or self.raster.count >= 3:
            colours = _distinct(self._colours(bands))
            tolerance = 8 if self.raster.lossy else 0
            grey = all(_spread(colour) <= tolerance for colour in colours)
            if not grey and self.raster.palette is None:
                return Survey(None, colours)
        levels = self._values(bands, grey)
        values = _distinct(levels) - {ABSENT}
        blurred = (
            len(values) > (2 if self.raster.lossy else 16)
            and 224 < max(values) <= 255
            and bool(np.mean((levels < 32) | (levels > 224)) > 0.8)
        )
        if blurred:
            return Survey(frozenset({0, 255}), None, grey, blurred)
        if self.raster.lossy and len(values) > 2:
            raise UnreadableScene(
                f"{self.raster.name} holds class ids in a lossy format, which has altered them. "
                "Save masks as PNG or TIFF."
            )
        return Survey(values, colours, grey)

    def read(self, window: Window, legend: Legend) -> Mask:
        survey, bands = self.survey, self.raster.read(window)
        if survey.values is None or self._is_coloured_as(legend):
            codes, table = self._colours(bands), self._colour_table(legend)
            self._check(survey.colours or frozenset(), table, legend, "colour #{:06X}")
        else:
            codes, table = self._values(bands, survey.grey), self._value_table(legend)
            self._check(survey.values, table, legend, "value {}")
            if survey.blurred:
                return (codes > 127).astype(np.uint8)
        present = _distinct(codes)
        self._check(present, table, legend, "value {}")
        mask = np.zeros(codes.shape, np.uint8)
        for code in present:
            mask[codes == code] = table[code]
        return mask

    def levels(self, window: Window) -> NDArray[Any]:
        """The values of a grey file as they are stored."""
        return self._values(self.raster.read(window), self.survey.grey)

    def _is_coloured_as(self, legend: Legend) -> bool:
        """A palette may be mere decoration for ids; it counts when the legend knows it."""
        colours, known = self.survey.colours or frozenset(), set(legend.colours)
        if self.survey.grey:
            return bool(colours) and colours <= known
        return bool(colours & known - {BLACK, WHITE})

    def _colour_table(self, legend: Legend) -> dict[int, int]:
        painted = (self.survey.colours or frozenset()) - {BLACK}
        if not legend.colours and legend.bright_is_object and len(painted) == 1:
            return {BLACK: 0, min(painted): 1}
        # Labelling tools leave black where nothing was drawn.
        return {BLACK: IGNORE} | {colour: value for value, colour in enumerate(legend.colours)}

    def _value_table(self, legend: Legend) -> dict[int, int]:
        bright = 1 if legend.bright_is_object else IGNORE
        table = {ABSENT: IGNORE} | dict.fromkeys(BRIGHT, bright)
        return table | {value: value for value in range(len(legend.names))}

    def _check(self, held: frozenset[int], table: dict[int, int], legend: Legend, as_: str) -> None:
        if unknown := held - table.keys():
            raise UnreadableScene(
                f"{self.raster.name} holds the {as_.format(min(unknown))}, an unknown class. "
                f"The classes are {legend.describe()}; list others with --classes."
            )

    def _colours(self, bands: NDArray[Any]) -> NDArray[np.int32]:
        if self.raster.palette is not None:
            rgb = np.moveaxis(self.raster.palette[bands[0], :3], -1, 0)
        else:
            rgb = bands[:3] * self._opaque(bands)
            rgb = rgb >> 8 if rgb.dtype == np.uint16 and rgb.max() > 255 else rgb
        red, green, blue = rgb.astype(np.int32)
        return red << 16 | green << 8 | blue

    def _values(self, bands: NDArray[Any], grey: bool) -> NDArray[Any]:
        if grey:
            return (self._colours(bands) & 0xFF).astype(np.uint8)
        values, nodata = bands[0] * self._opaque(bands), self.raster.nodata
        # GIS tools often declare the background, or the object, of a binary mask as no-data.
        if nodata is not None and nodata not in (0, 1, 255) and self.raster.palette is None:
            values = np.where(values == nodata, ABSENT, values.astype(np.float64))
        if values.dtype.kind == "f":
            values = np.nan_to_num(values, nan=ABSENT)
            if np.any(values != np.rint(values)):
                raise UnreadableScene(f"{self.raster.name} holds fractions, not class ids.")
            return values.astype(np.int32)
        return values

    def _opaque(self, bands: NDArray[Any]) -> Any:
        alpha = self.raster.bands([ColorInterp.alpha])
        return bands[alpha[0]] != 0 if alpha else True


def _distinct(codes: NDArray[Any]) -> frozenset[int]:
    if codes.dtype != np.uint8 or not codes.size:
        return frozenset(np.unique(codes).tolist())
    counts = cv2.calcHist([codes.reshape(-1, codes.shape[-1])], [0], None, [256], [0, 256])
    return frozenset(np.flatnonzero(counts).tolist())


def _spread(colour: int) -> int:
    channels = colour.to_bytes(4, signed=True)[1:]
    return max(channels) - min(channels)
