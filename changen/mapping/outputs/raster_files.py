"""Rasters that are written window by window, and read back, as GDAL hides some failed writes."""

import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from changen.common.files.ownership import SOFTWARE
from changen.common.files.storage import library_writing, not_written
from changen.common.tiles import IGNORE

COLOURS = {0: (0, 0, 0, 255), 1: (255, 255, 255, 255), IGNORE: (0, 0, 0, 0)}
COMPRESSED: dict[str, Any] = {"compress": "deflate", "bigtiff": "if_safer"}
ROLE_TAG = "MADE_BY"
PIXELS_AT_ONCE = 2**24
SPARSE = 0.05  # of its box; the overviews of a map that covers less would take most of the time


def is_png(path: Path) -> bool:
    return path.suffix.lower() == ".png"


class ScratchRaster:
    """A tiled GeoTIFF at `path`, which is named for its role. Errors name `final`."""

    def __init__(self, path: Path, final: Path, profile: dict[str, Any]) -> None:
        self.path, self.final = path, final
        self._pixels = profile["width"] * profile["height"]
        self._sums: list[tuple[Window, int]] = []
        usual = COMPRESSED | {
            "driver": "GTiff",
            "tiled": True,
            "sparse_ok": True,
            "zlevel": 1,
            "count": 1,
            "dtype": "uint8",
        }
        with library_writing(final):
            self.file = rasterio.open(path, "w", **usual | profile)
            self.file.update_tags(**{ROLE_TAG: f"{SOFTWARE} {path.name}"})

    def write(self, bands: np.ndarray, window: Window) -> None:
        bands = np.ascontiguousarray(bands, self.file.dtypes[0])
        self._sums.append((window, _checksum(bands)))
        with library_writing(self.final):
            self.file.write(bands, window=window)

    def finish(self) -> None:
        with library_writing(self.final):
            self.file.close()
            if not self._is_held_by(self.path):
                raise not_written(self.final, "it does not read back")

    def close(self) -> None:
        with suppress(Exception):  # the error that brought us here is the one to tell
            self.file.close()

    def copy_to(self, target: Path) -> None:
        """In order, as this file stores a block again for each window that touches it."""
        overviews = "average" if self.path.name == "probability" else "nearest"
        options = {"driver": "COG", "overview_resampling": overviews} | COMPRESSED
        written = sum(window.width * window.height for window, _ in self._sums)
        is_sparse = written < SPARSE * self._pixels and self._pixels > PIXELS_AT_ONCE
        if as_png := is_png(self.final):
            options = {"driver": "PNG", "write_metadata_as_text": True}
        elif is_sparse:
            options = {"driver": "GTiff", "tiled": True, "sparse_ok": True} | COMPRESSED
        with library_writing(self.final):
            rasterio.shutil.copy(self.path, copy := target.absolute(), **options)
            is_same = _same_pixels(self.path, copy) if as_png else self._is_held_by(copy)
            if not is_same or not (options["driver"] == "GTiff" or self._ends_well(target)):
                raise not_written(self.final, "it does not read back")

    def _is_held_by(self, path: Path) -> bool:
        with rasterio.open(path) as file:
            return all(_checksum(file.read(window=one)) == crc for one, crc in self._sums)

    def _ends_well(self, target: Path) -> bool:
        """Both formats end in bytes that reading the pixels does not need."""
        with target.open("rb") as file:
            file.seek(-8, 2)
            end = file.read()
        # A cloud-optimised GeoTIFF repeats the last four bytes of each block.
        return end.startswith(b"IEND") if is_png(self.final) else end[:4] == end[4:]


def _checksum(bands: np.ndarray) -> int:
    """A block that is left out reads as NaN, whose bits may be another NaN's."""
    return zlib.crc32(np.nan_to_num(bands, nan=-1).data)


def _same_pixels(first: Path, second: Path) -> bool:
    """Strip by strip, as a PNG is read from its start."""
    with rasterio.open(first) as one, rasterio.open(second) as other:
        rows = max(1, PIXELS_AT_ONCE // one.width)
        strips = (
            Window(0, top, one.width, min(rows, one.height - top))
            for top in range(0, one.height, rows)
        )
        return all(
            np.array_equal(one.read(window=strip), other.read(window=strip), equal_nan=True)
            for strip in strips
        )
