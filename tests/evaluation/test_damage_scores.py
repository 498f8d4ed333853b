import numpy as np
import pytest

from changen.evaluation.metrics import DamageTally


def tallied(*scenes):
    tally = DamageTally()
    for rows in scenes:
        layers = np.array(rows, np.uint8)[:, None]
        tally.add(layers[:2], layers[2:])
    return tally


def test_a_case_worked_from_xview2s_definition():
    first = [
        [0, 0, 1, 1, 1, 1, 1, 1],  # true buildings
        [0, 0, 1, 1, 1, 2, 2, 255],  # true grades
        [0, 1, 1, 1, 1, 1, 0, 1],  # found buildings
        [4, 4, 1, 1, 3, 2, 2, 4],  # found grades
    ]
    second = [[1, 1, 1, 1, 0], [3, 3, 4, 4, 0], [1, 1, 1, 1, 1], [3, 4, 4, 4, 1]]
    scores = tallied(first, second).scores()
    # Buildings: 9 pixels found, 1 missed, 2 false. Grades off true buildings count for nothing.
    assert scores["localisation_f1"] == pytest.approx(18 / 21)
    # Found, missed, false. Intact: 2, 1, 0. Minor: 1, 1, 0, as a right grade is missed with its
    # building. Major: 1, 1, 1, the false one in a scene without that grade. Destroyed: 2, 0, 1.
    assert list(scores["grade_f1"].values()) == pytest.approx([4 / 5, 2 / 3, 1 / 2, 4 / 5])
    assert scores["damage_f1"] == pytest.approx(4 / (5 / 4 + 3 / 2 + 2 + 5 / 4), abs=2e-6)
    assert scores["xview2_score"] == pytest.approx(0.3 * 6 / 7 + 0.7 * 2 / 3, abs=2e-6)


def test_one_grade_that_is_never_found_leaves_only_localisation():
    tally = tallied([[1, 1, 1], [1, 2, 3], [1, 1, 1], [1, 2, 3]])
    assert tally.absent == ["destroyed"]
    assert tally.scores()["damage_f1"] == pytest.approx(4e-6, rel=1e-3)
    assert tally.scores()["xview2_score"] == pytest.approx(0.3, abs=1e-5)
