"""An open scene: its image and labels, read together by window and at a chosen scale."""

from dataclasses import replace
from typing import Any, Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.errors import UnreadableScene
from changen.common.tiles import IGNORE, Mask, Tile, Window
from changen.imagery.labels.footprints import Footprints
from changen.imagery.labels.legend import BUILDINGS, Legend
from changen.imagery.labels.masks import MaskFile
from changen.imagery.listing import VECTOR_SUFFIXES
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Scene, Source


class Labels(Protocol):
    def read(self, window: Window, legend: Legend) -> Mask: ...


class OpenScene:
    """Windows are given in rescaled pixels, of which there are `width` by `height`."""

    def __init__(self, source: Source, scene: Scene, rescale: float = 1.0) -> None:
        self.source, self.scene, self.rescale = source, scene, rescale
        path = source.root / scene.image
        if scene.archive:
            tar, offset, length = scene.archive
            member = f"/vsisubfile/{offset}_{length},{(source.root / tar).absolute()}"
            self.raster = Raster(member, name=path)
        else:
            self.raster = Raster(path)
        self.width = max(1, int(self.raster.width * rescale))
        self.height = max(1, int(self.raster.height * rescale))
        self.held_bytes = self.raster.held_bytes
        self._photo = Photo(self.raster)
        self._labels = self._open_labels(scene.labels) if scene.labels else None

    def read(self, window: Window) -> Tile:
        x, y = (int(start / self.rescale) for start in window[:2])
        width, height = (max(1, round(side / self.rescale)) for side in window[2:])
        native = Window(
            x, y, min(width, self.raster.width - x), min(height, self.raster.height - y)
        )
        image, no_data = self._photo.read(native)
        if self._labels:
            mask = self._labels.read(native, self.source.legend or BUILDINGS)
        else:
            mask = np.zeros(no_data.shape, np.uint8)
        mask[no_data] = IGNORE
        conversion = self._photo.conversion.description
        tile = Tile(self.scene.image, native, image, mask, no_data, conversion)
        return resized(tile, window.width, window.height)

    def _open_labels(self, name: str) -> Labels:
        if name.lower().endswith(VECTOR_SUFFIXES):
            return Footprints(self.source.root / name, self.raster)
        labels, image = Raster(self.source.root / name), self.raster
        if (labels.width, labels.height) != (image.width, image.height):
            raise UnreadableScene(
                f"{labels.name} is {labels.width} x {labels.height} px, but its image "
                f"{image.name} is {image.width} x {image.height} px. They must be the same size."
            )
        self.held_bytes += labels.held_bytes
        return MaskFile(labels)


def resized_labels(layer: NDArray[Any], size: tuple[int, int]) -> NDArray[Any]:
    return cv2.resize(layer.view(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT)


def resized(tile: Tile, width: int, height: int | None = None) -> Tile:
    size = (width, height or width)
    if tile.mask.shape == size[::-1]:
        return tile
    assert tile.image is not None
    smoothing = cv2.INTER_AREA if width * size[1] < tile.mask.size else cv2.INTER_CUBIC
    mask, no_data = (resized_labels(layer, size) for layer in (tile.mask, tile.no_data))
    image = cv2.resize(tile.image, size, interpolation=smoothing)
    return replace(tile, image=image, mask=mask, no_data=no_data > 0)
