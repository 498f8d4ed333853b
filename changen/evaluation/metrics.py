"""Scores from confusion matrices, whose rows are the truth and columns the prediction."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.common.class_names import DAMAGE_CLASSES, GRADES
from changen.common.tiles import IGNORE, Mask
from changen.imagery.datasets.paired.second import LAND_COVERS

Matrix = NDArray[np.int64]
CHANGE_TYPES = 1 + len(LAND_COVERS) ** 2
LOCALISATION_WEIGHT, EPSILON = 0.3, 1e-6


def confusion(truth: Mask, predicted: Mask, classes: int) -> Matrix:
    scored = truth != IGNORE
    cells = truth[scored].astype(np.int64) * classes + predicted[scored]
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def change_scores(matrix: Matrix) -> dict[str, float]:
    """Of the change class alone. A score without any case to count is 0."""
    (_, false), (missed, found) = matrix.tolist()
    return {
        "f1": _share(2 * found, 2 * found + false + missed),
        "iou": _share(found, found + false + missed),
        "precision": _share(found, found + false),
        "recall": _share(found, found + missed),
    }


def change_types(classes: Mask) -> Mask:
    """From both dates' ids in SECOND: 0 where unchanged, else a type for each pair of classes."""
    before, after = classes.astype(np.int32)
    types = 1 + len(LAND_COVERS) * (before - 1) + after - 1
    # A pixel with a class on one date alone has no type.
    unknown = (before == IGNORE) | (after == IGNORE) | ((before == 0) != (after == 0))
    return np.select([unknown, before == 0], [IGNORE, 0], types).astype(np.uint8)


def separated_kappa(matrix: Matrix) -> float:
    """SeK: Cohen's kappa without the true negatives, times exp(IoU of change - 1)."""
    rest = matrix.astype(np.float64)
    rest[0, 0] = 0
    total = rest.sum()
    chance = _share(rest.sum(axis=0) @ rest.sum(axis=1), total**2)
    kappa = _share(_share(rest.trace(), total) - chance, 1 - chance)
    return kappa * math.exp(_share(rest[1:, 1:].sum(), total) - 1)


def semantic_scores(change: Matrix, types: Matrix, dates: Matrix) -> dict[str, float]:
    """`types` is over the 37 change types, and `dates` over 7 classes pooled from both dates."""
    return {
        "sek37": separated_kappa(types),
        "sek7": separated_kappa(dates),
        "miou": float(_ious(change).mean()),
        "miou_scd": float(_ious(types)[types.sum(axis=1) > 0].mean()),
    }


def _ious(matrix: Matrix) -> NDArray[np.float64]:
    hits = matrix.diagonal()
    return hits / np.maximum(1, matrix.sum(axis=0) + matrix.sum(axis=1) - hits)


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole else 0.0


class DamageTally:
    """xView2's scores, as DIUx-xView/xView2_scoring defines them: counts are pooled first."""

    def __init__(self) -> None:
        self.buildings = np.zeros((2, 2), np.int64)
        self.grades = np.zeros((len(DAMAGE_CLASSES),) * 2, np.int64)

    def add(self, truth: Mask, predicted: Mask) -> None:
        """Both are (2 dates, height, width). The earlier date says where buildings stand."""
        located = (predicted[0] > 0).view(np.uint8)
        standing = np.where(truth[0] == IGNORE, truth[0], truth[0] > 0)
        self.buildings += confusion(standing, located, len(self.buildings))
        # A grade is scored on true buildings alone, and is missed where no building is found.
        graded = np.where(truth[1] == 0, np.uint8(IGNORE), truth[1])
        self.grades += confusion(graded, predicted[1] * located, len(self.grades))

    @property
    def absent(self) -> list[str]:
        """The grades that the truth lacks."""
        return [DAMAGE_CLASSES[grade] for grade in GRADES if not self.grades[grade].any()]

    def scores(self) -> dict[str, Any]:
        sums = self.grades.sum(axis=0) + self.grades.sum(axis=1)
        f1 = (2 * self.grades.diagonal() / np.maximum(sums, 1))[1:]
        localisation = change_scores(self.buildings)["f1"]
        damage = float(len(f1) / (1 / (f1 + EPSILON)).sum())
        return {
            "localisation_f1": localisation,
            "damage_f1": damage,
            "xview2_score": LOCALISATION_WEIGHT * localisation + (1 - LOCALISATION_WEIGHT) * damage,
            "grade_f1": dict(zip(DAMAGE_CLASSES[1:], f1.tolist(), strict=True)),
        }
