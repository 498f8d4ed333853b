"""Fine-tuning on reviews: accepted changes are change, and rejected ones are not.

Other ground has no label of the user's. But verdicts lie only where the detector found change, so
left free elsewhere, it would learn to mark all. There it is held to what it answered in the whole
window. Answers on the training crop itself, which has little context, teach it far less.
"""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import rasterize

from changen.common.class_names import INTACT, is_graded
from changen.common.errors import ChangenError, require
from changen.common.progress import progress
from changen.common.tiles import IGNORE, Image, Mask, Region, Window
from changen.detectors.networks.trained import TrainedDetector, find_detector, read_config
from changen.detectors.windows import Mapper
from changen.imagery.datasets.paired.splits import TRAIN, open_pairs
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.scene import OpenScenes, resized_labels
from changen.imagery.source import Metres
from changen.mapping.polygons.kinds import BUILT, DEMOLISHED
from changen.mapping.polygons.review import ACCEPTED, Review, Verdict, is_review
from changen.mapping.scene.layout import Layout
from changen.training.detector.settings import DetectorSettings

CROP_SIDE = 128  # larger crops would mostly show ground without a verdict


class Site(NamedTuple):
    """A window of the detector's in which a verdict lies."""

    review: int
    window: Window
    size: tuple[int, int]  # at the detector's scale


def reviews_in(data: Path) -> list[Path]:
    """A file is taken for one. A folder of labelled pairs stays that, whatever lies in it."""
    if data.is_file():
        return [data]
    if found := sorted(filter(is_review, data.glob("*.json"))):
        with suppress(ChangenError):
            open_pairs(data, None, (TRAIN,))
            return []
    return found


class ReviewPairs:
    """Crops around the verdicts, read as `detect` read them, and at the detector's scale."""

    kind, size = "reviewed", CROP_SIDE

    def __init__(self, paths: Sequence[Path], settings: DetectorSettings) -> None:
        self._reviews = [Review(path) for path in paths]
        require(
            settings.init is not None,
            "A review labels too little ground to train a detector from the start. Name the one "
            "that made the report, as in --init buildings.",
        )
        for name in ("split", "leave_out", "bands", "pixel_size"):
            given = getattr(settings, name) is not None
            require(not given, f"--{name.replace('_', '-')} does not go with a review.")
        self._start, self._precision = find_detector(str(settings.init)), settings.precision
        self._config = read_config(self._start)
        self.classes, self.count = self._config.classes, len(paths)
        verdicts = [one for review in self._reviews for one in review.verdicts]
        require(bool(verdicts), f"{settings.data} holds no verdict.")
        # The rarer verdict, which is mostly rejection, is shown more often than its share.
        accepted = np.array([one.verdict == ACCEPTED for one in verdicts], int)
        odds = np.bincount(accepted)[accepted] ** -0.5
        self._odds = odds / odds.sum()
        contents = [(one.scene.patches, one.verdicts) for one in self._reviews]
        self.fingerprint = hashlib.sha256(ascii(contents).encode()).hexdigest()
        self.content_fingerprint = self.fingerprint
        self._open = OpenScenes(self._open_dates, settings.cache_mb * 2**20)
        self._places = [place for number in range(self.count) for place in self._placed(number)]

    def draw(self, index: int, side: int, generator: np.random.Generator) -> tuple[Image, Mask]:
        site, seen = self._places[generator.choice(len(self._odds), p=self._odds)]
        answers, (images, no_data) = self._answers[site], self._read(site)
        sides = np.minimum(site.size, side)
        corner = (seen - sides * generator.uniform(0.2, 0.8, 2)).clip(0, site.size - sides)
        crop = Window(*corner.astype(int).tolist(), *sides.tolist()).slices
        labels = answers[:, *crop].copy()
        # Drawn by its probability, so that on average a doubtful answer stays doubtful.
        labels[0] = generator.integers(255, size=labels[0].shape) < labels[0]
        labels[:, no_data[crop]] = IGNORE
        return images[:, *crop], labels

    def pixel_sizes(self, stated: Metres | None) -> Metres | None:
        return self._config.gsd

    def close(self) -> None:
        self._open.clear()

    def _placed(self, number: int) -> list[tuple[Site, np.ndarray]]:
        """For each verdict, its site and a point in that."""
        review, dates, gsd = self._reviews[number], self._open[number], self._config.gsd
        factors, whole = np.ones(2), np.array([dates.width, dates.height])
        if gsd and dates.metres and not review.scene.gsd:
            factors = np.divide(dates.metres, np.clip(dates.metres, *gsd))
        sides = np.minimum(whole, np.ceil(self._config.tile / factors)).astype(int)
        width, height = np.rint(sides * factors).clip(1).astype(int).tolist()
        points = shapely.get_coordinates(shapely.point_on_surface(review.shapes))
        corners = (points // sides * sides).clip(0, whole - sides).astype(int)
        return [
            (Site(number, Window(*corner.tolist(), *sides.tolist()), (width, height)), at * factors)
            for corner, at in zip(corners, points - corners, strict=True)
        ]

    def _read(self, site: Site) -> tuple[Image, Region]:
        *dates, no_data = self._open[site.review].read(site.window)
        smoothing = cv2.INTER_AREA if site.size[0] <= site.window.width else cv2.INTER_CUBIC
        images = [cv2.resize(date, site.size, interpolation=smoothing) for date in dates]
        return np.stack(images), resized_labels(no_data.view(np.uint8), site.size) > 0

    @cached_property
    def _answers(self) -> dict[Site, Mask]:
        """The probability of change, in 255ths, and each date's classes, with the verdicts in."""
        detector = TrainedDetector(self._start, precision=self._precision, sure_pixels=0)
        sites, answers = sorted({site for site, _ in self._places}), {}
        indexes = [shapely.STRtree(review.shapes) for review in self._reviews]
        with progress("window", len(sites)) as advance:
            for site in sites:
                _, classes, probability = detector.predict(*self._read(site)[0])
                assert probability is not None
                answers[site] = planes = np.full((3, *probability.shape), IGNORE, np.uint8)
                planes[0] = np.rint(255 * probability)
                planes[1:] = IGNORE if classes is None else classes
                review, (x, y, width, height) = self._reviews[site.review], site.window
                grid = Affine(width / site.size[0], 0, x, 0, height / site.size[1], y)
                for at in sorted(
                    indexes[site.review].query(shapely.box(x, y, x + width, y + height))
                ):
                    inside = rasterize([review.shapes[at]], probability.shape, transform=grid) > 0
                    verdict = review.verdicts[at]
                    values = 255 * (verdict.verdict == ACCEPTED), *self._classes_of(verdict)
                    planes[:, inside] = np.array(values)[:, None]
                advance(1)
        return answers

    def _classes_of(self, verdict: Verdict) -> tuple[int, int]:
        """On each date, as far as the verdict tells."""
        what, is_accepted = verdict.what, verdict.verdict == ACCEPTED
        if is_graded(self.classes) and what.get("kind") in self.classes:
            return INTACT, self.classes.index(str(what["kind"])) if is_accepted else INTACT
        if is_accepted and {what.get("from"), what.get("to")} <= set(self.classes):
            return self.classes.index(str(what["from"])), self.classes.index(str(what["to"]))
        if is_accepted and len(self.classes) == 2 and what.get("kind") in (BUILT, DEMOLISHED):
            return (0, 1) if what["kind"] == BUILT else (1, 0)
        return IGNORE, IGNORE

    def _open_dates(self, number: int) -> TwoDates:
        dates, scene = self._reviews[number].open_dates(), self._reviews[number].scene
        Layout(Mapper(scene.tile, scene.overlap, (0, 0)), dates, scene.block, scene.registers)
        return dates
