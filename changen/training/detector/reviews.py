"""Fine-tuning on reviews: accepted changes are change, rejected ones are not, and the rest has no
label."""

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import shapely
import torch
import torch.nn.functional as F
from rasterio import Affine
from rasterio.features import rasterize
from torch import Tensor, nn

from changen.common.class_names import INTACT, is_graded
from changen.common.errors import ChangenError, require
from changen.common.tiles import IGNORE, Image, Mask, Window
from changen.detectors.networks.trained import find_detector, load_network, read_config
from changen.detectors.windows import Mapper
from changen.imagery.datasets.paired.splits import TRAIN, open_pairs
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.scene import OpenScenes
from changen.imagery.source import Metres
from changen.mapping.polygons.kinds import BUILT, DEMOLISHED
from changen.mapping.polygons.review import ACCEPTED, Review, Verdict, is_review
from changen.mapping.scene.layout import Layout
from changen.training.detector.settings import DetectorSettings
from changen.training.detector.task import DetectorTask, mosaics

CROP_SIDE = 128  # larger crops would mostly show ground without a verdict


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
        start = read_config(find_detector(str(settings.init)))
        self.classes, self._gsd, self.count = start.classes, start.gsd, len(paths)
        self._verdicts = [
            (number, at)
            for number, review in enumerate(self._reviews)
            for at in range(len(review.verdicts))
        ]
        require(bool(self._verdicts), f"{settings.data} holds no verdict.")
        verdicts = [one for review in self._reviews for one in review.verdicts]
        # The rarer verdict, which is mostly rejection, is shown more often than its share.
        accepted = np.array([one.verdict == ACCEPTED for one in verdicts], int)
        odds = np.bincount(accepted)[accepted] ** -0.5
        self._odds = odds / odds.sum()
        contents = [(one.scene.patches, one.verdicts) for one in self._reviews]
        self.fingerprint = hashlib.sha256(ascii(contents).encode()).hexdigest()
        self.content_fingerprint = self.fingerprint
        self._indexes = [shapely.STRtree(review.shapes) for review in self._reviews]
        self._open = OpenScenes(self._open_dates, settings.cache_mb * 2**20)
        for number in range(self.count):  # so that images which are lost stop the run now
            self._open[number]

    def draw(self, index: int, side: int, generator: np.random.Generator) -> tuple[Image, Mask]:
        number, at = self._verdicts[generator.choice(len(self._odds), p=self._odds)]
        review, dates = self._reviews[number], self._open[number]
        factors = np.ones(2)
        if self._gsd and dates.metres and not review.scene.gsd:
            factors = np.divide(dates.metres, np.clip(dates.metres, *self._gsd))
        whole = np.array([dates.width, dates.height])
        sides = np.minimum(whole, np.ceil(side / factors)).astype(int)
        seen = generator.choice(shapely.get_coordinates(review.shapes[at]))
        corner = (seen - sides * generator.uniform(0.2, 0.8, 2)).clip(0, whole - sides)
        window = Window(*corner.astype(int).tolist(), *sides.tolist())
        before, after, no_data = dates.read(window)
        labels = self._labels(number, window)
        labels[:, no_data] = IGNORE
        size = np.rint(sides * factors).clip(1).astype(int).tolist()
        smoothing = cv2.INTER_AREA if factors.max() <= 1 else cv2.INTER_CUBIC
        return (
            np.stack([cv2.resize(date, size, interpolation=smoothing) for date in (before, after)]),
            np.stack(
                [cv2.resize(one, size, interpolation=cv2.INTER_NEAREST_EXACT) for one in labels]
            ),
        )

    def pixel_sizes(self, stated: Metres | None) -> Metres | None:
        return self._gsd

    def close(self) -> None:
        self._open.clear()

    def _labels(self, number: int, window: Window) -> Mask:
        review, (x, y, width, height) = self._reviews[number], window
        labels = np.full((3, height, width), IGNORE, np.uint8)
        for at in sorted(self._indexes[number].query(shapely.box(x, y, x + width, y + height))):
            inside = rasterize(
                [review.shapes[at]], (height, width), 0, None, Affine.translation(x, y)
            )
            verdict = review.verdicts[at]
            values = verdict.verdict == ACCEPTED, *self._classes_of(verdict)
            labels[:, inside > 0] = np.array(values)[:, None]
        return labels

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


class ReviewTask(DetectorTask):
    """Where there is no label, the detector is held to the answers that it began with.

    Verdicts lie only where it found change. Left free elsewhere, it would learn to mark all.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._start = load_network(find_detector(str(self.settings.init)))[1].eval()

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        pairs, labels = mosaics(batch[0], batch[1], self.settings.mosaic)
        torch.manual_seed(generator.initial_seed())
        with torch.no_grad():
            begun = self._start.to(pairs.device)(pairs)
        found = model(pairs)
        total = _held_loss(found.change, begun.change, labels[:, 0])
        if found.classes is not None:
            dates = (found.classes, begun.classes, labels[:, 1:])
            total = total + _held_loss(*(one.flatten(0, 1) for one in dates))
        return total


def _held_loss(logits: Tensor, begun: Tensor, labels: Tensor) -> Tensor:
    """Logits of (batch, channels, height, width). One channel stands for two classes."""
    labels, channels = labels[:, None], logits.shape[1]
    if channels == 1:
        wanted = torch.where(labels == IGNORE, begun.sigmoid(), labels == 1)
        return F.binary_cross_entropy_with_logits(logits, wanted)
    ids = torch.arange(channels, device=labels.device)[:, None, None]
    return F.cross_entropy(logits, torch.where(labels == IGNORE, begun.softmax(1), labels == ids))
