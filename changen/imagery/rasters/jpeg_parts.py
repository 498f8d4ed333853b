"""A few windows of a large JPEG, without decoding the rest.

The parts are cut out as JPEGs of their own, and then decoded as the whole would have been. Another
decoder would give other pixels, and stored sets and segment caches depend on the very values.

libjpeg-turbo, which cuts them, is called directly. Of its Python bindings, one comes without the
library, and the other holds the interpreter's lock, and would stall the thread that feeds the GPU.
"""

import ctypes
import ctypes.util
import io
import logging
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from ctypes import POINTER, c_char_p, c_int, c_ulong, c_void_p
from functools import cache
from importlib import metadata
from typing import Any

from numpy.typing import NDArray
from PIL.JpegImagePlugin import JpegImageFile

from changen.common.tiles import Window

log = logging.getLogger(__name__)

CONTEXT = 2  # a decoder may take a pixel's colour from neighbours this far away
# Beyond these, decoding the whole is as quick.
LEAST_PIXELS, MOST_SHARE, MOST_PASSES = 1_000_000, 0.5, 3
ARCHIVED = re.compile(r"/vsisubfile/(\d+)_(\d+),(.*)", re.DOTALL)
# From <turbojpeg.h>.
TJXOPT_CROP, TJXOPT_COPYNONE, TJFLAG_STOPONWARNING = 4, 64, 8192
ADVICE = "Install changen's 'jpeg' extra, or your system's libturbojpeg."


class JpegParts:
    def __init__(self, jpeg: bytes, size: tuple[int, int], block: tuple[int, int]) -> None:
        self._jpeg, self._size, self._block, self._passes = jpeg, size, block, 0
        self._parts: dict[Window, bytes] = {}
        self._decoded: dict[Window, NDArray[Any]] = {}

    def cut(self, windows: Sequence[Window]) -> bool:
        """False if the whole had better be decoded, which also gives the verdict on damage."""
        width, height = self._size
        # A collar of no-data is looked for along the edges.
        edges = [Window(0, y, width, 1) for y in (0, height - 1)]
        edges += [Window(x, 0, 1, height) for x in (0, width - 1)]
        widened = dict.fromkeys(map(self._widened, (*windows, *edges)))
        parts = [part for part in widened if part not in self._parts]
        share = sum(one.width * one.height for one in (*parts, *self._parts)) / (width * height)
        if share > MOST_SHARE or self._passes == MOST_PASSES:
            return False
        self._passes += 1
        if found := crops(self._jpeg, parts):
            self._parts |= zip(parts, found, strict=True)
        return bool(found)

    def reach(self, window: Window) -> bool:
        """Whether it can be read, if need be after another pass over the file."""
        return self._around(window) is not None or self.cut([window])

    def read(self, window: Window, decode: Callable[[bytes], NDArray[Any]]) -> NDArray[Any]:
        part = self._around(window)
        assert part is not None
        if part not in self._decoded:
            self._decoded[part] = decode(self._parts[part])
        inner = window._replace(x=window.x - part.x, y=window.y - part.y)
        return self._decoded[part][:, *inner.slices]

    def _around(self, window: Window) -> Window | None:
        needed = self._widened(window)
        return next((part for part in self._parts if _contains(part, needed)), None)

    def _widened(self, window: Window) -> Window:
        """By the decoder's context, and then to whole blocks."""
        (x, right), (y, bottom) = (
            (
                max(0, span.start - CONTEXT) // block * block,
                min(length, -(-(span.stop + CONTEXT) // block) * block),
            )
            for span, block, length in zip(
                window.slices[::-1], self._block, self._size, strict=True
            )
        )
        return Window(x, y, right - x, bottom - y)


def cut_parts(name: str, size: tuple[int, int], windows: Sequence[Window]) -> JpegParts | None:
    """`name` is the file as GDAL knows it. `None` if it had better be decoded whole."""
    if size[0] * size[1] < LEAST_PIXELS:
        return None
    if library() is None:
        _advise()
        return None
    try:
        header = JpegImageFile(io.BytesIO(jpeg := _content(name)))
    except (OSError, SyntaxError, ValueError):
        return None
    # Decoders smooth across the blocks of a progressive file that lacks its last scans.
    if "progressive" in header.info or header.size != size:
        return None
    across, down = (8 * max(layer[axis] for layer in header.layer) for axis in (1, 2))
    parts = JpegParts(jpeg, size, (across, down))
    return parts if parts.cut(windows) else None


@cache
def _advise() -> None:
    log.info("Large JPEGs are read far quicker with libjpeg-turbo. %s", ADVICE)


def _content(name: str) -> bytes:
    archived = ARCHIVED.fullmatch(name)
    start, length, path = archived.groups() if archived else (0, -1, name)
    with open(path, "rb") as file:
        file.seek(int(start))
        return file.read(int(length))


def _contains(outer: Window, inner: Window) -> bool:
    return all(
        whole.start <= part.start and part.stop <= whole.stop
        for whole, part in zip(outer.slices, inner.slices, strict=True)
    )


class _Transform(ctypes.Structure):
    _fields_ = (
        ("region", c_int * 4),
        ("op", c_int),
        ("options", c_int),
        ("data", c_void_p),
        ("filter", c_void_p),
    )


@cache
def library() -> ctypes.CDLL | None:
    """That in the wheel of the `jpeg` extra, else the system's."""
    places = []
    with suppress(metadata.PackageNotFoundError):
        files = metadata.files("turbojpeg") or ()
        places = [str(one.locate()) for one in files if _is_library(one.name)]
    for place in places or filter(None, [ctypes.util.find_library("turbojpeg")]):
        with suppress(OSError, AttributeError):
            found = ctypes.CDLL(place)
            found.tjInitTransform.restype = c_void_p
            found.tjDestroy.argtypes = found.tjFree.argtypes = [c_void_p]
            outputs = POINTER(c_void_p), POINTER(c_ulong), POINTER(_Transform)
            found.tjTransform.argtypes = [c_void_p, c_char_p, c_ulong, c_int, *outputs, c_int]
            return found
    return None


def _is_library(name: str) -> bool:
    return name.startswith("libturbojpeg") or ("turbojpeg" in name and name.endswith(".dll"))


def crops(jpeg: bytes, windows: Sequence[Window]) -> list[bytes] | None:
    """A JPEG for each window, from one pass over all of the file. `None` if it finds any fault.

    Each window must start at the corner of one of the file's blocks.
    """
    turbo, count = library(), len(windows)
    if turbo is None or not (handle := turbo.tjInitTransform()):
        return None
    options = TJXOPT_CROP | TJXOPT_COPYNONE
    wanted = (_Transform * count)(*(_Transform(tuple(one), 0, options) for one in windows))
    made, sizes = (c_void_p * count)(), (c_ulong * count)()
    try:
        given = handle, jpeg, len(jpeg), count
        if turbo.tjTransform(*given, made, sizes, wanted, TJFLAG_STOPONWARNING):
            return None
        return [ctypes.string_at(*one) for one in zip(made, sizes, strict=True)]
    finally:
        turbo.tjDestroy(handle)
        for buffer in made:
            turbo.tjFree(buffer)
