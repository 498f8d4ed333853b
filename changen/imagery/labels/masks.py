"""Class ids from mask files: 0/1, 0/255, ids, palettes or colours."""

import io
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cv2
import numpy as np
import PIL.Image
from numpy.typing import NDArray
from PIL.PngImagePlugin import PngInfo

from changen.common.errors import UnreadableScene
from changen.common.tiles import IGNORE, Mask, Window
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.odd_masks import (
    Islands,
    is_blurred_binary,
    islands_in,
    main_colours,
    nearest,
    snapped,
)
from changen.imagery.rasters.raster import IGNORE_TAG, Raster

BRIGHT = frozenset({255, 65535})
BLACK, WHITE = 0x000000, 0xFFFFFF
ABSENT = -1
SAMPLE = 2048


@dataclass(frozen=True)
class Survey:
    """What a mask file holds. A palette file has both values and colours."""

    values: frozenset[int] | None  # None for a file of colours alone
    colours: frozenset[int] | None  # None for a file of one band without a palette
    grey: bool = False  # the values are grey levels of its colours
    blurred: bool = False  # black and white, smeared by JPEG or resizing
    smeared: bool = False  # `colours` are those that were painted, and edges hold blends of them


class MaskFile:
    def __init__(self, raster: Raster, remedy: str = "") -> None:
        self.raster, self._remedy = raster, remedy  # for an unknown class

    @cached_property
    def survey(self) -> Survey:
        bands, colours, grey = self.raster.overview(), None, False
        if self.raster.palette is not None or self.raster.count >= 3:
            colours = _distinct(self._colours(bands))
            tolerance = 8 if self.raster.lossy else 0
            grey = all(_spread(colour) <= tolerance for colour in colours)
            if not grey and self.raster.palette is None:
                return self._colour_survey(colours)
        levels = self._values(bands, grey)
        values = _distinct(levels) - {ABSENT}
        blurred = (
            len(values) > (2 if self.raster.lossy else 16)
            and 224 < max(values) <= 255
            and bool(np.mean((levels < 32) | (levels > 224)) > 0.8)
        ) or (
            (grey or self.raster.palette is None)
            and len(values) > 2
            and 224 < max(values) <= 255
            and is_blurred_binary(self._values(self._sample(), grey))
        )
        if blurred and not self.raster.marks_ignore:
            return Survey(frozenset({0, 255}), None, grey, blurred)
        if self.raster.lossy and len(values) > 2:
            raise UnreadableScene(
                f"{self.raster.name} holds class ids in a lossy format, which has altered them. "
                "Save masks as PNG or TIFF."
            )
        return Survey(values, colours, grey)

    def read(self, window: Window, legend: Legend) -> Mask:
        survey, bands = self.survey, self.raster.read(window)
        if legend.instances:
            codes = self._codes(bands)
            # In 8 bits, a 255 that no 254 comes before is ignore.
            ignored = self.raster.dtype == np.uint8 and survey.values and 254 not in survey.values
            absent = (codes == ABSENT) | ((codes == IGNORE) & bool(ignored))
            return np.where(absent, IGNORE, codes > 0).astype(np.uint8)
        if survey.smeared:
            table, painted = self._colour_table(legend), self.painted(legend)
            self._check(painted, table, legend, "colour #{:06X}")
            palette = sorted(painted | {colour for colour in legend.colours if colour >= 0})
            codes = snapped(self._colours(bands), palette)
        elif self.is_coloured_as(legend):
            codes, table = self._colours(bands), self._colour_table(legend)
            self._check(survey.colours or frozenset(), table, legend, "colour #{:06X}")
        else:
            codes, table = self._values(bands, survey.grey), self._value_table(legend)
            self._check(survey.values or frozenset(), table, legend, "value {}")
            if survey.blurred:
                return (codes > 127).astype(np.uint8)
        present = _distinct(codes)
        self._check(present, table, legend, "value {}")
        mask = np.zeros(codes.shape, np.uint8)
        for code in present:
            mask[codes == code] = table[code]
        return mask

    def painted(self, legend: Legend | None) -> frozenset[int]:
        """Its colours. Those that JPEG has shifted a little are given as the legend has them."""
        colours = self.survey.colours or frozenset()
        if not (self.survey.smeared and self.raster.lossy):
            return colours
        return frozenset(
            nearest(one, [BLACK, *(legend.colours if legend else ())]) for one in colours
        )

    def islands(self) -> Islands:
        return islands_in(self._codes(self._sample()))

    @property
    def middle(self) -> Window:
        """A sample of the file, with each pixel beside its neighbours."""
        width, height = min(SAMPLE, self.raster.width), min(SAMPLE, self.raster.height)
        x, y = (self.raster.width - width) // 2, (self.raster.height - height) // 2
        return Window(x, y, width, height)

    def _sample(self) -> NDArray[Any]:
        return self.raster.read(self.middle)

    def _codes(self, bands: NDArray[Any]) -> NDArray[Any]:
        survey = self.survey
        return self._colours(bands) if survey.values is None else self._values(bands, survey.grey)

    def _colour_survey(self, colours: frozenset[int]) -> Survey:
        if len(colours) > 2:
            codes = self._colours(self._sample())
            main = main_colours(codes, self.raster.lossy)
            blends = _distinct(codes) - set(main or ())
            # One such colour is no blur, but a thin line of a class of its own.
            if main and len(blends) > 1:
                return Survey(None, frozenset(main), smeared=True)
        return Survey(None, colours)

    def levels(self, window: Window) -> NDArray[Any]:
        """The values of a grey file as they are stored."""
        return self._values(self.raster.read(window), self.survey.grey)

    def is_coloured_as(self, legend: Legend) -> bool:
        """A palette may be mere decoration for ids; it counts when the legend knows it."""
        colours, known = self.survey.colours or frozenset(), set(legend.colours)
        if self.survey.values is None:
            return True
        if self.survey.grey:
            return bool(colours) and colours <= known
        return bool(colours & known - {BLACK, WHITE})

    def _colour_table(self, legend: Legend) -> dict[int, int]:
        painted = self.painted(legend) - {BLACK}
        if not legend.colours and legend.bright_is_object and len(painted) == 1:
            return {BLACK: 0, min(painted): 1}
        # Labelling tools leave black where nothing was drawn.
        return {BLACK: IGNORE} | {colour: value for value, colour in enumerate(legend.colours)}

    def _value_table(self, legend: Legend) -> dict[int, int]:
        bright = 1 if legend.bright_is_object and not self.raster.marks_ignore else IGNORE
        table = {ABSENT: IGNORE} | dict.fromkeys(BRIGHT, bright)
        return table | {value: value for value in range(len(legend.names))}

    def _check(self, held: frozenset[int], table: dict[int, int], legend: Legend, as_: str) -> None:
        if unknown := held - table.keys():
            raise UnreadableScene(
                f"{self.raster.name} holds the {as_.format(min(unknown))}, an unknown class. "
                f"The classes are {legend.describe()}. {self._remedy}".rstrip()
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
                if values.max() <= 1 and self._is_soft_binary:  # a 0/1 mask that was resized
                    return np.where(values == ABSENT, ABSENT, values >= 0.5).astype(np.int32)
                raise UnreadableScene(f"{self.raster.name} holds fractions, not class ids.")
            return values.astype(np.int32)
        return values

    @cached_property
    def _is_soft_binary(self) -> bool:
        return is_blurred_binary(np.rint(np.nan_to_num(self._sample()[0]) * 255))

    def _opaque(self, bands: NDArray[Any]) -> Any:
        alpha = self.raster.bands(["alpha"])
        return bands[alpha[0]] != 0 if alpha else True


def marked_png(mask: Mask) -> bytes:
    """It says that its 255 is ignore, which a mask without objects could not show otherwise."""
    notes, content = PngInfo(), io.BytesIO()
    notes.add_text(IGNORE_TAG, str(IGNORE))
    PIL.Image.fromarray(mask).save(content, "PNG", pnginfo=notes)
    return content.getvalue()


def _distinct(codes: NDArray[Any]) -> frozenset[int]:
    if codes.dtype != np.uint8 or not codes.size:
        return frozenset(np.unique(codes).tolist())
    counts = cv2.calcHist([codes.reshape(-1, codes.shape[-1])], [0], None, [256], [0, 256])
    return frozenset(np.flatnonzero(counts).tolist())


def _spread(colour: int) -> int:
    channels = colour.to_bytes(4, signed=True)[1:]
    return max(channels) - min(channels)
