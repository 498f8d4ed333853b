"""A PNG that needs no GDAL, whose import takes longer than reading a small source does.

JPEGs stay with GDAL. Pillow's decoder gives other pixels, on which stored sets and caches depend,
and it passes over damage.
"""

import io
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from PIL.PngImagePlugin import PngImageFile

# By the way that Pillow finds the pixels stored. It would scale those of any other PNG.
ROLES = {
    "L": ("gray",),
    "LA": ("gray", "alpha"),
    "RGB": ("red", "green", "blue"),
    "RGBA": ("red", "green", "blue", "alpha"),
    "1": ("gray",),
    **dict.fromkeys(("P", "P;1", "P;2", "P;4"), ("palette",)),
}
DAMAGE = (OSError, SyntaxError, ValueError, EOFError, IndexError, struct.error)


class PlainPng:
    """As much of rasterio's reader as `Raster` uses. `by_gdal` has the last word on damage."""

    driver, nodata, crs, rpcs, transform = "PNG", None, None, None, Affine.identity()
    gcps: ClassVar[Any] = ([], None)

    def __init__(self, path: Path, header: Any, by_gdal: Callable[[], NDArray[Any]]) -> None:
        self._path, self._tags, self._by_gdal = path, header.info, by_gdal
        self._palette = header.palette and header.palette.palette
        self.roles = ROLES[header.tile[0].args]
        self.count, (self.width, self.height) = len(self.roles), header.size
        self.shape, self.block_shapes = (self.height, self.width), [(1, self.width)]
        self.dtypes = ("uint8",) * self.count
        self.nodatavals = self.descriptions = (None,) * self.count

    def get_tag_item(self, name: str, domain: str | None = None) -> str | None:
        return None if domain else self._tags.get(name)

    def colormap(self, band: int) -> dict[int, tuple[int, ...]]:
        starts = range(0, len(self._palette) - 2, 3)
        return {at // 3: (*self._palette[at : at + 3], 255) for at in starts}

    def read(self) -> NDArray[Any]:
        try:
            content = self._path.read_bytes()
            PngImageFile(io.BytesIO(content)).verify()  # decoding alone checks no sums
            pixels = np.array(PngImageFile(io.BytesIO(content)), np.uint8)
            return pixels.reshape(*self.shape, self.count).transpose(2, 0, 1)
        except DAMAGE:
            return self._by_gdal()

    def close(self) -> None:
        """It holds no file open."""


def open_plain_png(path: Path, by_gdal: Callable[[], NDArray[Any]]) -> PlainPng | None:
    """`None` for any other file, and for a PNG of 16 bits or with a transparent colour."""
    if path.suffix.lower() != ".png":
        return None
    try:
        with PngImageFile(path) as header:
            is_plain = header.tile[0].args in ROLES and "transparency" not in header.info
            is_whole = header.mode != "P" or header.palette is not None
            return PlainPng(path, header, by_gdal) if is_plain and is_whole else None
    except DAMAGE:
        return None
