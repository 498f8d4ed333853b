"""Changed objects in the labels: how many are found, and where a user would click."""

import cv2
import numpy as np

from changen.common.tiles import Mask
from changen.detectors.points import Point
from changen.detectors.proposals import centred_in, masks_of_ids
from changen.detectors.windows import Mapper, Piece
from changen.imagery.datasets.paired.open_pair import OpenPair

MOST_INSTANCES = 1000
IOU_THRESHOLDS = np.linspace(0.5, 0.95, 10)


class MaskRecall:
    """COCO's mask AR@1000. An object is a connected area of change, within one window."""

    def __init__(self) -> None:
        self._found, self._objects = 0.0, 0
        self._angles: list[float] = []
        self._matches: list[tuple[int, float, float]] = []  # object, angle, IoU

    def add(self, piece: Piece, change: Mask) -> None:
        """`change` is the label of the piece's whole window."""
        assert piece.instances is not None
        found, truth = piece.instances, masks_of_ids(_components(change))
        truth = truth[centred_in(truth, change.shape, piece.frame.inner)]
        shared = (truth @ found.masks.T).tocoo()
        areas = truth.sum(axis=1)[shared.row] + found.masks.sum(axis=1)[shared.col]
        ious = shared.data / (areas - shared.data)
        matches = zip(self._objects + shared.row, found.angles[shared.col], ious, strict=True)
        self._matches += [match for match in matches if match[2] >= IOU_THRESHOLDS[0]]
        self._angles += found.angles[found.owned].tolist()
        self._objects += truth.shape[0]

    def end_scene(self) -> None:
        least = sorted(self._angles)[-MOST_INSTANCES] if len(self._angles) > MOST_INSTANCES else 0
        best: dict[int, float] = {}
        for number, angle, iou in self._matches:
            if angle >= least:
                best[number] = max(iou, best.get(number, 0))
        self._found += sum(np.mean(iou + 1e-6 >= IOU_THRESHOLDS) for iou in best.values())
        self._angles, self._matches = [], []

    @property
    def value(self) -> float:
        return float(self._found / max(1, self._objects))


def simulated_clicks(pair: OpenPair, mapper: Mapper, count: int) -> list[Point]:
    """The innermost pixels of the largest changed objects, on the later date."""
    candidates = []
    for _, kept in mapper.frames(pair.dates):
        ids = _components(np.where(pair.dates.read(kept)[2], 0, pair.truth(kept).change))
        areas = np.bincount(ids.ravel())[1:]
        for number in np.argsort(-areas, kind="stable")[:count]:
            depth = cv2.distanceTransform(
                np.pad(ids == number + 1, 1).view(np.uint8), cv2.DIST_L2, 3
            )
            row, column = divmod(int(depth[1:-1, 1:-1].argmax()), kept.width)
            candidates.append((-int(areas[number]), Point(kept.x + column, kept.y + row)))
    return [point for _, point in sorted(candidates)[:count]]


def _components(change: Mask) -> np.ndarray:
    return cv2.connectedComponents((change == 1).view(np.uint8))[1]
