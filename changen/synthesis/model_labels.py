"""`--label-with`: a detector's classes stand in for the masks that a source lacks.

They are cached by block and named by its pixels, so an edited image never gets stale labels.
"""

import hashlib
import logging
import time
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import cv2
import numpy as np
import PIL.Image

from changen.common.errors import require
from changen.common.files.storage import default_cache_folder, write_bytes
from changen.common.tiles import Image, Mask, Window
from changen.imagery.labels.legend import Legend
from changen.imagery.rasters.alignment import own_grid
from changen.imagery.rasters.georeferencing import pixel_metres
from changen.imagery.rasters.photo import Photo
from changen.imagery.scene import OpenScene, resized_labels
from changen.imagery.source import Source
from changen.shards.sample import encode_png

if TYPE_CHECKING:
    from changen.synthesis.observer import Observer

log = logging.getLogger(__name__)

BLOCK, CONTEXT = 512, 16  # in the pixels that the detector is shown
REPORT_SECONDS = 15


class ModelLabels:
    """Blocks are labelled when they are first read."""

    def __init__(self, observer: "Observer", cache: Path | None) -> None:
        require(
            bool(observer.config.classes),
            f"The detector {observer.folder.name} tells change alone, and no classes. --label-with "
            "needs one that has learned from masks, such as buildings or landcover.",
        )
        self.observer = observer
        self.folder = (cache or default_cache_folder()) / "labels" / observer.fingerprint[:12]
        self.made = self.found = 0  # blocks that were computed, and read from the cache
        self._reported = time.monotonic()

    def given_to(self, source: Source) -> Source:
        return replace(source, labeller=self, legend=Legend(self.observer.config.classes))

    def __call__(self, scene: OpenScene) -> "SceneLabels":
        return SceneLabels(self, scene)

    def fill(self, scene: OpenScene) -> None:
        labels = self(scene)
        for corner in labels.corners(Window(0, 0, scene.raster.width, scene.raster.height)):
            labels.block(*corner)

    def of_pixels(self, image: Image) -> Mask:
        key = hashlib.sha256(repr(image.shape).encode() + image.tobytes()).hexdigest()
        path = self.folder / key[:2] / f"{key[2:32]}.png"
        # A damaged entry is as good as none.
        with suppress(OSError, SyntaxError), PIL.Image.open(path, formats=["PNG"]) as stored:
            mask = np.array(stored)
            self.found += 1
            return mask
        mask = self.observer.classes(image)
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, encode_png(mask))
        self.made += 1
        if time.monotonic() > self._reported + REPORT_SECONDS:
            self._reported = time.monotonic()
            log.info("Model-labelled %d blocks of up to %d px so far.", self.made, BLOCK)
        return mask


class SceneLabels:
    """Windows are in the file's own pixels."""

    def __init__(self, labels: ModelLabels, scene: OpenScene) -> None:
        metres = pixel_metres(*own_grid(scene.raster))
        self._zoom = (
            labels.observer.zoom_for(max(metres)) if metres else scene.width / scene.raster.width
        )
        self._side = max(1, round(BLOCK / self._zoom))
        self.block = lru_cache(16)(
            partial(_labelled_block, labels, scene.photo, self._side, self._zoom)
        )

    def corners(self, window: Window) -> list[tuple[int, int]]:
        rows, columns = (
            range(one.start // self._side * self._side, one.stop, self._side)
            for one in window.slices
        )
        return [(x, y) for y, x in product(rows, columns)]

    def read(self, window: Window) -> Mask:
        mask = np.empty((window.height, window.width), np.uint8)
        for x, y in self.corners(window):
            part = self.block(x, y)[max(0, window.y - y) :, max(0, window.x - x) :]
            place = mask[max(0, y - window.y) :, max(0, x - window.x) :]
            height, width = np.minimum(part.shape, place.shape)
            place[:height, :width] = part[:height, :width]
        return mask


def _labelled_block(
    labels: ModelLabels, photo: Photo, side: int, zoom: float, x: int, y: int
) -> Mask:
    margin, raster = round(CONTEXT / zoom), photo.raster
    left, top = max(0, x - margin), max(0, y - margin)
    size = min(raster.width, x + side + margin) - left, min(raster.height, y + side + margin) - top
    image, _ = photo.read(Window(left, top, *size))
    shown = [max(1, round(one * zoom)) for one in size]
    image = cv2.resize(image, shown, interpolation=cv2.INTER_AREA if zoom < 1 else cv2.INTER_CUBIC)
    return resized_labels(labels.of_pixels(image), size)[y - top :, x - left :][:side, :side]
