"""Series from shards of many frames, or from a folder of images, by the dates in their names."""

import logging
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import date, timedelta
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from changen.common.errors import ChangenError, UnreadableScene, require
from changen.common.tiles import Image, Window
from changen.imagery.listing import File, list_files
from changen.imagery.rasters.alignment import Grid, Regridded, grids_of, overlap, own_grid
from changen.imagery.rasters.bands import colour_bands
from changen.imagery.rasters.georeferencing import subgrid
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import Raster
from changen.imagery.source import Scene, Source
from changen.shards.manifest import MANIFEST_NAME
from changen.shards.reading.lookup import ShuffledSamples

log = logging.getLogger(__name__)

ANCHOR = 3
LEAST_FRAMES = 2 * ANCHOR + 1
SIDE_LIMITS = (32, 2048)
TOO_SHORT = f"A series needs {LEAST_FRAMES}: two anchors of {ANCHOR}, and one to place."
TREE = """\
PLACE/2021-03-05.png      a folder a series; dated names, or else natural order
2021-03/.../TILE.png      or a folder a date"""
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
YEAR, GAP = r"(?P<year>19[7-9]\d|20[0-3]\d)", r"[-_.,/ ]"
MONTH, DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
ENDINGS = "uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
WORD = rf"(?<![a-z])(?P<month>{'|'.join(MONTHS)})(?:{ENDINGS})?(?![a-z])"
TIME = r"(?:[t_ -]?(?P<time>\d\d[-:._]?\d\d(?:[-:._]?\d\d)?))?"
ISO_DAY = rf"{YEAR}{GAP}{MONTH}{GAP}{DAY}{TIME}"
DAY_FIRST, MONTH_FIRST = rf"{DAY}{GAP}{MONTH}{GAP}{YEAR}", rf"{MONTH}[-_/ ]{DAY}{GAP}{YEAR}"
# Each group is tried before the next. Spellings in a group may be mixed within a series.
SPELLINGS = (
    (
        ISO_DAY,
        rf"{YEAR}(?P<month>\d\d)(?P<day>\d\d){TIME}",
        rf"{YEAR}{GAP}?{WORD}{GAP}?{DAY}",
        rf"{DAY}{GAP}?{WORD}{GAP}*{YEAR}",
        rf"{WORD}{GAP}*{DAY}{GAP}+{YEAR}",
    ),
    (DAY_FIRST,),
    (MONTH_FIRST,),
    (rf"{YEAR}(?P<ordinal>\d\d\d)",),
    (
        rf"{YEAR}{GAP}{MONTH}",
        rf"{YEAR}(?P<month>\d\d)",
        rf"{WORD}{GAP}*{YEAR}",
        rf"{YEAR}{GAP}?{WORD}",
        rf"(?P<month>\d\d){GAP}{YEAR}",
    ),
    (YEAR,),
)

Moment = tuple[date, str]  # with the digits of the time of day


class Series(NamedTuple):
    name: str
    length: int
    whole: Window
    dates: Sequence[str] = ()  # empty if its names hold none


class Collection(Protocol):
    series: list[Series]
    fingerprint: str
    content_fingerprint: str

    def read(self, number: int, frames: Sequence[int]) -> list[Image]: ...


def open_series(root: Path, cache_bytes: int, bands: Sequence[str] | None = None) -> Collection:
    require(root.is_dir(), f"{root} does not exist, or is not a folder. Expected:\n{TREE}")
    if (root / MANIFEST_NAME).is_file() and any(root.glob("*.tar")):
        return ShardSeries(root)
    return FolderSeries(root, cache_bytes, bands)


class ShardSeries:
    """Each is named by its sample's key."""

    def __init__(self, root: Path) -> None:
        self._samples = ShuffledSamples(root, 0)
        settings, entries = self._samples.manifest["settings"], self._samples.entries
        length, whole = settings["frames"], Window(0, 0, settings["size"], settings["size"])
        require(length >= LEAST_FRAMES, f"The samples in {root} have {length} frames. {TOO_SHORT}")
        require(whole.width <= SIDE_LIMITS[1], f"{root} holds frames past {SIDE_LIMITS[1]:,} px.")
        self._places = [
            (n, place) for n, one in enumerate(entries) for place in range(one["count"])
        ]
        firsts = [int(Path(one["name"]).stem) * settings["shard_size"] for one in entries]
        self.series = [
            Series(f"{firsts[n] + place:09d}", length, whole) for n, place in self._places
        ]
        self.fingerprint = self.content_fingerprint = self._samples.fingerprint

    def read(self, number: int, frames: Sequence[int]) -> list[Image]:
        images = self._samples.read(*self._places[number]).images
        return [images[frame] for frame in frames]


class Frame(NamedTuple):
    path: Path
    own: Grid
    shared: Grid  # the ground that all frames of its series cover


class FolderSeries:
    """Series that cannot be used are skipped, unless they are most."""

    def __init__(self, root: Path, cache_bytes: int, bands: Sequence[str] | None = None) -> None:
        groups = _group(list_files(root).rasters)
        require(bool(groups), f"{root} holds no images. Expected:\n{TREE}")
        self.series, self._files, faults = [], [], []
        for name, files in groups.items():
            try:
                series, frames = _survey(root, name or root.resolve().name, files)
            except UnreadableScene as error:
                faults.append(str(error))
                continue
            self.series.append(series)
            self._files.append(frames)
        if len(faults) >= len(self.series):
            raise ChangenError(
                "\n".join([*faults[:3], f"Usable series: {len(self.series)} of {len(groups)}."])
            )
        for fault in faults:
            log.warning("Skipped: %s", fault)
        scenes = [Scene(str(one.path.relative_to(root))) for each in self._files for one in each]
        source = Source("series", root, scenes)
        self.fingerprint, self.content_fingerprint = (
            source.fingerprint(),
            source.content_fingerprint(),
        )
        largest = max(3 * series.whole.width * series.whole.height for series in self.series)
        self._frame = lru_cache(cache_bytes // largest)(partial(self._decode, bands=bands))

    def read(self, number: int, frames: Sequence[int]) -> list[Image]:
        return [self._frame(number, frame) for frame in frames]

    def _decode(self, number: int, frame: int, bands: Sequence[str] | None) -> Image:
        path, own, shared = self._files[number][frame]
        raster = Raster(path)
        photo = Photo(raster, colour_bands(raster, bands))
        return Regridded(photo, own, shared).read(shared.whole)[0]


def _group(files: Sequence[File]) -> dict[str, dict[str, str]]:
    """For each series' name: the text that dates each frame, by the frame's path."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    for file in files:
        path = Path(file.path)
        dating = [folder for folder in path.parent.parts if is_a_date(folder)]
        place = [folder for folder in path.parent.parts if folder not in dating]
        if dating and not is_dated(path.stem):
            groups["/".join([*place, path.stem])][file.path] = dating[-1]
        else:
            groups["/".join(place)][file.path] = path.stem
    return groups


def _survey(root: Path, name: str, files: dict[str, str]) -> tuple[Series, list[Frame]]:
    """From the files' names and headers alone."""
    if len(files) < LEAST_FRAMES:
        raise UnreadableScene(
            f"The series '{name}' is too short, with {len(files)} frames. {TOO_SHORT}"
        )
    order, dates = in_time_order(list(files.values()), f"the series '{name}'")
    unordered = [root / path for path in files]
    frames = _aligned([unordered[place] for place in order])
    whole = frames[0].shared.whole
    if not all(SIDE_LIMITS[0] <= side <= SIDE_LIMITS[1] for side in whole[2:]):
        raise UnreadableScene(
            f"What the frames beside {frames[0].path} all cover is {whole.width} x {whole.height} "
            f"px. Its sides must be from {SIDE_LIMITS[0]} to {SIDE_LIMITS[1]:,} px; cut larger "
            "scenes into tiles."
        )
    return Series(name, len(files), whole, dates), frames


def _aligned(paths: list[Path]) -> list[Frame]:
    """On the first frame's grid. One that does not say where it lies matches pixel for pixel."""
    first = Raster(paths[0])
    shared = whole = own_grid(first)
    grids = [whole]
    for other in map(Raster, paths[1:]):
        own, theirs = grids_of(first, other)
        grids.append(whole if theirs == own else theirs)
        if theirs != own:
            part = overlap(shared, theirs, f"{first.name} and {other.name}")
            shared = Grid(shared.crs, subgrid(shared.transform, part.x, part.y), *part[2:])
    return [Frame(path, own, shared) for path, own in zip(paths, grids, strict=True)]


def in_time_order(names: Sequence[str], place: str) -> tuple[list[int], list[str]]:
    """Positions in `names` from the earliest, and each one's date; else natural order, no dates."""

    def order(keys: Sequence[Any]) -> list[int]:
        return sorted(range(len(names)), key=lambda n: (keys[n], _natural(names[n])))

    for spellings in SPELLINGS:
        moments = [_read(name, spellings) for name in names]
        known = [moment for moment in moments if moment]
        if len(set(known)) * 2 <= len(names):
            continue  # a number that most names share is not their date
        if None in moments:
            if spellings is SPELLINGS[0]:
                raise UnreadableScene(
                    f"In {place}, '{names[moments.index(None)]}' has no date like the others. "
                    "Rename or remove it."
                )
            continue
        rivals = [_read(name, (MONTH_FIRST,)) for name in names]
        if spellings == (DAY_FIRST,) and all(rivals) and order(rivals) != order(moments):
            raise UnreadableScene(
                f"The dates in {place} may start with the day or the month. Use YYYY-MM-DD."
            )
        return order(moments), [moment[0].isoformat() for moment in sorted(known)]
    return order([0] * len(names)), []


def is_dated(name: str) -> bool:
    return any(_read(name, spellings) for spellings in SPELLINGS[:3])


def is_a_date(name: str) -> bool:
    """Whether a folder's whole name is a month or a day."""
    return bool(re.fullmatch(r"\d{4}[-_.]\d\d([-_.]\d\d)?|\d{8}", name)) and bool(
        _read(name, SPELLINGS[0]) or _read(name, SPELLINGS[4])
    )


def _read(name: str, spellings: Sequence[str]) -> Moment | None:
    for spelling in spellings:
        for found in re.finditer(rf"(?<!\d){spelling}(?!\d)", name.lower()):
            parts = found.groupdict()
            month = parts.get("month", "1")
            month = MONTHS.index(month) + 1 if month in MONTHS else int(month)
            ordinal = int(parts.get("ordinal", 1))
            try:
                day = date(int(parts["year"]), month, int(parts.get("day", 1)))
            except ValueError:
                continue
            if 1 <= ordinal <= 366:
                return day + timedelta(ordinal - 1), re.sub(r"\D", "", parts.get("time") or "")
    return None


def _natural(name: str) -> list[Any]:
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
