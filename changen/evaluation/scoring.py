"""`changen eval`: a detector's scores on real pairs, pooled over all their pixels."""

import logging
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from changen.common.class_names import is_graded
from changen.common.errors import require
from changen.common.progress import Advance, silent
from changen.common.tiles import Mask
from changen.detectors.proposals import Point, centred_in, masks_of_ids
from changen.detectors.training_free.anychange import AnyChange
from changen.detectors.windows import Mapper, Piece
from changen.evaluation.metrics import (
    CHANGE_TYPES,
    DamageTally,
    change_scores,
    change_types,
    confusion,
    semantic_scores,
)
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.second import SECOND, class_map
from changen.imagery.datasets.paired.splits import PairSet

log = logging.getLogger(__name__)

MOST_INSTANCES = 1000
IOU_THRESHOLDS = np.linspace(0.5, 0.95, 10)


def score(
    mapper: Mapper,
    data: PairSet,
    class_map_file: Path | None = None,
    advance: Advance = silent,
    clicks: int = 0,
    pixel_size: float | None = None,
    register: bool = False,
) -> dict[str, Any]:
    """An unreadable pair is an error, as a score without it would be of other data."""
    mapping = _class_map(mapper.classes, data, class_map_file)
    to_second = np.array([SECOND.names.index(name) for name in mapping.values()], np.uint8)
    if data.leaked and "train" not in data.split and data.split != "all":
        log.warning("Pairs that are in the training split too: %d.", len(data.leaked))
    change, types, dates = (
        np.zeros((side, side), np.int64) for side in (2, CHANGE_TYPES, len(SECOND.names))
    )
    recall, moved, untold = MaskRecall(), 0, 0
    damage = _damage_tally(mapper.classes, data)
    for pair in data.pairs:
        opened = OpenPair(data.root, pair, data.bands, pixel_size)
        if register:
            untold += opened.dates.register() is None
            offsets = opened.dates.offsets_at(opened.dates.grid.whole)
            moved += bool(offsets and offsets.are_corrected)
        if clicks and isinstance(mapper, AnyChange):
            mapper = mapper.like(simulated_clicks(opened, mapper, clicks))
        for piece in mapper.suited_to(opened.dates)(opened.dates):
            if piece.instances is not None:
                recall.add(piece, opened.truth(piece.frame.window).change)
            prediction = piece.prediction
            truth, found = opened.truth(piece.frame.kept), (prediction.change == 1).view(np.uint8)
            change += confusion(truth.change, found, len(change))
            if mapping and truth.classes is not None and prediction.classes is not None:
                classes = to_second[prediction.classes] * found
                types += confusion(change_types(truth.classes), change_types(classes), len(types))
                dates += confusion(truth.classes, classes, len(dates))
            if damage and truth.grades is not None and prediction.classes is not None:
                damage.add(truth.grades, prediction.classes)
        recall.end_scene()
        advance(1)
    require(change.sum() > 0, f"Every pixel of {data.root} is marked as ignored.")
    if untold:
        log.warning(
            "Pairs whose offset cannot be told, and which are scored as they lie: %d.", untold
        )
    if not change[1].any():
        log.warning("The labels hold no change, so F1 is 0 whatever the detector does.")
    if damage and damage.absent:
        absent = " or ".join(damage.absent)
        log.warning("The labels hold no %s, so damage_f1 is 0 whatever the detector does.", absent)
    return {
        **change_scores(change),
        **(damage.scores() if damage else {}),
        **(semantic_scores(change, types, dates) | {"class_map": mapping} if mapping else {}),
        **({"mask_ar": recall.value, "points": clicks} if mapper.finds_instances else {}),
        "split": data.split,
        "tile": mapper.tile,
        "overlap": mapper.overlap,
        "views": mapper.views,
        "pairs": len(data.pairs),
        "moved": moved if register else None,
        "pixel_size": pixel_size,
        "left_out": len(data.left_out),
        "changed_share": float(change[1].sum() / change.sum()),
        "confusion": change.tolist(),
    }


def _damage_tally(classes: tuple[str, ...], data: PairSet) -> DamageTally | None:
    if data.graded and not is_graded(classes):
        log.info("The detector knows no grades, so its change is scored against damaged buildings.")
    return DamageTally() if data.graded and is_graded(classes) else None


def _class_map(classes: tuple[str, ...], data: PairSet, file: Path | None) -> dict[str, str]:
    """Empty where semantic change cannot be scored."""
    knows_land_cover = len(classes) > 2 and not is_graded(classes)
    if data.semantic and (knows_land_cover or (classes and file)):
        return class_map(classes, file)
    require(file is None, "--class-map needs semantic labels, and a detector that knows classes.")
    if data.semantic:
        log.info("The detector knows no land cover, so only binary change is scored.")
    return {}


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
