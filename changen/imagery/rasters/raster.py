"""The one reader of raster files. It knows formats, and nothing of what the values mean."""

import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from changen.common.errors import UnreadableScene
from changen.common.tiles import Window

RASTER_SUFFIXES = (".tif", ".tiff", ".png", ".jp2", ".bmp", ".webp", ".jpg", ".jpeg")

# Other GDAL drivers can follow references to further files and URLs.
DRIVERS = ["GTiff", "PNG", "JPEG", "WEBP", "BMP", "JP2OpenJPEG"]
WINDOWED_DRIVERS = ("GTiff", "JP2OpenJPEG")
SMALL_BYTES = 32 * 2**20
MAX_DECODED_BYTES = 1_200_000_000  # 20,000 x 20,000 px of 8-bit RGB
MAX_SIDE = 200_000

GDAL_OPTIONS: dict[str, Any] = {
    "GDAL_CACHEMAX": 128 * 2**20,
    # Without this, the missing end of a truncated JPEG reads as grey.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    # The whole-image path does not notice a truncated PNG.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
    # Listing a folder of 400,000 files at each open would dominate the reading.
    "GDAL_DISABLE_READDIR_ON_OPEN": True,
    # A viewer's .aux.xml must not change what is read.
    "GDAL_PAM_ENABLED": False,
}

# A progressive JPEG is buffered whole, and libjpeg takes its allowance from here alone.
os.environ.setdefault("JPEGMEM", "2500M")

_OPENING = threading.Lock()  # warning filters are shared among threads

# EXIF orientation to (transpose, then flip rows, flip columns).
ORIENTATIONS = {
    "2": (False, False, True),
    "3": (False, True, True),
    "4": (False, True, False),
    "5": (True, False, False),
    "6": (True, False, True),
    "7": (True, True, True),
    "8": (True, True, False),
}


class Raster:
    """Reads windows as (bands, rows, columns).

    Opening reads the header alone. Small files, and formats without random access, are
    decoded once, at the first read. Large TIFFs are never held whole.
    """

    def __init__(self, path: Path | str, name: Path | str | None = None) -> None:
        self.name = str(name or path)
        self._pixels: NDArray[Any] | None = None
        with self._reporting(), _OPENING, warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            file = self._file = rasterio.DatasetReader(
                path if isinstance(path, str) else str(path.absolute()), driver=DRIVERS
            )
            self.count: int = file.count
            self.dtype = np.dtype(file.dtypes[0])
            self.nodata: float | None = file.nodata
            self.nodata_by_band: tuple[float | None, ...] = file.nodatavals
            self.roles: tuple[ColorInterp, ...] = file.colorinterp
            self.crs, self.transform = file.crs, file.transform
            self.georeferencing = _georeferencing(file)
            self.palette = self._read_palette()
            tag = file.get_tag_item("EXIF_Orientation") if file.driver == "JPEG" else None
            loss = file.get_tag_item("COMPRESSION_REVERSIBILITY", "IMAGE_STRUCTURE")
            self.lossy: bool = file.driver in ("JPEG", "WEBP") and loss != "LOSSLESS"
        self._transpose, *self._flips = ORIENTATIONS.get(tag or "", (False, False, False))
        self.height, self.width = file.shape[::-1] if self._transpose else file.shape
        decoded = self.width * self.height * self.count * self.dtype.itemsize
        self.windowed = file.driver in WINDOWED_DRIVERS and decoded > SMALL_BYTES
        self.held_bytes = SMALL_BYTES if self.windowed else decoded
        self._refuse_oversize()

    def read(self, window: Window) -> NDArray[Any]:
        if self.windowed:
            with self._reporting():
                return self._file.read(window=rasterio.windows.Window(*window))
        return self._whole()[:, window.slices[0], window.slices[1]]

    def overview(self) -> NDArray[Any]:
        """(bands, count): pixels from all over the raster, for statistics."""
        if not self.windowed:
            step = max(1, max(self.width, self.height) // 1024)
            return self._whole()[:, ::step, ::step].reshape(self.count, -1)
        width, height = min(128, self.width), min(128, self.height)
        patches = [
            self.read(Window(int(x), int(y), width, height)).reshape(self.count, -1)
            for y in np.linspace(0, self.height - height, 8)
            for x in np.linspace(0, self.width - width, 8)
        ]
        return np.concatenate(patches, axis=1)

    def bands(self, roles: Sequence[ColorInterp]) -> list[int]:
        return [self.roles.index(role) for role in roles if role in self.roles]

    def _whole(self) -> NDArray[Any]:
        if self._pixels is None:
            with self._reporting():
                pixels = self._file.read()
            self._file.close()
            if self._transpose:
                pixels = pixels.transpose(0, 2, 1)
            self._pixels = np.flip(pixels, tuple(axis for axis in (1, 2) if self._flips[axis - 1]))
        return self._pixels

    def _read_palette(self) -> NDArray[np.uint8] | None:
        if self.roles[0] != ColorInterp.palette:
            return None
        palette = np.zeros((2 ** (8 * self.dtype.itemsize), 4), np.uint8)
        for index, colour in self._file.colormap(1).items():
            palette[index] = colour
        return palette

    def _refuse_oversize(self) -> None:
        size = f"{self.name} is {self.width:,} x {self.height:,} px"
        if max(self.width, self.height) > MAX_SIDE:
            raise UnreadableScene(f"{size}; the limit is {MAX_SIDE:,} px a side. Split it.")
        rows, columns = self._file.block_shapes[0]
        block_bytes = rows * columns * self.count * self.dtype.itemsize
        if max(self.held_bytes, block_bytes) > MAX_DECODED_BYTES:
            raise UnreadableScene(
                f"{size} and cannot be read by window; the limit for such a file is "
                f"{MAX_DECODED_BYTES / 1e9} GB decoded. Convert it to a tiled GeoTIFF."
            )

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            with rasterio.Env(**GDAL_OPTIONS):
                yield
        except (RasterioError, UnicodeError) as error:
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            detail = str(cause).split(" (this error")[0].rstrip(".")
            raise UnreadableScene(
                f"{self.name} is truncated, damaged or not an image: {detail}."
            ) from error


def _georeferencing(file: Any) -> dict[str, Any]:
    """What a new file of the same grid must be given to lie in the same place."""
    if not file.transform.is_identity:
        return {"crs": file.crs, "transform": file.transform}
    points, crs = file.gcps
    return ({"gcps": points, "crs": crs} if points else {}) | (
        {"rpcs": file.rpcs} if file.rpcs else {}
    )
