"""Two images of one place, read together by window, on one grid and in the same 8 bits."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from changen.common.errors import UnreadableScene, require
from changen.common.progress import counted
from changen.common.tiles import Image, Mask, Region, Window
from changen.imagery.dates.bright_clouds import CELL, BrightClouds
from changen.imagery.dates.cloud_masks import Clouds, open_clouds
from changen.imagery.dates.mosaic import Joined, Mosaic
from changen.imagery.dates.registration import Offsets, register_area
from changen.imagery.dates.tile_index import TileFile, TileIndex
from changen.imagery.rasters.alignment import (
    AlignedLabels,
    Grid,
    Regridded,
    are_placed,
    grids_of,
    overlap,
    own_grid,
    placed_one,
)
from changen.imagery.rasters.bands import (
    Conversion,
    bands_of_dates,
    colour_bands,
    convert_alike,
    describe_bands,
)
from changen.imagery.rasters.georeferencing import is_on_earth, pixel_metres, subgrid
from changen.imagery.rasters.photo import Photo, blacked_out, raster_of_array
from changen.imagery.rasters.raster import Raster
from changen.imagery.rasters.windows import cells_under, grown, samples_of, window_of
from changen.imagery.settings import RESCALE_LIMITS

log = logging.getLogger(__name__)

SAMPLED_SIDE = 32
MARGIN = 192  # pixels around a window from which its later date may be moved in
DATES = ("earlier", "later")


class TwoDates:
    """Each date is a file, a folder of tiles, or an array of pixels.

    Georeferenced dates are brought onto the earlier one's grid, over their overlap.

    Args:
        gsd: The metres a pixel at which to read them.
        quiet: Whether to keep how they were aligned from the log, as for one pair of many.
        pixel_size: In metres, for images that do not say.
        own_bands: Each date's, in place of `bands`.
    """

    def __init__(
        self,
        before: Any,
        after: Any,
        bands: Sequence[str] | None = None,
        gsd: float | None = None,
        quiet: bool = False,
        pixel_size: float | None = None,
        own_bands: Sequence[Sequence[str] | None] = (None, None),
    ) -> None:
        self._images = first, second = _opened(before, "before"), _opened(after, "after")
        self.mosaics = [one for one in self._images if isinstance(one, Mosaic)]
        self.names, self.name = (first.name, second.name), f"{first.name} and {second.name}"
        self.held_bytes = first.held_bytes + second.held_bytes
        self.notes: list[str] = []  # what has been done to the images
        self.warnings: list[str] = []  # the notes that cast doubt on the map
        self._quiet, placed = quiet, placed_one(first, second)
        self._own = own = grids_of(first, second)
        self._tiles = [
            _tiles_of(*one) for one in zip((before, after), self._images, own, strict=True)
        ]
        self.files = [
            one for tiles in self._tiles for tile in tiles for one in tile.paths if one.name
        ]
        self.grid = grid = self._overlap(*own) if own[0] != own[1] else own[0]
        self.on_two_grids = own[0] != own[1] and not own[1].is_close_to(own[0])
        self._tell_folders()
        self._tell_alignment()
        self._stated = self._taken_size(pixel_size)
        if gsd:
            factors = self._rescaling_to(gsd, _typical(placed))
            across, down = self._coarsening = 1 / factors[0], 1 / factors[1]
            sides = max(1, int(grid.width / across + 1e-6)), max(1, int(grid.height / down + 1e-6))
            self.grid = grid = Grid(grid.crs, subgrid(grid.transform, 0, 0, across, down), *sides)
            self.notes.append(f"Both dates are read at {gsd:g} m a pixel.")
        else:
            self._coarsening = 1.0, 1.0
        self.width, self.height = grid.width, grid.height
        self.georeferencing: dict[str, Any] = placed.georeferencing
        if "transform" in self.georeferencing or grid != own_grid(placed):
            self.georeferencing = {"crs": grid.crs, "transform": grid.transform}
        photos = map(_photo, self._images, self._bands(bands, own_bands))
        self._dates = [Regridded(*pair, grid) for pair in zip(photos, own, strict=True)]
        self.clouds: dict[int, Clouds] = {}  # by date, from 0
        # By which a window of the later date is moved.
        self.offsets_at: Callable[[Window], Offsets | None] = lambda _: None

    @cached_property
    def metres(self) -> tuple[float, float] | None:
        """The width and height of a pixel as it is read, where they are known."""
        if self._stated:
            return self._stated * self._coarsening[0], self._stated * self._coarsening[1]
        return pixel_metres(*self.grid)

    @property
    def coarsest_metres(self) -> float | None:
        """The pixel size of the coarser date as it is stored, where either states one."""
        sizes = [max(sides) for own in self._own if (sides := pixel_metres(*own))]
        sizes += [mosaic.coarsest_metres for mosaic in self.mosaics]
        return self._stated or max(sizes, default=None)

    @property
    def crs(self) -> Any:
        """`None` unless the grid lies on the earth."""
        grid = self.grid
        return grid.crs if is_on_earth(grid.crs) and not grid.transform.is_identity else None

    @property
    def conversions(self) -> list[Conversion]:
        return [date.photo.conversion for date in self._converted]

    def note(self, text: str, level: int = logging.INFO) -> None:
        self.notes.append(text)
        if level >= logging.WARNING:
            self.warnings.append(text)
        if not self._quiet:
            log.log(level, "%s", text)

    def figures(self) -> dict[str, Any]:
        """The notes, with what has turned out in reading, and those of them that are warnings."""
        notes = [
            f"The {date} date's values become 8-bit: {conversion.description}."
            for date, conversion in zip(DATES, self.conversions, strict=True)
            if conversion.description != "none"
        ]
        causes = sorted(cause for one in self.mosaics for cause in one.left_out.values())
        lost = [f"A tile is left out: {cause}" for cause in causes]
        return {"notes": self.notes + notes + lost, "warnings": self.warnings + lost}

    def hide_clouds(self, masks: Sequence[Path | None]) -> None:
        """By each date's mask, or else by their look."""
        bright = BrightClouds(self._with_clouds, self.shared_within, self.grid.whole)
        for date, path in enumerate(masks):
            if path is None:
                self.clouds[date] = Clouds(partial(bright.read, date), lambda _: [], "", False)
            elif str(path).casefold() != "off":
                self.clouds[date] = open_clouds(path, self._tiles[date], self.grid)
                self.files += self.clouds[date].files(self.grid.whole)

    def tell_clouds(self) -> None:
        """Notes the share of the ground that each date's hide."""
        cells = (cell for one in self.islands() for cell in cells_under(one, CELL, one))
        parts = [part for cell in cells if (part := self.shared_within(cell))]
        ground = sum(part.width * part.height for part in parts)
        for date, clouds in self.clouds.items():
            hidden = sum(int(clouds.read(part).sum()) for part in parts)
            digits = 3 if 0 < 1000 * hidden < ground else 1
            share = f"{hidden / ground:.{digits}%} of the {DATES[date]} date"
            flag = f"--clouds-{('before', 'after')[date]}"
            if clouds.name:
                require(
                    hidden < ground,
                    f"{clouds.name} hides all of the {DATES[date]} date. The mask of {flag} must "
                    "be 0 on clear ground.",
                )
                level = logging.WARNING if 2 * hidden > ground else logging.INFO
                self.note(f"{clouds.name} hides {share}, which counts as no data.", level)
            elif hidden:
                self.note(
                    f"What looks like cloud hides {share}, which counts as no data. Give {flag} a "
                    "mask in its place, or 'off' to map that ground too.",
                    logging.WARNING,
                )

    def register(self) -> tuple[float, float] | None:
        """Moves the later date onto the earlier where both allow it. Returns its usual offset."""
        found = register_area(self.read_as_they_lie, self.grid.whole)
        self.offsets_at = lambda _: found.offsets
        return found.shift

    def distance(self, x: float, y: float) -> str:
        sides = self.metres
        on_ground = f" ({np.hypot(x * sides[0], y * sides[1]):.1f} m)" if sides else ""
        return f"{np.hypot(x, y):.1f} px{on_ground}"

    def read(self, window: Window) -> tuple[Image, Image, Region]:
        """Both dates, and where either has no data."""
        offsets = self.offsets_at(window)
        if not (offsets and offsets.are_corrected):
            return self.read_as_they_lie(window)
        before, absent = self._read_date(0, window)
        after, missing = offsets.read(partial(self._read_date, 1), window, self.grid.whole)
        return before, after, absent | missing

    def read_as_they_lie(self, window: Window) -> tuple[Image, Image, Region]:
        (before, absent), (after, missing) = (self._read_date(date, window) for date in (0, 1))
        return before, after, absent | missing

    def files_under(self, window: Window, masks: bool = False) -> list[Path]:
        """The window's images, and on request its cloud masks. Empty if either date has none."""
        found = []
        for index in self._indexes:
            if not (files := index.files(window)):
                return []
            found += files
        clouds = self.clouds.values() if masks else ()
        return found + [file for one in clouds for file in one.files(window)]

    def shared_within(self, window: Window) -> Window | None:
        """The part of the window that spans the ground on which both dates have tiles."""
        x, y, width, height = window
        part = shapely.clip_by_rect(self._shared, x, y, x + width, y + height)
        return window_of(part) if part.area else None

    def islands(self) -> list[Window]:
        """Windows that hold all ground with data, and do not touch."""
        reach = self._shared.buffer(MARGIN, join_style="mitre")
        while not (boxes := shapely.union_all(shapely.envelope(shapely.get_parts(reach)))).equals(
            reach
        ):
            reach = boxes
        return [grown(window_of(one), 0, self.grid.whole) for one in shapely.get_parts(reach)]

    def aligned(self, labels: Raster, read: Callable[[Window], Mask]) -> AlignedLabels:
        """Labels that do not say where they lie are on the earlier grid, or else on the later."""
        size, dates = (labels.width, labels.height), zip(self._images, self._own, strict=True)
        image, own = max(dates, key=lambda one: (are_placed(labels, one[0]), one[1][2:] == size))
        stated = grids_of(labels, image)[0]
        own = stated if are_placed(labels, image) else own
        return AlignedLabels(read, own, self.grid, f"{labels.name} and {image.name}", True)

    def beyond_later(self, window: Window) -> Region | bool:
        """The corners of the overlap that a turned later image does not reach."""
        later = self._dates[1]
        if not later.is_resampled:
            return False
        return later.labels(lambda part: np.zeros(part[:1:-1], np.uint8), window, 1) > 0

    def from_earlier(self, x: int, y: int) -> tuple[int, int]:
        """A pixel of the earlier image, on the grid that is read."""
        column, row = np.floor(self._own[0].pixels_in(self.grid, [x + 0.5], [y + 0.5])[:, 0])
        return int(column), int(row)

    def _read_date(self, date: int, window: Window) -> tuple[Image, Region]:
        image, no_data = self._converted[date].read(window)
        if date in self.clouds and (cloudy := self.clouds[date].read(window)).any():
            return blacked_out(image, cloudy), no_data | cloudy
        return image, no_data

    def _with_clouds(self, window: Window) -> tuple[Image, Image, Region]:
        (before, absent), (after, missing) = (date.read(window) for date in self._converted)
        return before, after, absent | missing

    @cached_property
    def _shared(self) -> Any:
        return shapely.intersection(*(index.ground for index in self._indexes))

    @cached_property
    def _indexes(self) -> list[TileIndex]:
        return [TileIndex(tiles, self.grid) for tiles in self._tiles]

    def _bands(
        self, shared: Sequence[str] | None, own: Sequence[Sequence[str] | None]
    ) -> list[list[int]]:
        rasters = [_typical(image) for image in self._images]
        if any(own):
            chosen = [
                colour_bands(*one) for one in zip(rasters, (a or shared for a in own), strict=True)
            ]
        else:
            chosen = bands_of_dates(rasters, shared)
        for date, raster, bands in zip(DATES, rasters, chosen, strict=True):
            if bands != list(range(raster.count)):
                self.notes.append(f"The {date} date shows bands {describe_bands(raster, bands)}.")
        return chosen

    def _taken_size(self, stated: float | None) -> float | None:
        """Georeferencing comes before what the user states."""
        if stated and is_on_earth(self.grid.crs) and (sides := pixel_metres(*self.grid)):
            self.note(
                f"The images say that their pixels are of {max(sides):.3g} m, so --pixel-size is "
                "not used.",
                logging.WARNING,
            )
            return None
        if stated:
            self.notes.append(f"The pixel size of {stated:g} m is as given, not from the images.")
        return stated

    def _rescaling_to(self, gsd: float, raster: Raster) -> tuple[float, float]:
        """A stated size comes before that of a grid without a coordinate system."""
        if not self._stated:
            return raster.rescaling_to(gsd)
        factor, (least, most) = round(self._stated / gsd, 9), RESCALE_LIMITS
        require(
            least <= factor <= most,
            f"--gsd {gsd:g} would resize pixels of {self._stated:g} m by {factor:.3g}, and the "
            f"limits are {least} and {most}.",
        )
        return factor, factor

    @cached_property
    def _converted(self) -> list[Regridded]:
        first, second = (date.photo for date in self._dates)
        if first.conversion.is_stretch or second.conversion.is_stretch:
            patches = samples_of(self._shared, self.grid.whole, SAMPLED_SIDE)
            samples = [[date.values(patch) for date in self._dates] for patch in patches]
            both = np.concatenate([one[1] & other[1] for one, other in samples])
            values = (np.hstack([pair[date][0] for pair in samples])[:, both] for date in (0, 1))
            if both.any():
                first.conversion, second.conversion = convert_alike(*values)
        return self._dates

    def _overlap(self, earlier: Grid, later: Grid) -> Grid:
        shared = overlap(earlier, later, self.name)
        placed = subgrid(earlier.transform, shared.x, shared.y)
        return Grid(earlier.crs or later.crs, placed, shared.width, shared.height)

    def _tell_folders(self) -> None:
        for mosaic in self.mosaics:
            tiles, passed = mosaic.index.tiles, mosaic.passed_over
            text = f"The folder {Path(mosaic.name).name} has {counted(len(tiles), 'tile')}"
            if tiles[0].bands:
                text += f", with a file for each of {len(tiles[0].bands)} bands"
            if passed:
                more = f" and {len(passed) - 3:,} more" if len(passed) > 3 else ""
                text += f", such as {tiles[0].path.name}. Masks, previews and other products are "
                text += f"passed over: {', '.join(passed[:3])}{more}"
            self.note(f"{text}.")

    def _tell_alignment(self) -> None:
        (first, second), (width, height) = self._images, self.grid[2:]
        if self.on_two_grids:
            self.note(
                "The two images lie on different grids. The later is warped onto the earlier, "
                f"over their overlap: {width:,} x {height:,} px, "
                f"{width * height / (first.width * first.height):.0%} of the earlier."
            )
        elif bool(first.georeferencing) != bool(second.georeferencing):
            self.note(
                "Only one image is georeferenced. Both are taken to lie on its grid.",
                logging.WARNING,
            )


def _opened(image: Any, role: str) -> Raster | Mosaic:
    if not isinstance(image, str | os.PathLike):
        return raster_of_array(image, f"the array '{role}'")
    if (path := Path(image).expanduser()).is_dir():
        return Mosaic(path)
    if not path.is_file():
        raise UnreadableScene(f"{path} does not exist, or is not a file.")
    return Raster(path)


def _tiles_of(given: Any, image: Raster | Mosaic, own: Grid) -> list[TileFile]:
    """An array is one tile without a name."""
    if isinstance(image, Mosaic):
        return image.index.tiles
    path = Path(given).expanduser() if isinstance(given, str | os.PathLike) else Path()
    return [TileFile(path, own, image.held_bytes)]


def _typical(image: Raster | Mosaic) -> Raster:
    return image.typical if isinstance(image, Mosaic) else image


def _photo(image: Raster | Mosaic, bands: list[int]) -> Photo:
    if isinstance(image, Mosaic):
        image = Joined(image, bands)
        bands = list(range(image.count))
    return Photo(image, bands, of_two_dates=True)
