"""The one rule for laying a raster over another: by their georeferencing, if both have any."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from changen.common.errors import UnreadableScene
from changen.common.tiles import IGNORE, Image, Mask, Region, Window
from changen.imagery.rasters.georeferencing import apply, horizontal, subgrid, transform_points

TOLERANCE = 0.25  # pixels, within which two grids are one
MOST_SOURCE_SIDE = 2048
ANY_CRS = "EPSG:3857"  # GDAL needs one, even between two grids of the same

ReadBands = Callable[[Window], tuple[NDArray[Any], Region]]
# Tools disagree on whether a pixel lies at its corner or its centre. That must move no label.
HALF_PIXEL = 0.6
FARTHEST_PIXEL, WEB_MERCATOR = 100_000, 3857
RIM = 3  # a pointed corner may cover no centre of the outermost pixels


class Grid(NamedTuple):
    crs: Any
    transform: Affine
    width: int
    height: int

    def pixels_in(self, other: "Grid", x: Any, y: Any) -> NDArray[np.float64]:
        """Where points of this grid lie in the other, as (2, count)."""
        east, north = apply(self.transform, np.asarray(x, float), np.asarray(y, float))
        if systems := self.systems_with(other):
            east, north = map(np.array, transform_points(*systems, east, north))
        return np.array(apply(~other.transform, east, north))

    def outline_in(self, other: "Grid", window: Window) -> NDArray[np.float64]:
        x, y = np.meshgrid(np.linspace(0, window.width, 9), np.linspace(0, window.height, 9))
        return self.pixels_in(other, window.x + x.ravel(), window.y + y.ravel())

    def systems_with(self, other: "Grid") -> tuple[Any, Any] | None:
        """Both coordinate systems, if they differ. A grid without one is in the other's."""
        if not self.crs or not other.crs or self.crs == other.crs:
            return None
        systems = horizontal(self.crs), horizontal(other.crs)
        return systems if all(systems) and systems[0] != systems[1] else None

    def is_close_to(self, other: "Grid", pixels: float = TOLERANCE) -> bool:
        apart = self.outline_in(other, self.whole) - self.outline_in(self, self.whole)
        return self[2:] == other[2:] and bool(np.abs(apart).max() <= pixels)

    @property
    def whole(self) -> Window:
        return Window(0, 0, self.width, self.height)


def clipped(points: NDArray[np.float64], grid: Grid, margin: float) -> Window | None:
    """The part of `grid` that the points span, if there is any."""
    if not (points := points[:, np.isfinite(points).all(0)]).size:
        return None
    left, top = np.floor(points.min(1) - margin).clip(0, grid[2:]).astype(int).tolist()
    right, bottom = np.ceil(points.max(1) + margin).clip(0, grid[2:]).astype(int).tolist()
    return Window(left, top, right - left, bottom - top) if right > left and bottom > top else None


class Regridding:
    """From the grid `own` to `grid`. Where they are whole pixels apart, pixels are copied."""

    def __init__(self, own: Grid, grid: Grid) -> None:
        self._own, self._grid = own, grid
        there = grid.outline_in(own, grid.whole)
        shifts = there - grid.outline_in(grid, grid.whole)
        self._shift = np.rint(shifts[:, 0]).astype(int).tolist()
        self.is_resampled = bool(np.abs(shifts.T - self._shift).max() > TOLERANCE)
        # Pixels of `own` to one of the grid's.
        self._scale = float(np.hypot(*np.ptp(there, axis=1)) / np.hypot(*grid[2:]))

    def labels(self, read: Callable[[Window], Mask], window: Window, beyond: int) -> Mask:
        """Each pixel takes the label at its centre."""
        x, y = np.add(window[:2], self._shift).tolist()
        fits = (
            0 <= x <= self._own.width - window.width and 0 <= y <= self._own.height - window.height
        )
        if fits and not self.is_resampled:
            return read(window._replace(x=x, y=y))
        mask = np.full((window.height, window.width), beyond, np.uint8)
        for part, target, source in self._parts(window):
            ids = read(source)
            bands = np.stack([ids, np.ones_like(ids)])
            ids, reached = self._warped(bands, source, target, "nearest")
            mask[part.slices] = np.where(reached, ids, beyond)
        return mask

    def bands(self, read: ReadBands, window: Window) -> tuple[NDArray[Any], Region]:
        """Resampled values, and where there are none."""
        if not self.is_resampled:
            x, y = self._shift
            return read(window._replace(x=window.x + x, y=window.y + y))
        no_data, found = np.ones((window.height, window.width), bool), None
        resampling = "average" if self._scale > 1.5 else "bilinear"
        for part, target, source in self._parts(window):
            values, absent = read(source)
            if found is None:
                found = np.zeros((len(values), *no_data.shape), values.dtype)
            # The last band tells how much of a pixel comes from data. Outside the photo it stays 0.
            bands = np.concatenate([np.where(absent, 0, values), ~absent[None] * np.uint8(255)])
            warped = self._warped(bands, source, target, resampling)
            found[:, *part.slices], no_data[part.slices] = warped[:-1], warped[-1] < 250
        if found is None:
            return np.zeros((1, *no_data.shape), np.uint8), no_data
        found[:, no_data] = 0
        return found, no_data

    def _parts(self, window: Window) -> Iterator[tuple[Window, Window, Window]]:
        """Pieces of the window: within it, on `grid`, and what they need of `own`."""
        step = max(16, int(MOST_SOURCE_SIDE / max(1, self._scale)))
        for y, x in product(range(0, window.height, step), range(0, window.width, step)):
            part = Window(x, y, min(step, window.width - x), min(step, window.height - y))
            target = part._replace(x=window.x + x, y=window.y + y)
            outline = self._grid.outline_in(self._own, target)
            if source := clipped(outline, self._own, 2 + self._scale):
                yield part, target, source

    def _warped(
        self, bands: NDArray[Any], source: Window, target: Window, resampling: str
    ) -> NDArray[Any]:
        from rasterio.warp import Resampling, reproject

        warped = np.zeros((len(bands), target.height, target.width), bands.dtype)
        systems = self._own.systems_with(self._grid) or (ANY_CRS, ANY_CRS)
        reproject(
            bands,
            warped,
            src_transform=subgrid(self._own.transform, source.x, source.y),
            dst_transform=subgrid(self._grid.transform, target.x, target.y),
            src_crs=systems[0],
            dst_crs=systems[1],
            resampling=Resampling[resampling],
        )
        return warped


class Regridded(Regridding):
    """`own` is the grid of the photo."""

    def __init__(self, photo: Any, own: Grid, grid: Grid) -> None:
        super().__init__(own, grid)
        self.photo = photo

    def read(self, window: Window) -> tuple[Image, Region]:
        def as_bands(part: Window) -> tuple[NDArray[Any], Region]:
            image, no_data = self.photo.read(part)
            return image.transpose(2, 0, 1), no_data

        bands, no_data = self.bands(as_bands, window)
        if len(bands) == 1:  # the photo lies elsewhere
            bands = bands.repeat(3, 0)
        return np.ascontiguousarray(bands.transpose(1, 2, 0)), no_data

    def values(self, window: Window) -> tuple[NDArray[Any], Region]:
        """The stored values nearest to the window's pixels, (bands, count), and which are data."""
        y, x = np.mgrid[window.slices].reshape(2, -1) + 0.5
        points = self._grid.pixels_in(self._own, x, y)
        source = clipped(points, self._own, 1) or Window(0, 0, 1, 1)
        values, no_data = self.photo.values(source)
        places = np.floor(np.nan_to_num(points, nan=-1, posinf=-1, neginf=-1).T - source[:2])
        inside: Any = ((places >= 0) & (places < source[2:])).all(1)
        columns, rows = np.where(inside[:, None], places, 0).astype(int).T
        return values[:, rows, columns], inside & ~no_data[rows, columns]


class Located(Protocol):
    """A raster, or a mosaic of them."""

    name: str
    crs: Any
    transform: Any
    width: int
    height: int
    georeferencing: dict[str, Any]


Either = TypeVar("Either", bound=Located)


def grids_of(first: Located, second: Located) -> tuple[Grid, Grid]:
    """Where each lies. Unless both say so, they match pixel for pixel."""
    if not are_placed(first, second):
        require_same_size(first, second, " To have them aligned, georeference both.")
        grid = own_grid(placed_one(first, second))
        return grid, grid
    for raster in (first, second):
        if raster.transform.is_identity:
            raise UnreadableScene(
                f"{first.name} and {second.name} cannot be aligned, as the control points or RPCs "
                f"of {raster.name} fit no regular grid. Warp it onto one with gdalwarp."
            )
    return own_grid(first), own_grid(second)


def are_placed(first: Located, second: Located) -> bool:
    """Whether each has a place of its own. Two files with the same control points share one."""
    if not (first.georeferencing and second.georeferencing):
        return False
    if first.transform.is_identity and _control(first) == _control(second):
        return False
    return counts_pixels(first) == counts_pixels(second)


def placed_one(first: Either, second: Either) -> Either:
    return max(first, second, key=lambda one: (bool(one.georeferencing), not counts_pixels(one)))


def own_grid(raster: Located) -> Grid:
    return Grid(raster.crs, raster.transform, raster.width, raster.height)


def overlap(grid: Grid, other: Grid, names: str) -> Window:
    """The part of `grid` that `other` spans. `names` are those of their two files."""
    try:
        corners = other.outline_in(grid, other.whole)
    except Exception as error:  # GDAL's projection errors have no public class
        raise UnreadableScene(f"{names} do not overlap, or cannot be aligned: {error}") from error
    if (shared := clipped(corners, grid, -TOLERANCE)) is None:
        raise UnreadableScene(
            f"{names} do not overlap. Check that they show the same place, and that both "
            "state their coordinate system rightly."
        )
    return shared


def require_same_size(first: Located, second: Located, remedy: str = "") -> None:
    if (first.width, first.height) != (second.width, second.height):
        raise UnreadableScene(
            f"{first.name} is {first.width} x {first.height} px, but {second.name} is "
            f"{second.width} x {second.height} px. They must be the same size.{remedy}"
        )


class AlignedLabels:
    """A raster's class ids on another grid. Where it does not reach, they are ignored.

    Args:
        read: Gives the ids of a window of the raster, whose grid is `own`.
        of_objects: Whether all but 0 are objects on a background.
    """

    def __init__(
        self,
        read: Callable[[Window], Mask],
        own: Grid,
        grid: Grid,
        names: str,
        of_objects: bool = False,
    ) -> None:
        self._read, self._beyond = read, IGNORE
        self._regridding: Regridding | None = None
        if own == grid:
            return
        overlap(grid, own, names)
        if not own.is_close_to(grid, HALF_PIXEL):
            self._regridding = Regridding(own, grid)
            if of_objects and self._spans_its_objects(own, grid):
                self._beyond = 0

    def read(self, window: Window) -> Mask:
        if self._regridding is None:
            return self._read(window)
        return self._regridding.labels(self._read, window, self._beyond)

    def _spans_its_objects(self, own: Grid, grid: Grid) -> bool:
        """GDAL burns polygons over their own extent, even when it is given the image's size.

        No polygon lies beyond such a mask, so there the ground is background.
        """
        corners, (width, height) = own.outline_in(grid, own.whole).T, own[2:]
        inside = (corners >= -1).all() and (corners <= np.add(grid[2:], 1)).all()
        if own[2:] != grid[2:] or min(width, height) < RIM or not inside:
            return False
        rims = [Window(0, y, width, RIM) for y in (0, height - RIM)]
        rims += [Window(x, 0, RIM, height) for x in (0, width - RIM)]
        return all((self._read(rim) == 1).any() for rim in rims)


def _control(raster: Located) -> tuple[Any, ...]:
    stated = raster.georeferencing
    points = [(one.row, one.col, one.x, one.y) for one in stated.get("gcps", ())]
    return points, None if points else stated.get("rpcs")


def counts_pixels(raster: Located) -> bool:
    """Tools that must write some georeferencing give such a grid to an image that has none."""
    a, b, c, d, e, f = np.abs(raster.transform[:6])
    made_up = (a, b, d, e) == (1, 0, 0, 1) and max(c, f) < FARTHEST_PIXEL
    if not made_up or "transform" not in raster.georeferencing:
        return False
    # Singapore and Tokyo lie this near the origin of their grids. Web Mercator's is at sea.
    crs = horizontal(raster.crs)
    is_national = crs is not None and crs.is_projected and crs.to_epsg() != WEB_MERCATOR
    return not is_national or bool(c == 0 and f in (0, raster.height))
