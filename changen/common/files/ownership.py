"""Tells changen's files from the user's, which no output may replace."""

import io
from collections.abc import Callable
from pathlib import Path

import PIL.Image
from PIL.ExifTags import Base as Tag
from PIL.PngImagePlugin import putchunk

from changen.common.errors import ChangenError, require
from changen.common.files.remote import Unreachable, is_dir, open_file, size_of
from changen.common.files.storage import read_json, write_bytes

SOFTWARE = "changen"  # pictures and rasters name it as their maker
PNG_HEADER = 33  # bytes


def require_replaceable(path: Path, is_ours: Callable[[Path], bool]) -> None:
    """An empty file holds nothing to lose. One that `is_ours` cannot read is not ours."""
    require(not is_dir(path), f"{path} is a folder. Choose another name.")
    try:
        size = size_of(path)
        if size == 0 or (is_ours(path) if size else not path.exists()):
            return
    except Unreachable:
        raise
    except (OSError, ValueError, SyntaxError, PIL.Image.DecompressionBombError):
        pass
    raise ChangenError(
        f"{path} exists, and changen cannot tell that it wrote it as this output. Choose another "
        "name, or move that file away."
    )


def require_own_record(path: Path, *keys: str) -> None:
    """Other tools write an export.json or a training.json too. Ours always has `keys`."""
    require(
        not path.is_file() or read_json(path).keys() >= set(keys),
        f"{path.parent} is not empty, and its {path.name} is not changen's. Choose another --out.",
    )


def write_picture(path: Path, picture: PIL.Image.Image) -> None:
    """An RGB one, in the format of its suffix, and signed."""
    import cv2  # late, as `--help` imports this file
    import numpy as np

    signature, encoded = PIL.Image.Exif(), io.BytesIO()
    signature[Tag.Software] = SOFTWARE
    # In memory first, as Pillow's JPEG writer does not notice a short write.
    kind = PIL.Image.registered_extensions()[path.suffix.lower()]
    if kind == "PNG":  # Pillow tries every filter, and takes twice as long
        plain = cv2.imencode(".png", cv2.cvtColor(np.asarray(picture), cv2.COLOR_RGB2BGR))[1].data
        encoded.write(plain[:PNG_HEADER])
        putchunk(encoded, b"tEXt", f"Software\0{SOFTWARE}".encode())
        encoded.write(plain[PNG_HEADER:])
    else:
        picture.save(encoded, kind, quality=90, exif=signature)
    write_bytes(path, encoded.getvalue())


def open_picture(path: Path) -> PIL.Image.Image:
    with open_file(path) as file:
        picture = PIL.Image.open(file, formats=["PNG", "JPEG", "WEBP"])
        picture.load()
    return picture


def is_signed(picture: PIL.Image.Image) -> bool:
    return SOFTWARE in (picture.getexif().get(Tag.Software), picture.info.get("Software"))
