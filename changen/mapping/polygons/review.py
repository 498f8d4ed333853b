"""A review: an analyst's verdicts on changes, as the report's page saves them.

A verdict holds its change's outline, so it does not depend on ids. The file also tells where the
images lie and how they were read, so that a detector can learn from it alone.
"""

import os
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Final, Literal

import cv2
import numpy as np
import shapely
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from changen.common.errors import ChangenError, require
from changen.common.files.storage import checked, read_json
from changen.common.files.typed_text import read_text
from changen.common.tiles import Window
from changen.imagery.dates.two_dates import TwoDates

Bands = tuple[str, ...] | None

FORMAT_KEY, REVIEW_FORMAT, SUFFIX = "review_format", 1, ".review.json"
ACCEPTED: Final = "accepted"
REJECTED: Final = "rejected"
LARGEST_FILE = 64 * 2**20
MOST_VERTICES = 4000  # of an outline in a page, and so in a review
SAME_CHANGE = 0.5  # the least overlap over union
PATCHES, PATCH, PATCH_CELLS, SAME_LEVEL = 4, 32, 4, 4  # along a side, and of 255


@dataclass(frozen=True)
class Patch:
    """Tells the images from others, though another decoder may round their pixels otherwise."""

    window: tuple[NonNegativeInt, NonNegativeInt, PositiveInt, PositiveInt]
    levels: Annotated[str, Field(pattern="^[0-9a-f]{64}$")]  # both dates, reduced to grey cells


@dataclass(frozen=True)
class Scene:
    images: tuple[str, str] | None  # from the report's folder; arrays have no path
    width: int
    height: int
    patches: list[Patch]
    bands: tuple[Bands, Bands, Bands]  # of both dates, and then each one's own
    gsd: PositiveFloat | None
    pixel_size: PositiveFloat | None
    # The blocks that are each registered by themselves follow from these.
    registers: bool
    block: PositiveInt
    tile: int
    overlap: int


@dataclass(frozen=True)
class Verdict:
    id: int
    verdict: Literal["accepted", "rejected"]
    what: dict[str, str | int]  # the change's kind, and its classes or its grade
    outline: str  # WKT, in the scene's pixels


@dataclass(frozen=True)
class _Stored:
    scene: Scene
    verdicts: list[Verdict]


class Review:
    def __init__(self, path: Path) -> None:
        content = read_json(path, read_text(path, LARGEST_FILE).encode())
        version = content.get(FORMAT_KEY)
        require(
            isinstance(version, int),
            f"{path} is not a review. The page of 'detect --report' saves one.",
        )
        require(version == REVIEW_FORMAT, f"{path} is of a newer changen. Upgrade changen.")
        stored = checked(_Stored, content, path)
        self.path, self.scene, self.verdicts = path, stored.scene, stored.verdicts
        outlines = np.array([one.outline for one in self.verdicts], object)
        shapes = shapely.from_wkt(outlines, on_invalid="ignore")
        frame = shapely.box(-1, -1, self.scene.width + 1, self.scene.height + 1)
        for verdict, shape in zip(self.verdicts, shapes, strict=True):
            require(
                shape is not None and shape.area > 0 and frame.covers(shape.envelope),
                f"{path} is damaged: change {verdict.id} has no outline on the images.",
            )
        self.shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)

    def require_of(self, dates: TwoDates) -> None:
        """To be asked before clouds are hidden."""
        require(
            self._is_of(dates),
            f"{self.path} was not made of {dates.name}, or not with these bands and this --gsd.",
        )

    def open_dates(self) -> TwoDates:
        """The images, found from the review's folder or the current one as from the report's."""
        scene = self.scene
        if scene.images is None:
            raise ChangenError(f"{self.path} is of arrays, and learning needs the images as files.")
        for folder in (self.path.parent, Path()):
            before, after = (folder / name for name in scene.images)
            if before.exists() and after.exists():
                shared, *own = scene.bands
                dates = TwoDates(before, after, shared, scene.gsd, True, scene.pixel_size, own)
                self.require_of(dates)
                return dates
        raise ChangenError(
            f"{self.path} is of {' and '.join(scene.images)}, which are not there. Put it into "
            "the folder of its report, or correct its 'images'."
        )

    def matches(self, shapes: Any, whats: list[dict[str, Any]]) -> dict[int, Verdict]:
        """The verdict on each change that has the reviewed kind and much the same outline."""
        ours, theirs = shapely.STRtree(shapes).query(self.shapes, "intersects")
        near, numbers = np.unique(theirs, return_inverse=True)
        found, judged = shapely.make_valid(simplified(shapes[near]))[numbers], self.shapes[ours]
        shared = shapely.area(shapely.intersection(found, judged))
        is_same = shared > SAME_CHANGE * (shapely.area(found) + shapely.area(judged) - shared)
        return {  # of two on one change, the later holds
            at: self.verdicts[own]
            for own, at in zip(ours[is_same].tolist(), theirs[is_same].tolist(), strict=True)
            if self.verdicts[own].what == whats[at]
        }

    def _is_of(self, dates: TwoDates) -> bool:
        """Most patches suffice, as a city's tile may have been replaced."""
        if (dates.width, dates.height) != (self.scene.width, self.scene.height):
            return False
        alike, shown = np.zeros(2), 0
        for patch in self.scene.patches:
            x, y, width, height = window = Window(*patch.window)
            if x + width > dates.width or y + height > dates.height:
                return False
            stored = np.frombuffer(bytes.fromhex(patch.levels), np.uint8).reshape(2, -1)
            if stored.any():
                alike += cv2.absdiff(stored, _levels(dates, window)).mean(1) < SAME_LEVEL
                shown += 1
        return bool((alike >= 0.75 * shown).all())


def is_review(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return FORMAT_KEY.encode() in file.read(200)
    return False


def patches_of(dates: TwoDates) -> list[Patch]:
    """To be taken before clouds are hidden."""
    x, y, width, height = max(dates.islands(), key=lambda one: one.width * one.height)
    sides = min(PATCH, width), min(PATCH, height)
    columns, rows = (
        (start + (length - side) * (np.arange(PATCHES) + 0.5) / PATCHES).astype(int).tolist()
        for start, length, side in zip((x, y), (width, height), sides, strict=True)
    )
    windows = [Window(left, top, *sides) for top, left in product(rows, columns)]
    return [Patch(one, _levels(dates, one).tobytes().hex()) for one in windows]


def images_from(report: Path, given: tuple[Any, Any]) -> tuple[str, str] | None:
    """Relative, so that a page which is passed on tells little of the machine that made it."""
    if not all(isinstance(one, str | os.PathLike) for one in given):
        return None

    def relative(image: Path) -> str:
        image = image.parent.resolve() / image.name
        with suppress(ValueError):  # on another drive
            image = Path(os.path.relpath(image, report.parent.resolve()))
        return image.as_posix()

    before, after = (relative(Path(one).expanduser()) for one in given)
    return before, after


def simplified(shapes: Any) -> Any:
    """As a page holds them: to a tenth of a pixel, and with few enough vertices."""
    shapes = shapely.transform(shapes, lambda points: points.round(1) + 0.0)
    for at in np.flatnonzero(shapely.get_num_coordinates(shapes) > MOST_VERTICES):
        shape, tolerance = shapes[at], 1
        while shapely.get_num_coordinates(shape) > MOST_VERTICES:
            shape, tolerance = shape.simplify(tolerance, preserve_topology=False), 2 * tolerance
        shapes[at] = shapes[at].envelope if shape.is_empty else shape
    return shapes


def _levels(dates: TwoDates, window: Window) -> Any:
    size = PATCH_CELLS, PATCH_CELLS
    greys = (date.mean(2, dtype=np.float32) for date in dates.read_as_they_lie(window)[:2])
    cells = [cv2.resize(grey, size, interpolation=cv2.INTER_AREA).ravel() for grey in greys]
    return np.rint(cells).astype(np.uint8)
