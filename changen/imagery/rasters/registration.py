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

from changen.common.tiles import Image, Region, Window
from changen.imagery.rasters.matching import LEAST_SIDE, Comparison, Match, compare
from changen.imagery.rasters.offsets import Offsets, Points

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
    fits_elsewhere = patch.outlined >= SOME_OUTLINES and patch.scores.max() >= FITS
    return bool(patch.outlined >= BUILT_UP or fits_elsewhere)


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
