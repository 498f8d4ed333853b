"""One sample of shard format 1, and its members in a tar."""

import io
import json
import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cv2
import deflate
import numpy as np
import PIL.Image

from changen.common.tiles import Image, Mask

LOSSY_FORMATS = {
    "jpg": [cv2.IMWRITE_JPEG_QUALITY, 95],
    "webp": [cv2.IMWRITE_WEBP_QUALITY, 95],
}
SIGNATURE = b"\x89PNG\r\n\x1a\n"
BIT_DEPTH, GREY, RGB, FILTER_UP, QUICKEST = 8, 0, 2, 2, 1


@dataclass(frozen=True)
class Sample:
    """A series of dates; a pair is a series of two."""

    images: list[Image]
    masks: list[Mask]
    changes: list[Mask]  # from each date to the next
    facts: dict[str, Any]

    @property
    def is_reversed(self) -> bool:
        """Whether it is stored with its real date last."""
        return bool(self.facts.get("real_date", 1) > 1)

    @property
    def transitions(self) -> dict[tuple[str, str], int]:
        """Its pixels by their names before and after. Empty in a set from before they were told."""
        return {
            (one["from"], one["to"]): one["pixels"] for one in self.facts.get("transitions", ())
        }

    def backwards(self) -> "Sample":
        return Sample(self.images[::-1], self.masks[::-1], self.changes[::-1], self.facts)


def change_field(date: int) -> str:
    """The member that holds the change into `date`, counted from 1."""
    return "change" if date == 2 else f"change{date}"


def count_transitions(
    before: Mask, after: Mask, classes: Sequence[str]
) -> Counter[tuple[str, str]]:
    """The pixels that go from each class to each, itself included."""
    count = len(classes)
    pairs = cv2.calcHist([before, after], [0, 1], None, [count, count], [0, count, 0, count])
    return Counter({(classes[a], classes[b]): int(pairs[a, b]) for a, b in np.argwhere(pairs)})


def encode_image(image: Image, image_format: str) -> bytes:
    if image_format == "png":
        return encode_png(image)
    pixels = cv2.cvtColor(image, cv2.COLOR_RGB2BGR)
    return cv2.imencode(f".{image_format}", pixels, LOSSY_FORMATS[image_format])[1].tobytes()


def to_members(sample: Sample, image_format: str) -> dict[str, bytes]:
    members = {"json": json.dumps(sample.facts).encode()}
    for date, (image, mask) in enumerate(zip(sample.images, sample.masks, strict=True), 1):
        members[f"t{date}.{image_format}"] = encode_image(image, image_format)
        members[f"t{date}_mask.png"] = encode_png(mask)
    for date, change in enumerate(sample.changes, 2):
        members[f"{change_field(date)}.png"] = encode_png(change)
    return members


def from_members(members: dict[str, bytes]) -> Sample:
    pixels = {
        name.partition(".")[0]: np.asarray(
            PIL.Image.open(io.BytesIO(data), formats=["PNG", "JPEG", "WEBP"])
        )
        for name, data in members.items()
        if name != "json"
    }
    dates = range(1, max(2, sum(name.endswith("_mask") for name in pixels)) + 1)
    return Sample(
        [pixels[f"t{date}"] for date in dates],
        [pixels[f"t{date}_mask"] for date in dates],
        [pixels[change_field(date)] for date in dates[1:]],
        json.loads(members["json"]),
    )


def encode_png(image: Image | Mask) -> bytes:
    """By libdeflate. OpenCV and Pillow take three times as long, and ISA-L's bytes may vary."""
    assert image.dtype == np.uint8
    (height, width), colour = image.shape[:2], GREY if image.ndim == 2 else RGB
    rows = image.reshape(height, -1)
    # Each row is its filter's number, then its difference from the row above.
    filtered = np.empty((height, 1 + rows.shape[1]), np.uint8)
    filtered[:, 0], filtered[0, 1:] = FILTER_UP, rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    header = struct.pack(">IIBBBBB", width, height, BIT_DEPTH, colour, 0, 0, 0)
    pixels = deflate.zlib_compress(filtered.tobytes(), QUICKEST)
    return SIGNATURE + _chunk(b"IHDR", header) + _chunk(b"IDAT", pixels) + _chunk(b"IEND", b"")


def _chunk(kind: bytes, content: bytes | bytearray) -> bytes:
    body = kind + content
    return struct.pack(">I", len(content)) + body + struct.pack(">I", deflate.crc32(body))
