"""Predictions for a scene of any size, from overlapping windows at the scale that suits them."""

import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice, pairwise, product
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.errors import require
from changen.common.processes.threads import ahead
from changen.common.progress import Advance, silent
from changen.common.tiles import IGNORE, Image, Region, Window
from changen.detectors.detector import Detector, Prediction
from changen.detectors.proposals import Proposals
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.rasters.photo import blacked_out
from changen.imagery.scene import resized_labels

TILE_LIMITS = (32, 2048)
LEVELS, COARSE_LEVEL = 2**16, 2**8  # of a stored probability; low ones are coarse, and pack well
MOST_ENLARGEMENT, CLOSE_ENOUGH = 4, 0.05


class Span(NamedTuple):
    """A window along one axis."""

    start: int
    stop: int
    kept_from: int
    kept_to: int


class Frame(NamedTuple):
    """Both are in the scene's pixels."""

    window: Window
    kept: Window  # the part that lies deeper in this window than in any other

    @classmethod
    def of(cls, row: Span, column: Span) -> "Frame":
        (y, bottom, top, low), (x, right, left, end) = row, column
        return cls(Window(x, y, right - x, bottom - y), Window(left, top, end - left, low - top))

    @property
    def inner(self) -> tuple[slice, slice]:
        """The kept part, as slices of the window."""
        x, y, width, height = self.kept
        return Window(x - self.window.x, y - self.window.y, width, height).slices


class Piece(NamedTuple):
    frame: Frame
    before: Image  # this and the next two are of the kept part
    after: Image
    prediction: Prediction
    instances: Proposals | None = None  # of the whole window


Measured = dict[str, NDArray[Any]]  # what a mapper keeps of a window until it decides
# Each call goes through the windows anew.
Measurements = Callable[[], Iterator[tuple[Frame, Measured]]]


class Mapper:
    """Runs a detector over a scene's windows, row by row, and yields the change map in pieces.

    It first measures each window, which takes the time and may be shared out, and then decides
    with all measurements at hand. The pieces cover the scene exactly once. Nothing is accumulated
    in memory.
    """

    classes: tuple[str, ...] = ()  # empty if it finds change alone
    finds_instances = False
    views = 1
    folder: Path | None = None  # of a trained detector

    def __init__(self, tile: int | None, overlap: int | None, usual: tuple[int, int]) -> None:
        self.tile = usual[0] if tile is None else tile
        self.overlap = min(usual[1], self.tile // 4) if overlap is None else overlap
        lowest, highest = TILE_LIMITS
        require(
            lowest <= self.tile <= highest,
            f"--tile must be from {lowest} to {highest:,}, not {self.tile}.",
        )
        require(
            0 <= self.overlap <= self.tile * 3 // 4,
            f"--overlap must be from 0 to {self.tile * 3 // 4}, three quarters of the tile.",
        )

    def __call__(self, dates: TwoDates, advance: Advance = silent) -> Iterator[Piece]:
        measured = self.measure_all(dates, self.frames(dates), advance)
        with tempfile.TemporaryDirectory() as scratch:
            write_measured(path := Path(scratch, "measured"), measured, compress=False)
            yield from self.decide(
                dates, lambda: zip(self.frames(dates), read_measured(path), strict=True)
            )

    def measure_all(
        self, dates: TwoDates, frames: Iterable[Frame], advance: Advance
    ) -> Iterator[Measured]:
        for frame in frames:
            yield self.measure(dates, frame)
            advance(1)

    def measure(self, dates: TwoDates, frame: Frame) -> Measured:
        raise NotImplementedError

    def decide(self, dates: TwoDates, measurements: Measurements) -> Iterator[Piece]:
        raise NotImplementedError

    def stop_measuring(self) -> None:
        """Lets go of what only `measure` needs, so that joining a city has that memory."""

    def suited_to(self, dates: TwoDates, rescale: bool = True) -> "Mapper":
        """One that works at the scale that its detector has learned, where both are known.

        Without `rescale`, it only refuses pixels that are too coarse.
        """
        return self

    def count(self, dates: TwoDates) -> int:
        return len(self.spans(dates.height)) * len(self.spans(dates.width))

    def frames(self, dates: TwoDates) -> Iterator[Frame]:
        for row, column in product(self.spans(dates.height), self.spans(dates.width)):
            yield Frame.of(row, column)

    def spans(self, length: int) -> list[Span]:
        side = min(self.tile, length)
        return [Span(start, start + side, *kept) for start, *kept in self._spans(length)]

    def _spans(self, length: int) -> list[tuple[int, int, int]]:
        """Along one axis: where each window starts, and from where to where it is kept."""
        spare = max(0, length - self.tile)
        count = -(-spare // (self.tile - self.overlap)) + 1
        starts = [spare * number // max(1, count - 1) for number in range(count)]
        cuts = [0, *((one + self.tile + other) // 2 for one, other in pairwise(starts)), length]
        return [(start, *span) for start, span in zip(starts, pairwise(cuts), strict=True)]


class WindowMapper(Mapper):
    """For a detector that decides on each window by itself."""

    def __init__(self, detector: Detector, tile: int | None, overlap: int | None) -> None:
        super().__init__(tile, overlap, (detector.tile, detector.overlap))
        self.detector, self.classes = detector, detector.classes
        self.views, self.folder = detector.views, detector.folder
        self._given = tile, overlap

    def suited_to(self, dates: TwoDates, rescale: bool = True) -> Mapper:
        require_fine_enough(self.detector, dates)
        if not rescale:
            return self
        detector = at_learned_scale(self.detector, dates, TILE_LIMITS[1])
        return self if detector is self.detector else WindowMapper(detector, *self._given)

    def __call__(self, dates: TwoDates, advance: Advance = silent) -> Iterator[Piece]:
        for piece in self._pieces(dates, self.frames(dates)):
            advance(1)
            yield piece

    def measure_all(
        self, dates: TwoDates, frames: Iterable[Frame], advance: Advance
    ) -> Iterator[Measured]:
        for piece in self._pieces(dates, frames):
            found = piece.prediction._asdict()
            if found["probability"] is not None:  # in levels that keep its side of 0.5
                levels = (np.ceil(found["probability"] * LEVELS) - 1).clip(0).astype(np.uint16)
                found["probability"] = levels - (levels < LEVELS // 2) * (levels % COARSE_LEVEL)
            yield {name: layer for name, layer in found.items() if layer is not None}
            advance(1)

    def decide(self, dates: TwoDates, measurements: Measurements) -> Iterator[Piece]:
        for frame, measured in measurements():
            found: dict[str, Any] = {"classes": None, **measured}
            if "probability" in found:
                found["probability"] = (found["probability"] + np.float32(0.5)) / LEVELS
            yield Piece(frame, *dates.read(frame.kept)[:2], Prediction(**found))

    def stop_measuring(self) -> None:
        del self.detector

    def _pieces(self, dates: TwoDates, frames: Iterable[Frame]) -> Iterator[Piece]:
        """In batches, of which a thread reads the next ones."""
        count = max(1, self.detector.batch_pixels // self.tile**2)
        with ahead((_Shown.of(dates, frame) for frame in frames), 2 * count) as read:
            while batch := list(islice(read, count)):
                pairs = [one.pair for one in batch if one.pair]
                found = iter(self.detector.predict_all(pairs) if pairs else ())
                for one in batch:
                    blank = np.zeros((2, *one.no_data.shape), np.uint8)
                    nothing = Prediction(blank[0], blank if self.classes else None)
                    yield one.piece(next(found) if one.pair else nothing)


class _Shown(NamedTuple):
    """A window, as it is read."""

    frame: Frame
    before: Image
    after: Image
    no_data: Region
    pair: tuple[Image, Image] | None  # for the detector, unless the kept part has no data

    @classmethod
    def of(cls, dates: TwoDates, frame: Frame) -> "_Shown":
        before, after, no_data = dates.read(frame.window)
        # Black on one date alone would look like change, and spoil the ground beside it.
        pair = blacked_out(before, no_data), blacked_out(after, no_data)
        return cls(frame, before, after, no_data, None if no_data[frame.inner].all() else pair)

    def piece(self, found: Prediction) -> Piece:
        inner = self.frame.inner
        found = found._replace(change=np.where(self.no_data, np.uint8(IGNORE), found.change))
        kept: list[Any] = [None if layer is None else layer[..., *inner] for layer in found]
        return Piece(self.frame, self.before[inner], self.after[inner], Prediction(*kept))


def thresholded_piece(
    dates: TwoDates,
    frame: Frame,
    scores: np.ndarray,
    threshold: float,
    instances: Proposals | None = None,
) -> Piece:
    """For a second pass over a scene. `scores` are of the kept part.

    What stands in for a probability is 0.5 at the threshold, and nears 1 far above it.
    """
    before, after, no_data = dates.read(frame.kept)
    change = np.where(no_data, IGNORE, scores >= threshold).astype(np.uint8)
    positive = scores.clip(0)
    probability = (positive / np.maximum(positive + threshold, 1e-12)).astype(np.float32)
    return Piece(frame, before, after, Prediction(change, None, probability), instances)


def write_measured(path: Path, records: Iterable[Measured], compress: bool = True) -> None:
    """As a zip file of arrays. One record is in memory at a time."""
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(path, "w", method, compresslevel=1) as archive:
        for number, record in enumerate(records):
            for name, array in record.items():
                with archive.open(f"{number}/{name}.npy", "w") as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def read_measured(path: Path) -> Iterator[Measured]:
    with np.load(path, allow_pickle=False) as archive:
        records = defaultdict(list)
        for member in archive.files:
            records[member.partition("/")[0]].append(member)
        for members in records.values():
            yield {member.partition("/")[2]: archive[member] for member in members}


def at_learned_scale(detector: Detector, dates: TwoDates, largest_tile: int) -> Detector:
    """The detector itself, unless the pixels are known to be of a size outside its range."""
    learned, sides = detector.gsd, dates.metres
    if not (learned and sides):
        return detector
    factors = np.divide(sides, np.clip(sides, *learned))
    if np.allclose(factors, 1, atol=CLOSE_ENOUGH):
        return detector
    known = f"the detector has learned {learned[0]:g} to {learned[1]:g} m"
    dates.note(f"The pixels are of {max(sides):.2g} m and {known}, so it sees them resized.")
    across, down = factors.tolist()
    return Rescaled(detector, across, down, largest_tile)


def require_fine_enough(detector: Detector, dates: TwoDates) -> None:
    """Of both dates as they are stored, since resampling adds no detail, and as they are read."""
    learned, read_at = detector.gsd, dates.metres or (0,)
    coarsest = max(dates.coarsest_metres or 0, *read_at)
    if learned:
        require(
            coarsest <= MOST_ENLARGEMENT * learned[1],
            f"{dates.name} have pixels of {coarsest:.3g} m at their coarsest, and the detector has "
            f"learned {learned[0]:g} to {learned[1]:g} m. They cannot show what it looks for. "
            "Use a detector that was trained on such imagery, or --detector anychange.",
        )


class Rescaled(Detector):
    """Sees the pixel size that it has learned, and answers on the images' own grid."""

    def __init__(self, detector: Detector, across: float, down: float, largest_tile: int) -> None:
        self._detector, self._factors = detector, (across, down)
        self.classes, self.views, self.folder = detector.classes, detector.views, detector.folder
        self.tile = min(round(detector.tile / max(across, down)), largest_tile)
        self.overlap = round(detector.overlap / min(across, down))
        self.batch_pixels = int(detector.batch_pixels / (across * down))

    def predict(self, before: Image, after: Image) -> Prediction:
        return self.predict_all([(before, after)])[0]

    def predict_all(self, pairs: Sequence[tuple[Image, Image]]) -> list[Prediction]:
        own = pairs[0][0].shape[1], pairs[0][0].shape[0]
        seen = np.rint(np.multiply(own, self._factors)).clip(1).astype(int).tolist()
        smoothing = cv2.INTER_AREA if max(self._factors) <= 1 else cv2.INTER_CUBIC
        resized = partial(cv2.resize, dsize=seen, interpolation=smoothing)
        found = self._detector.predict_all([(resized(a), resized(b)) for a, b in pairs])
        return [_at_size(one, own) for one in found]


def _at_size(found: Prediction, size: tuple[int, int]) -> Prediction:
    _, classes, probability = found
    assert probability is not None
    probability = cv2.resize(probability, size, interpolation=cv2.INTER_LINEAR)
    if classes is not None:
        classes = np.stack([resized_labels(date, size) for date in classes])
    return Prediction((probability > 0.5).view(np.uint8), classes, probability)
