import math

import numpy as np
import pytest

from changen.evaluation.metrics import (
    change_scores,
    change_types,
    confusion,
    semantic_scores,
    separated_kappa,
)


def test_change_scores_are_of_the_change_class_alone():
    truth = np.uint8([1] * 4 + [0] * 96 + [255] * 5)
    found = np.uint8([1, 1, 1, 0] + [1] * 2 + [0] * 94 + [1] * 5)
    matrix = confusion(truth, found, 2)
    assert matrix.tolist() == [[94, 2], [1, 3]]
    expected = {"f1": 6 / 9, "iou": 3 / 6, "precision": 3 / 5, "recall": 3 / 4}
    assert change_scores(matrix) == pytest.approx(expected)


def test_finding_nothing_scores_zero():
    assert set(change_scores(np.array([[9, 0], [1, 0]])).values()) == {0}


def test_change_types_count_pairs_of_one_class_too():
    classes = np.uint8([[0, 1, 2, 6, 255, 3], [0, 1, 5, 6, 1, 0]])
    assert change_types(classes).tolist() == [0, 1, 11, 36, 255, 255]


def test_sek_on_a_worked_case():
    """Without the 900 true negatives: 20 pixels, 12 agreed, rows 2, 10, 8 and columns 3, 8, 9."""
    matrix = np.array([[900, 1, 1], [2, 6, 2], [1, 1, 6]])
    chance = (2 * 3 + 10 * 8 + 8 * 9) / 400
    assert separated_kappa(matrix) == pytest.approx(
        (0.6 - chance) / (1 - chance) * math.exp(15 / 20 - 1)
    )


def test_sek_is_one_when_perfect_and_can_be_negative():
    assert separated_kappa(np.diag([50, 3, 4])) == pytest.approx(1)
    assert separated_kappa(np.array([[50, 0, 0], [0, 0, 5], [0, 5, 0]])) == pytest.approx(-1)


def test_miou_scd_averages_the_types_that_the_truth_holds():
    types = np.array([[8, 0, 2, 0], [1, 3, 0, 0], [0, 0, 0, 0], [0, 1, 0, 1]])
    scores = semantic_scores(np.array([[8, 2], [1, 5]]), types, types)
    assert scores["miou_scd"] == pytest.approx((8 / 11 + 3 / 5 + 1 / 2) / 3)
    assert scores["miou"] == pytest.approx((8 / 11 + 5 / 8) / 2)
