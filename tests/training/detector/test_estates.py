import numpy as np
import pytest
from builders import change_pair

from changen.common.tiles import IGNORE
from changen.training.detector import estates
from changen.training.detector.augment import offset
from changen.training.detector.crops import PairCrops
from changen.training.detector.settings import DetectorSettings


def street(seed):
    """A house that stands, one that has gone, and an ignored corner."""
    images, labels = np.full((2, 128, 128, 3), 90, np.uint8), np.zeros((3, 128, 128), np.uint8)
    labels[1:, 10:30, 10:30] = labels[:2, 80:100, 60:90] = 1
    labels[:, 110:, 110:] = IGNORE
    return images, labels, *estates.add_estate(images, labels, np.random.default_rng(seed))


@pytest.mark.parametrize("seed", range(20))
def test_a_fitted_estate_keeps_clear_of_what_is_labelled_and_its_labels_are_exact(
    seed, monkeypatch
):
    monkeypatch.setattr(estates, "RAZING_CHANCE", 0)
    images, labels, drawn, relabelled = street(seed)
    taken = labels.any(axis=0)
    assert np.array_equal(drawn[:, taken], images[:, taken])
    assert np.array_equal(relabelled[:, taken], labels[:, taken])
    known = relabelled[0] != IGNORE
    assert np.array_equal(relabelled[0][known], (relabelled[1] != relabelled[2])[known])


@pytest.mark.parametrize("seed", range(10))
def test_a_razed_date_loses_its_houses_and_one_that_is_built_over_is_not_scored(seed, monkeypatch):
    monkeypatch.setattr(estates, "RAZING_CHANCE", 1)
    images, labels, drawn, (change, earlier, later) = street(seed)
    assert IGNORE not in later
    known = change != IGNORE
    assert np.array_equal(change[known], (earlier != later)[known])
    if np.array_equal(drawn[0], images[0]):
        assert np.array_equal(earlier, labels[1])
        assert np.array_equal(~known, (earlier == IGNORE) | ((earlier == 1) & (later == 1)))
    else:
        assert known.all()


def test_drawn_roofs_lie_under_their_labels_and_some_stand_on_both_dates(monkeypatch):
    monkeypatch.setattr("changen.events.kinds.estate.ROOF_TINTS", np.array([[0, 0, 2]] * 4))
    roofs, marked = [], []
    for seed in range(20):
        _, labels, drawn, relabelled = street(seed)
        roofs.append((drawn[..., 2] > drawn[..., 0] * 2.0 + 20) & (labels[1:] == 0))
        marked.append((relabelled[1:] == 1) & (labels[1:] == 0))
    roofs, marked = np.array(roofs), np.array(marked)
    assert (roofs & marked).sum() > 0.85 * (roofs | marked).sum()
    assert 0.05 < marked.all(axis=1).sum() / marked.any(axis=1).sum() < 0.7


def test_an_offset_moves_outlines_with_their_date_and_adds_no_change():
    labels = np.zeros((3, 64, 64), np.uint8)
    labels[1:, 8:20, 8:20] = labels[:2, 40:52, 8:20] = labels[::2, 40:52, 40:52] = 1
    images, apart = labels[1:, ..., None].repeat(3, -1), 0
    for seed in range(20):
        moved, found = offset(images, labels, labels[1:] == 1, 5, np.random.default_rng(seed))
        assert np.array_equal(moved[..., 0], found[1:])
        assert not found[0, :30].any()
        assert np.array_equal(found[0, 30:], found[1, 30:] | found[2, 30:])
        apart += (found[1, :30] != found[2, :30]).any()
    assert apart > 10


def test_zoom_in_enlarges_crops_up_to_its_limit(tmp_path):
    class Asked(list):
        classes = ()

        def draw(self, index, side, generator):
            self.append(side)
            before, after, change = change_pair(0)
            return np.stack([before, after]), np.stack([change] * 3)

    sides = Asked()
    crops = PairCrops(sides, 64, DetectorSettings(data=tmp_path, out=tmp_path, zoom=1, zoom_in=2))
    for index in range(40):
        crops[index]
    assert 32 <= min(sides) < 38 < 58 < max(sides) <= 64
