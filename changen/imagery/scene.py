"""An open scene: its image and labels, read together by window and at a chosen scale."""

from collections import OrderedDict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic, Protocol, TypeVar

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.errors import ChangenError
from changen.common.files.storage import read_json
from changen.common.regions import contours_of
from changen.common.tiles import IGNORE, UNPLACED, USUAL_METRES, Mask, Tile, Window
from changen.imagery.labels.legend import BUILDINGS
from changen.imagery.labels.masks import MaskFile
from changen.imagery.labels.polygons.shapes import ShapeMask
from changen.imagery.rasters.alignment import AlignedLabels, grids_of
from changen.imagery.rasters.bands import colour_bands
from changen.imagery.rasters.georeferencing import pixel_metres
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import RASTER_SUFFIXES, Raster
from changen.imagery.source import Scene, Source

LIST_THE_CLASSES = "Name them all in a class list, such as a classes.txt at the source's root."


class Labels(Protocol):
    def read(self, window: Window) -> Mask: ...


class OpenScene:
    """Windows are given in rescaled pixels, of which there are `width` by `height`."""

    def __init__(self, source: Source, scene: Scene, rescale: float = 1.0) -> None:
        self.source, self.scene, reading = source, scene, source.reading
        self.raster = raster = source.open_image(scene)
        self._factors = rescale, rescale
        if reading.gsd:
            self._factors = raster.rescaling_to(reading.gsd, self._noted_gsd())
        spare = 1e-6 if reading.gsd else 0  # 1,280 px times 0.05 / 0.5 must not be 127
        self.width = max(1, int(raster.width * self._factors[0] + spare))
        self.height = max(1, int(raster.height * self._factors[1] + spare))
        self.held_bytes = raster.held_bytes
        self.photo = Photo(raster, colour_bands(raster, reading.bands))
        self._labels = None if scene.labels is None else self._open_labels(scene.labels)
        if source.labeller:
            self._labels = source.labeller(self)

    def expect(self, windows: Iterable[Window]) -> None:
        """A hint that makes reading just these quicker."""
        self.raster.expect(list(map(self._native, windows)))

    def read(self, window: Window) -> Tile:
        tile = resized(self.read_unscaled(self._native(window)), window.width, window.height)
        return replace(tile, metres=self.metres)

    def read_unscaled(self, native: Window) -> Tile:
        """This window alone is in the file's own pixels."""
        image, no_data = self.photo.read(native)
        mask = self._labels.read(native) if self._labels else np.zeros(no_data.shape, np.uint8)
        mask[no_data] = IGNORE
        conversion = self.photo.conversion.description
        tile = Tile(self.scene.image, native, image, mask, no_data, conversion)
        if self._placing is None:
            return tile
        crs, (a, b, c, d, e, f) = self._placing
        x, y = native[:2]
        return replace(tile, crs=crs, transform=(a, b, a * x + b * y + c, d, e, d * x + e * y + f))

    @cached_property
    def metres(self) -> float:
        """The side of a rescaled pixel. Where nothing tells it, it is taken to be the usual."""
        raster, stated = self.raster, self.source.reading.gsd
        sides = self._placing and pixel_metres(
            raster.crs, raster.transform, raster.width, raster.height
        )
        own = None if stated else float(np.mean(sides)) if sides else self._noted_gsd()
        return stated or (own / self._factors[0] if own else USUAL_METRES)

    @cached_property
    def _placing(self) -> tuple[str, tuple[float, ...]] | None:
        raster = self.raster
        if not raster.georeferencing or raster.transform.is_identity:
            return None
        return raster.crs.to_string() if raster.crs else "", tuple(map(float, raster.transform[:6]))

    def _native(self, window: Window) -> Window:
        across, down = self._factors
        x, y = int(window.x / across), int(window.y / down)
        width, height = max(1, round(window.width / across)), max(1, round(window.height / down))
        return Window(x, y, min(width, self.raster.width - x), min(height, self.raster.height - y))

    def _noted_gsd(self) -> float | None:
        """fMoW's JPEGs have their pixel size in a JSON file beside them."""
        if self.source.kind == "fmow":
            with suppress(ChangenError, KeyError, TypeError, ValueError):
                return float(
                    read_json((self.source.root / self.scene.image).with_suffix(".json"))["gsd"]
                )
        return None

    def _open_labels(self, name: str) -> Labels:
        source, image, legend = self.source, self.raster, self.source.legend or BUILDINGS
        if source.shapes and not name.lower().endswith(RASTER_SUFFIXES):
            shapes = source.shapes.shapes(self.scene, image)
            return ShapeMask(shapes, legend, source.root / name, source.shapes.renamed)
        # Where a mask lies matters only beside an image that says so too.
        side_files = source.reading.side_files and bool(image.georeferencing)
        labels = Raster(source.root / name, side_files=side_files)
        self.held_bytes += labels.held_bytes
        read, names = (
            partial(MaskFile(labels, LIST_THE_CLASSES).read, legend=legend),
            f"{labels.name} and {image.name}",
        )
        return AlignedLabels(read, *grids_of(labels, image), names, len(legend.names) == 2)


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
    down, across = np.divide(tile.mask.shape, size[::-1]).tolist()
    tile = replace(tile, image=image, mask=mask, no_data=no_data > 0, metres=tile.metres * across)
    if tile.transform != UNPLACED:
        tile = replace(
            tile, transform=tuple(np.multiply(tile.transform, (across, down, 1) * 2).tolist())
        )
    if tile.instances is None:
        return tile
    # Contours are traced again, as their thin lines would break.
    instances = cv2.resize(tile.instances, size, interpolation=cv2.INTER_NEAREST_EXACT)
    return replace(
        tile, mask=np.where(no_data, IGNORE, contours_of(instances)), instances=instances
    )


class Holding(Protocol):
    held_bytes: int


Opened = TypeVar("Opened", bound=Holding)


class OpenScenes(Generic[Opened]):
    """Keeps the most recently used within a budget of memory, and always the last one."""

    def __init__(self, open_one: Callable[[int], Opened], budget_bytes: int) -> None:
        self._open_one, self._budget_bytes = open_one, budget_bytes
        self._open: OrderedDict[int, Opened] = OrderedDict()
        self._held_bytes = 0

    def __getitem__(self, number: int) -> Opened:
        if number not in self._open:
            # Room is made before the first read decodes it, so two huge scenes never coincide.
            opened = self._open_one(number)
            while self._open and self._held_bytes + opened.held_bytes > self._budget_bytes:
                self._held_bytes -= self._open.popitem(last=False)[1].held_bytes
            self._open[number] = opened
            self._held_bytes += opened.held_bytes
        self._open.move_to_end(number)
        return self._open[number]

    def clear(self) -> None:
        """Open files must not cross into a worker process."""
        self._open.clear()
        self._held_bytes = 0
