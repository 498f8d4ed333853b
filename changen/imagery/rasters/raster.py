"""The one reader of raster files. It knows formats, and nothing of what the values mean."""

import os
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import UnreadableScene
from changen.common.tiles import Window
from changen.imagery.rasters.georeferencing import fitted_grid, from_side_files, pixel_metres
from changen.imagery.rasters.jpeg_parts import JpegParts, cut_parts
from changen.imagery.rasters.plain_png import open_plain_png
from changen.imagery.rasters.vrt import is_vrt, vrt_sources
from changen.imagery.settings import RESCALE_LIMITS

RASTER_SUFFIXES = (".tif", ".tiff", ".png", ".jp2", ".bmp", ".webp", ".jpg", ".jpeg", ".vrt")

# Other GDAL drivers can follow references to further files and URLs.
DRIVERS = ["GTiff", "PNG", "JPEG", "WEBP", "BMP", "JP2OpenJPEG"]
WINDOWED_DRIVERS = ("GTiff", "JP2OpenJPEG", "VRT")
SMALL_BYTES = 32 * 2**20
MAX_DECODED_BYTES = 1_200_000_000  # 20,000 x 20,000 px of 8-bit RGB
MAX_SIDE, SURVEYED_SIDE = 200_000, 128
IGNORE_TAG = "changen_ignore"  # in a mask whose 255 is ignore, even if it holds no 1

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

NO_SIDE_FILES = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}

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

    Args:
        path: A file, or as text one of GDAL's virtual paths.
        side_files: Whether to look for world files and the like. On a network's file system,
            a dozen failed look-ups cost more than a small image does.
    """

    is_ordered = True  # whether the order of its bands can be taken to mean their colours

    def __init__(
        self, path: Path | str, name: Path | str | None = None, side_files: bool = True
    ) -> None:
        self.name, drivers = str(name or path), DRIVERS
        self._options = GDAL_OPTIONS | ({} if side_files else NO_SIDE_FILES)
        if isinstance(path, Path) and is_vrt(path):
            vrt_sources(path)
            drivers = ["VRT"]
        self._parts: JpegParts | None = None
        self._mask: NDArray[Any] | None = None
        self._pixels: NDArray[Any] | None = None
        location, plain = path if isinstance(path, str) else str(path.absolute()), None
        if isinstance(path, Path) and not side_files:
            plain = open_plain_png(path, partial(_decoded_png, location, self.name, self._options))
        self._is_plain = plain is not None
        with self._reporting():
            file: Any = plain or _opened(location, drivers)
            self._file = file
            self.count: int = file.count
            self.dtype = np.dtype(file.dtypes[0])
            self.nodata: float | None = file.nodata
            self.nodata_by_band: tuple[float | None, ...] = file.nodatavals
            self.roles = plain.roles if plain else tuple(one.name for one in file.colorinterp)
            self.band_names: tuple[str | None, ...] = file.descriptions
            masked_by = [] if plain else [flag.name for flag in file.mask_flag_enums[0]]
            self.has_gaps = self._has_mask = masked_by == ["per_dataset"]
            self.crs, self.transform = file.crs, file.transform
            if side_files and isinstance(path, Path):
                self.crs, self.transform = from_side_files(path, self.crs, self.transform)
            self.georeferencing = _georeferencing(file, self.crs, self.transform)
            if self.georeferencing and self.transform.is_identity:
                fitted = fitted_grid(self.georeferencing, file.width, file.height)
                self.crs, self.transform = fitted or (self.crs, self.transform)
            self.marks_ignore: bool = file.get_tag_item(IGNORE_TAG) is not None
            self.palette = self._read_palette()
            tag = file.get_tag_item("EXIF_Orientation") if file.driver == "JPEG" else None
            loss = file.get_tag_item("COMPRESSION_REVERSIBILITY", "IMAGE_STRUCTURE")
            self.lossy: bool = file.driver in ("JPEG", "WEBP") and loss != "LOSSLESS"
            packing = file.get_tag_item("COMPRESSION", "IMAGE_STRUCTURE") or ""
            self.rings: bool = self.lossy or "JPEG" in packing.split()  # beside sharp edges
        self._transpose, *self._flips = ORIENTATIONS.get(tag or "", (False, False, False))
        self.height, self.width = file.shape[::-1] if self._transpose else file.shape
        decoded = self.width * self.height * self.count * self.dtype.itemsize
        self.windowed = file.driver in WINDOWED_DRIVERS and self.is_large(self.count)
        self.held_bytes = SMALL_BYTES if self.windowed else decoded
        self._refuse_oversize()

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.width, self.height)

    def is_large(self, bands: int) -> bool:
        return self.width * self.height * bands * self.dtype.itemsize > SMALL_BYTES

    def expect(self, windows: Sequence[Window]) -> None:
        """Tells it that only these will be read, so that it can spare the rest of a large JPEG.

        Any other window is still read rightly: a few by another pass, and then from the whole.
        """
        plain = self.dtype == np.uint8 and self.count in (1, 3) and not self._has_mask
        upright = not (self._transpose or any(self._flips))
        if self._pixels is None and self._file.driver == "JPEG" and plain and upright:
            self._parts = cut_parts(self._file.name, (self.width, self.height), windows)

    def read(self, window: Window) -> NDArray[Any]:
        if self.windowed:
            with self._reporting():
                return self._file.read(window=_ranges(window))
        if self._parts and self._parts.reach(window):
            with self._reporting():
                return self._parts.read(window, _decoded_jpeg)
        return self._whole()[:, window.slices[0], window.slices[1]]

    def masked(self, window: Window) -> Any:
        """Where GDAL's mask band says that there is no data; `False` without such a band."""
        if not self._has_mask:
            return False
        if self.windowed:
            with self._reporting():
                return self._file.read_masks(1, window=_ranges(window)) < 128
        self._whole()
        assert self._mask is not None
        return self._mask[0][window.slices] < 128

    def require_whole(self, side: int = 2048) -> None:
        """Reads every pixel, which fails for a truncated file."""
        for y, x in product(range(0, self.height, side), range(0, self.width, side)):
            self.read(Window(x, y, min(side, self.width - x), min(side, self.height - y)))

    def overview(self) -> NDArray[Any]:
        """(bands, count): pixels from all over the raster, for statistics."""
        patches = [self.read(window)[:, ::step, ::step] for window, step in self._surveyed()]
        return np.concatenate([patch.reshape(self.count, -1) for patch in patches], axis=1)

    def masked_overview(self) -> Any:
        """`masked`, for the pixels of `overview`."""
        if not self._has_mask:
            return False
        return np.concatenate(
            [self.masked(window)[::step, ::step].ravel() for window, step in self._surveyed()]
        )

    def bands(self, roles: Sequence[str]) -> list[int]:
        return [self.roles.index(role) for role in roles if role in self.roles]

    def rescaling_to(self, gsd: float, stated: float | None = None) -> tuple[float, float]:
        """The factors, across and down, that give its pixels a side of `gsd` metres.

        Args:
            stated: Their side by the data set's notes, for a file that does not say.
        """
        size = pixel_metres(self.crs, self.transform, self.width, self.height)
        if not (size := size or (stated and (stated, stated)) or None):
            raise UnreadableScene(
                f"{self.name} does not say how large its pixels are, which --gsd needs. "
                "Georeference it, or for synth and train give --rescale instead."
            )
        across, down = (round(side / gsd, 9) for side in size)
        if not RESCALE_LIMITS[0] <= min(across, down) <= max(across, down) <= RESCALE_LIMITS[1]:
            raise UnreadableScene(
                f"{self.name} has pixels of {size[0]:.3g} m. --gsd {gsd:g} would resize it by "
                f"{across:.3g}, and the limits are {RESCALE_LIMITS[0]} and {RESCALE_LIMITS[1]}."
            )
        return across, down

    def _surveyed(self) -> list[tuple[Window, int]]:
        """Windows, each with the step between the pixels that are taken from it."""
        if not self.windowed:
            step = max(1, max(self.width, self.height) // 1024)
            return [(self.whole, step)]
        width, height = min(SURVEYED_SIDE, self.width), min(SURVEYED_SIDE, self.height)
        return [
            (Window(int(x), int(y), width, height), 1)
            for y in np.linspace(0, self.height - height, 8)
            for x in np.linspace(0, self.width - width, 8)
        ]

    def _whole(self) -> NDArray[Any]:
        if self._pixels is None:
            self._parts = None
            with self._reporting():
                pixels = self._upright(self._file.read())
                self._mask = self._upright(self._file.read_masks([1])) if self._has_mask else None
            self._pixels = pixels
            self._file.close()
        return self._pixels

    def _upright(self, bands: NDArray[Any]) -> NDArray[Any]:
        if self._transpose:
            bands = bands.transpose(0, 2, 1)
        return np.flip(bands, tuple(axis for axis in (1, 2) if self._flips[axis - 1]))

    def _read_palette(self) -> NDArray[np.uint8] | None:
        if self.roles[0] != "palette":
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

    def _reporting(self) -> AbstractContextManager[None]:
        return nullcontext() if self._is_plain else _in_gdal(self.name, self._options)


@contextmanager
def _in_gdal(name: str, options: dict[str, Any]) -> Iterator[None]:
    import rasterio

    try:
        with rasterio.Env(**options):
            yield
    except (rasterio.errors.RasterioError, UnicodeError) as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        detail = str(cause).split(" (this error")[0].rstrip(".")
        raise UnreadableScene(f"{name} is truncated, damaged or not an image: {detail}.") from error


def _opened(location: str, drivers: list[str]) -> Any:
    import rasterio

    unplaced = rasterio.errors.NotGeoreferencedWarning
    with _OPENING, warnings.catch_warnings(action="ignore", category=unplaced):
        return rasterio.DatasetReader(location, driver=drivers)


def _ranges(window: Window) -> tuple[tuple[int, int], ...]:
    return tuple((part.start, part.stop) for part in window.slices)


def _decoded_png(location: str, name: str, options: dict[str, Any]) -> NDArray[Any]:
    with _in_gdal(name, options), _opened(location, ["PNG"]) as file:
        return file.read()


def _decoded_jpeg(content: bytes) -> NDArray[Any]:
    from rasterio.io import MemoryFile

    with MemoryFile(content) as memory, _opened(memory.name, ["JPEG"]) as file:
        return file.read()


def _georeferencing(file: Any, crs: Any, transform: Any) -> dict[str, Any]:
    """What a new file of the same grid must be given to lie in the same place."""
    if not transform.is_identity:
        return {"crs": crs, "transform": transform}
    points, crs = file.gcps
    return ({"gcps": points, "crs": crs} if points else {}) | (
        {"rpcs": file.rpcs} if file.rpcs else {}
    )
