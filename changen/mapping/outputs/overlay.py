"""A picture of both dates side by side, with the change marked on each, above a legend."""

from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import cv2
import numpy as np
import PIL.Image
from PIL import ImageDraw, ImageFont
from rasterio import Affine
from rasterio.features import rasterize

from changen.common.files.ownership import write_picture
from changen.common.palette import Colour
from changen.common.tiles import Image, Region, Window
from changen.detectors.windows import Piece
from changen.imagery.dates.two_dates import TwoDates

LONGEST_SIDE, GAP = 2048, 8
MARK = np.array([255, 40, 40], np.uint8)
INK, SMALLEST_TEXT = (28, 33, 40), 11


class ScaleBar(NamedTuple):
    pixels: float
    text: str


class Overlay:
    """Filled piece by piece at reduced scale, so its memory does not grow with the scene."""

    def __init__(self, width: int, height: int) -> None:
        self.step = -(-max(width, height) // LONGEST_SIDE)
        shape = (self._reduced(height), self._reduced(width))
        self.dates = np.zeros((2, *shape, 3), np.uint8)
        self.no_data = np.ones(shape, bool)
        self._marks: Any = np.zeros(shape, np.uint8)  # which of `_colours`; 0 is none
        self._colours = np.array([MARK, MARK])

    def add(self, piece: Piece) -> None:
        x, y, width, height = piece.frame.kept
        left, top, right, bottom = map(self._reduced, (x, y, x + width, y + height))
        size = (right - left, bottom - top)
        if min(size) == 0:
            return
        place = Window(left, top, *size).slices
        for shown, image in zip(self.dates, (piece.before, piece.after), strict=True):
            shown[place] = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        changed, no_data = (
            cv2.resize(region.astype(np.float32), size, interpolation=cv2.INTER_AREA)
            for region in (piece.prediction.change == 1, piece.prediction.change > 1)
        )
        # Any changed pixel marks its cell, or a house would vanish from the view of a city.
        self._marks[place], self.no_data[place] = changed > 0, no_data > 0.5

    def mark(self, shapes: Any, colours: Sequence[Colour]) -> None:
        """These are shown in place of the changed pixels."""
        self._marks, self._colours = (
            np.zeros(self._marks.shape, np.int32),
            np.array([MARK, *colours], np.uint8),
        )
        if len(shapes):
            numbered = zip(shapes, range(1, len(shapes) + 1), strict=True)
            scale = Affine.scale(self.step)
            rasterize(numbered, out=self._marks, transform=scale, all_touched=self.step > 1)

    def write(self, path: Path, legend: Mapping[str, Colour], dates: TwoDates) -> None:
        bar = scale_bar(dates.width, dates.metres)
        bar = bar._replace(pixels=bar.pixels / self.step)
        write_picture(path, _captioned(self.picture(), short_names(dates.names), legend, bar))

    def picture(self) -> Image:
        marks, (height, width) = self._marks, self._marks.shape
        picture = np.full((height, 2 * width + GAP, 3), 255, np.uint8)
        inside, outline = marks > 0, _outline(marks)
        for half, date in zip((picture[:, :width], picture[:, -width:]), self.dates, strict=True):
            half[:] = date
            half[inside] = date[inside] // 4 * 3 + self._colours[marks[inside]] // 4
            half[outline] = self._colours[marks[outline]]
        return picture

    def _reduced(self, position: int) -> int:
        return -(-position // self.step)


def _outline(marks: Any) -> Region:
    """The pixels of a mark that lie beside a lower one."""
    values = marks.astype(np.float32)
    return cv2.erode(values, np.ones((3, 3), np.uint8)) < values


def scale_bar(width: int, metres: tuple[float, float] | None) -> ScaleBar:
    """A round length of up to a quarter of a scene that is so many pixels wide."""
    side = metres[0] if metres else 1
    most = width * side / 4
    power = 10.0 ** np.floor(np.log10(most))
    length = float(max(step * power for step in (1, 2, 5) if step * power <= most * 1.001))
    if metres and length >= 1000:
        return ScaleBar(length / side, f"{length / 1000:g} km")
    return ScaleBar(length / side, f"{length:g} {'m' if metres else 'px'}")


def short_names(names: Sequence[str]) -> list[str]:
    """Of the two dates: as few of their paths' last parts as tell them apart."""
    parts = [PurePath(name).parts for name in names]
    kept = next((n for n in range(1, 5) if parts[0][-n:] != parts[1][-n:]), 1)
    return ["/".join(one[-kept:]).encode(errors="replace").decode() for one in parts]


def _captioned(
    picture: Any, names: Sequence[str], legend: Mapping[str, Colour], bar: ScaleBar
) -> PIL.Image.Image:
    import matplotlib  # Pillow's own font has few scripts

    height, half = len(picture), (picture.shape[1] - GAP) // 2
    size = max(SMALLEST_TEXT, half // 45)
    font = ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"), size)
    line, margin = round(1.7 * size), size // 2

    def fitted(text: str, room: float) -> str:
        text = " ".join(text.split())[:200]
        while len(text) > 1 and font.getlength(text) > room:
            text = f"{text[:-2]}…"
        return text

    keys, x, row = [], margin, 1
    for label, colour in legend.items():
        label = fitted(label, half - 3 * size)
        if x > margin and x + 2 * size + font.getlength(label) > half:
            x, row = margin, row + 1
        keys.append((x, row, label, colour))
        x += round(2.5 * size + font.getlength(label))
    canvas = PIL.Image.new("RGB", (picture.shape[1], height + (row + 1) * line + margin), "white")
    canvas.paste(PIL.Image.fromarray(picture))
    draw = ImageDraw.Draw(canvas)

    def middle(row: int) -> int:
        return height + margin // 2 + row * line + line // 2

    for left, role, name in zip((0, half + GAP), ("Before", "After"), names, strict=True):
        draw.text(
            (left + margin, middle(0)), fitted(f"{role}: {name}", half - size), INK, font, "lm"
        )
    for x, row, label, colour in keys:
        draw.rectangle((x, middle(row) - margin, x + size, middle(row) + margin), colour, INK)
        draw.text((x + 1.4 * size, middle(row)), label, INK, font, "lm")
    start, y = half + GAP + margin, middle(1)
    end = start + max(1, round(bar.pixels))
    draw.rectangle((start, y - size // 6, end - 1, y + size // 6), INK)
    draw.text((end + margin, y), bar.text, INK, font, "lm")
    return canvas
