"""Co-registration: whether two dates show the same ground in one place, and how far apart."""

import math
from collections.abc import Callable, Iterable
from enum import Enum
from functools import cache
from itertools import product
from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from changen.common.tiles import Image, Region, Window
from changen.imagery.dates.matching import LEAST_SIDE, Comparison, Match, compare

NODES = 33  # along each side of the area, between which the offset is interpolated
LEAST_CORRECTED = 5.0  # pixels; roofs lean by as much, and correcting less spares no false alarms
STIFFNESS = 0.02  # keeps a slope that few patches support near 0

ReadDate = Callable[[Window], tuple[Image, Region]]
Points = NDArray[np.float64]  # (count, 2): x and y
PATCH, MOST_PATCHES = 320, 4  # along each side of an area
OVERVIEW, MOST_OVERVIEWED = 224, 3200  # pixels a side: its own, and of the area
TURNS, UNTURNED = range(-8, 9, 2), 1.3  # degrees, and by what factor a turn must fit better
FARTHEST = 160  # pixels; a date that lies farther off is misplaced, not imprecise
STILL, NEAR = 3, 12  # pixels: as good as no offset, and a usual one
NEIGHBOURS, MOST_DISAGREEMENT = 5, 4.0
# Scores near a given offset. Unrelated patches stay below the first, and mostly below the second.
CONFIRMS, DENIES = 4.2, 3.2
# A patch that shows no offset counts against it if outlines cover this much of it on both dates,
# or if fewer do and they fit elsewhere with such a score.
BUILT_UP, SOME_OUTLINES, FITS = 0.6, 0.12, 8.0
LEAST_NARROW = 3  # patches with few things in them, which boats would not make agree

ReadDates = Callable[[Window], tuple[Image, Image, Region]]
Patches = dict[tuple[float, float], Comparison]  # by their middles


class Offsets:
    """A smooth field: what lies at p on the earlier date lies at p + offset on the later.

    `places` count from the corner of `area`. Beyond it, the field is that of its rim.
    """

    def __init__(self, places: Points, offsets: Points, area: Window) -> None:
        self.places, self.offsets, self._area = places, offsets, area
        width, height = area[2:]
        self.typical: tuple[float, float] = tuple(np.median(offsets, axis=0).tolist())
        across, down = np.meshgrid(np.linspace(0, width, NODES), np.linspace(0, height, NODES))
        nodes = np.column_stack([across.ravel(), down.ravel()])
        self._field = self.at(nodes).T.reshape(2, NODES, NODES)
        self.largest = float(np.linalg.norm(self.at(places), axis=1).max())  # corners are guessed

    def at(self, points: Points) -> Points:
        side = max(self._area[2:])
        return _smoothed(self.places / side, self.offsets, points / side)

    @property
    def are_corrected(self) -> bool:
        return self.largest >= LEAST_CORRECTED

    def then(self, rest: "Offsets | None") -> "Offsets":
        """With what is left to correct once the later date has been moved by these."""
        offsets = self.offsets + (rest.at(self.places) if rest else 0)
        return Offsets(self.places, offsets, self._area)

    def read(self, later: ReadDate, window: Window, scene: Window) -> tuple[Image, Region]:
        """The later date, moved onto the earlier. What lay beyond `scene` has no data."""
        (y, x), area = np.mgrid[window.slices], self._area
        nodes = (y - area.y) * (NODES - 1) / area.height, (x - area.x) * (NODES - 1) / area.width
        x, y = (
            own + map_coordinates(plane, nodes, order=1, mode="nearest")
            for own, plane in zip((x, y), self._field, strict=True)
        )
        start, end = np.array(scene[:2]), np.add(scene[:2], scene[2:])
        left, top = np.clip([x.min() - 2, y.min() - 2], start, end - 1).astype(int).tolist()
        right, bottom = np.clip([x.max() + 4, y.max() + 4], start + 1, end).astype(int).tolist()
        image, absent = later(Window(left, top, right - left, bottom - top))
        maps = (x - left).astype(np.float32), (y - top).astype(np.float32)
        moved = cv2.remap(image, *maps, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        no_data = cv2.remap((~absent).astype(np.float32), *maps, cv2.INTER_LINEAR) < 0.9
        moved[no_data] = 0
        return moved, no_data


def _smoothed(places: Points, offsets: Points, nodes: Points) -> Points:
    """A plane through the offsets, plus the mean of what the nearby ones differ from it by."""
    centre, mean = places.mean(0), offsets.mean(0)
    spread = places - centre
    slopes = np.linalg.solve(spread.T @ spread + STIFFNESS * np.eye(2), spread.T @ (offsets - mean))
    residuals = offsets - mean - spread @ slopes
    reach = 1 / np.sqrt(len(places))
    weights = np.exp(-((np.linalg.norm(nodes[:, None] - places, axis=2) / reach) ** 2))
    local = weights @ residuals / (weights.sum(1, keepdims=True) + 0.2)
    return mean + (nodes - centre) @ slopes + local


class Verdict(Enum):
    ALIGNED = "aligned"  # once the later date is moved by the offsets
    MISALIGNED = "misaligned"  # beyond repair
    NO_EVIDENCE = "no evidence"  # as on water, or where everything has changed


class Registration(NamedTuple):
    verdict: Verdict
    offsets: Offsets | None = None  # of aligned dates

    @property
    def shift(self) -> tuple[float, float] | None:
        """How far right and down of its place on the earlier date a thing lies on the later."""
        return self.offsets.typical if self.offsets else None

    def moved(self, after: Image) -> tuple[Image, Region]:
        """An aligned pair's later date on the earlier, and the ground that it then lacks."""
        assert self.offsets is not None
        whole, absent = Window(0, 0, *after.shape[1::-1]), np.zeros(after.shape[:2], bool)
        return self.offsets.read(lambda at: (after[at.slices], absent[at.slices]), whole, whole)


def register_pair(before: Image, after: Image, no_data: Region | None = None) -> Registration:
    """Of two RGB arrays of one size."""
    absent = np.zeros(before.shape[:2], bool) if no_data is None else no_data
    whole = Window(0, 0, *absent.shape[::-1])
    return register_area(lambda at: (before[at.slices], after[at.slices], absent[at.slices]), whole)


def register_area(read: ReadDates, area: Window) -> Registration:
    """Patches are compared as they lie. If few agree, an overview tells where to try again."""
    found = _tested(_patches(read, area), area)
    guess, is_hinted = _from_overview(read, area) if found.is_weak else (None, False)
    if guess and guess.largest > FARTHEST:
        return Registration(Verdict.MISALIGNED)
    if guess:
        again = _tested(_patches(_moved(read, guess, area), area), area)
        # Seasons may leave nothing alike but the large forms.
        if again.confirmed >= found.confirmed:
            return Registration(Verdict.ALIGNED, guess.then(again.offsets))
    if found.offsets and found.against <= 2 * found.confirmed:
        return Registration(Verdict.ALIGNED, found.offsets)
    is_denied = found.against > 0 and 4 * found.against >= found.compared and not is_hinted
    return Registration(Verdict.MISALIGNED if is_denied else Verdict.NO_EVIDENCE)


class _Tally(NamedTuple):
    """Counts of patches, and the field of those that confirm it."""

    offsets: Offsets | None
    compared: int
    confirmed: int
    against: int

    @property
    def is_weak(self) -> bool:
        """Or the offsets vary as those of a turned date do, which smears each patch's."""
        varies = self.offsets and np.ptp(self.offsets.offsets, axis=0).max() > MOST_DISAGREEMENT
        return bool(varies) or 0 < self.compared >= 2 * self.confirmed


def _patches(read: ReadDates, area: Window) -> Patches:
    def spans(length: int) -> list[tuple[int, int]]:
        """They cover the length, unless that takes too many."""
        count = max(1, round(length / PATCH))
        starts = np.linspace(0, length - length // count, min(count, MOST_PATCHES), dtype=int)
        return [(start, length // count) for start in starts.tolist()]

    return {
        (x + wide / 2, y + tall / 2): patch
        for (y, tall), (x, wide) in product(spans(area.height), spans(area.width))
        if (patch := compare(*read(Window(area.x + x, area.y + y, wide, tall))))
    }


def _tested(patches: Patches, area: Window) -> _Tally:
    """Every patch is asked about the field that the clear ones propose, or else about none."""
    proposed, places = _proposed(patches, area), np.reshape(list(patches), (-1, 2))
    expected = proposed.at(places) if proposed else 0 * places
    places, offsets = _points(patches, map(_confirming, patches.values(), expected))
    against = sum(map(_denies, patches.values(), expected))
    if not (proposed and len(places)):
        return _Tally(None, len(patches), 0, against)
    return _Tally(Offsets(places, offsets, area), len(patches), len(places), against)


def _proposed(patches: Patches, area: Window) -> Offsets | None:
    staying = [_staying(one) for one in patches.values()]
    votes = list(map(_vote, patches.values(), staying))
    clear = [one.best if one.is_clear else None for one in patches.values()]
    for matches, least in (votes, 1), (staying, 1), (clear, LEAST_NARROW):
        places, offsets = _points(patches, matches)
        agreed = _agreeing(places, offsets)
        if agreed.sum() >= least and agreed.mean() > 0.5:
            return Offsets(places[agreed], offsets[agreed], area)
    return None


def _points(patches: Patches, matches: Iterable[Match | None]) -> tuple[Points, Points]:
    rows = [(*place, one.x, one.y) for place, one in zip(patches, matches, strict=True) if one]
    table = np.array(rows, float).reshape(-1, 4)
    return table[:, :2], table[:, 2:]


def _confirming(patch: Comparison, offset: Points) -> Match | None:
    found = patch.near(*offset)
    return (
        found if found and found.score >= CONFIRMS and not _is_echo(patch, found, offset) else None
    )


def _denies(patch: Comparison, offset: Points) -> bool:
    found = patch.near(*offset)
    if found is None or (found.score >= DENIES and not _is_echo(patch, found, offset)):
        return False
    fits_elsewhere = patch.outlined() >= SOME_OUTLINES and patch.scores.max() >= FITS
    return bool(patch.outlined() >= BUILT_UP or fits_elsewhere)


def _is_echo(patch: Comparison, found: Match, offset: Points) -> bool:
    """In a row of like houses, one always lies near another's place, but fits better elsewhere."""
    if not (best := patch.best) or best.score < FITS:
        return False
    return math.dist(offset, found[:2]) > STILL and math.dist(offset, best[:2]) > NEAR


def _staying(patch: Comparison) -> Match | None:
    found = _confirming(patch, np.zeros(2))
    return found if found and found.length <= STILL else None


def _vote(patch: Comparison, staying: Match | None) -> Match | None:
    """Things move and the ground does not, so fair evidence of no offset beats better of one."""
    if not (best := patch.best) or not patch.is_widespread:
        return staying
    if best.length <= NEAR:
        return best if best.score >= CONFIRMS else staying
    return best if patch.is_clear and not (staying and 2 * staying.score >= best.score) else staying


def _agreeing(places: Points, offsets: Points) -> NDArray[np.bool_]:
    """A patch of tall buildings or of look-alike rows may match elsewhere than its neighbours."""
    if not len(places):
        return np.zeros(0, bool)
    nearest = np.linalg.norm(places[:, None] - places, axis=2).argsort(1)[:, :NEIGHBOURS]
    return (
        np.linalg.norm(offsets - np.median(offsets[nearest], axis=1), axis=1) <= MOST_DISAGREEMENT
    )


def _from_overview(read: ReadDates, area: Window) -> tuple[Offsets | None, bool]:
    """The turn and shift that stand out over the whole area, and whether it hints at none."""
    size = np.minimum(area[2:], MOST_OVERVIEWED)
    corner = (area[2:] - size) // 2
    step = max(2, np.sqrt(size.prod()) / OVERVIEW)
    if size.min() < LEAST_SIDE * step:
        return None, False
    before, after, no_data = read(Window(*(corner + area[:2]).tolist(), *size.tolist()))
    sides = np.rint(size / step).astype(int)
    before, after, absent = (
        cv2.resize(layer, sides.tolist(), interpolation=cv2.INTER_AREA)
        for layer in (before, after, no_data * np.uint8(255))
    )

    def turn_of(degrees: float) -> NDArray[np.float64]:
        return cv2.getRotationMatrix2D((sides / 2).tolist(), degrees, 1)

    @cache
    def compared(degrees: float) -> Comparison | None:
        turned, valid = (
            cv2.warpAffine(one, turn_of(degrees), sides.tolist()) for one in (after, ~absent)
        )
        return compare(before, turned, (absent > 0) | (valid < 255))

    def fit(degrees: float) -> float:
        patch = compared(degrees)
        if not (patch and patch.best and patch.is_clear and patch.is_widespread):
            return 0
        return patch.best.score * (1 if degrees else UNTURNED)

    degrees: float = max(TURNS, key=fit)
    if not fit(degrees):
        still = (patch := compared(0)) and patch.near(0, 0)
        return None, bool(patch and still and still.score >= DENIES and patch.scores.max() < FITS)
    for nudge in (1, 0.5, 0.25):
        degrees = max(degrees, degrees - nudge, degrees + nudge, key=fit)
    patch, turn = compared(degrees), turn_of(degrees)
    assert patch is not None
    assert patch.best is not None
    places = np.array(list(product(np.linspace(0, 1, 4), repeat=2))) * sides
    later = cv2.transform((places + patch.best[:2])[None], cv2.invertAffineTransform(turn))[0]
    return Offsets(corner + places * size / sides, (later - places) * size / sides, area), False


def _moved(read: ReadDates, offsets: Offsets, area: Window) -> ReadDates:
    def moved(window: Window) -> tuple[Image, Image, Region]:
        before, _, absent = read(window)
        after, missing = offsets.read(lambda part: read(part)[1:], window, area)
        return before, after, absent | missing

    return moved
