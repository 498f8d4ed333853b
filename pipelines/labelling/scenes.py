"""The open imagery, with what its publishers' labels say of each pixel.

A label here is a set of classes, one bit for each, since most sets tell only some classes apart.
A pixel without any bit teaches nothing.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from changen.common.tiles import Image, Mask
from changen.imagery.labels.legend import OPENEARTHMAP

CLASSES = OPENEARTHMAP.names[1:]  # without `unknown`
TILES, BUILDINGS, DUBAI, NAIP = "tiles", "buildings", "dubai", "naip"
DUBAI_SIDE = 512  # of the middle of each image; the rest would add time, and little else


def bits(*names: str) -> int:
    return sum(1 << CLASSES.index(name) for name in names)


ANY = bits(*CLASSES)
BITS_OF_IDS = np.zeros(256, np.uint8)
BITS_OF_IDS[1 : len(CLASSES) + 1] = [bits(name) for name in CLASSES]
# Its `building` covers whole blocks, and its `land` all that is left.
BITS_OF_DUBAI = np.zeros(256, np.uint8)
BITS_OF_DUBAI[1:6] = (
    bits("building", "developed", "tree", "road"),
    bits("bareland", "developed"),
    bits("road"),
    bits("rangeland", "tree", "agriculture"),
    bits("water"),
)


class Scene(NamedTuple):
    part: str
    name: str
    image: Image
    allowed: Mask

    @property
    def key(self) -> str:
        return f"{self.part}/{self.name}"


def open_scenes(data: Path, part: str) -> Iterator[Scene]:
    pattern = {
        TILES: "landcover-open/*/images/*",
        BUILDINGS: "buildings-open/images/*",
        DUBAI: "landcover-dubai/images/*",
        NAIP: "naip-revisits/[AB]/*",
    }[part]
    paths = sorted(data.glob(pattern))
    if not paths:
        raise SystemExit(f"{data} has no {pattern}.")
    for path in paths:
        name = f"{path.stem}_{path.parent.name}" if part == NAIP else path.stem
        image = cv2.cvtColor(read(path, cv2.IMREAD_COLOR), cv2.COLOR_BGR2RGB)
        allowed = _allowed(path, part, image)
        if part == DUBAI:
            top, left = (max(0, side - DUBAI_SIDE) // 2 for side in allowed.shape)
            middle = slice(top, top + DUBAI_SIDE), slice(left, left + DUBAI_SIDE)
            image, allowed = image[middle].copy(), allowed[middle].copy()
        yield Scene(part, name, image, allowed)


def read(path: Path, flags: int = cv2.IMREAD_GRAYSCALE) -> Mask:
    pixels = cv2.imread(str(path), flags)
    if pixels is None:
        raise SystemExit(f"{path} is missing, or is no image.")
    return np.asarray(pixels, np.uint8)


def _allowed(path: Path, part: str, image: Image) -> Mask:
    if part == NAIP:
        return np.full(image.shape[:2], ANY, np.uint8)
    mask = read(path.parents[1] / ("labels" if part == TILES else "masks") / f"{path.stem}.png")
    if part != BUILDINGS:
        return (BITS_OF_IDS if part == TILES else BITS_OF_DUBAI)[mask]
    black = cv2.inRange(image, np.zeros(3), np.full(3, 3.0))
    no_data = cv2.dilate(cv2.erode(black, np.ones((9, 9))), np.ones((15, 15))) > 0
    roof = bits("building")
    return np.where(no_data, 0, np.where(mask > 127, roof, ANY - roof)).astype(np.uint8)
