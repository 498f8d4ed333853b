import cv2
import numpy as np
import pytest
from builders import scene

from changen.events import another_day
from changen.events.another_day import Shown, in_the_cast_of, on_another_day
from changen.events.doubt import doubtful_objects

NOTHING = np.zeros((96, 112), bool)


@pytest.mark.parametrize("seed", range(8))
def test_a_changed_roof_stays_under_its_label_while_the_others_lean(seed, monkeypatch):
    for share in ("SEASON_SHARE", "SUN_SHARE", "CLOUD_SHARE"):
        monkeypatch.setattr(another_day, share, 0)
    changed, kept = NOTHING.copy(), NOTHING.copy()
    changed[10:30, 10:30] = kept[60:85, 70:100] = True
    image = np.where((changed | kept)[..., None], 250, (20, 60, 20)).astype(np.uint8)
    roofs = on_another_day(image, Shown(changed | kept, None, changed), np.random.default_rng(seed))
    roofs = roofs[..., 0] > 135
    assert np.array_equal(roofs[:45], changed[:45])
    assert 0 < (roofs ^ kept)[45:].sum() < 0.5 * kept.sum()


def test_a_season_turns_plants_and_leaves_other_classes(monkeypatch):
    monkeypatch.setattr(another_day, "SEASON_SHARE", 1)
    monkeypatch.setattr(another_day, "CLOUD_SHARE", 0)
    image, plants = np.full((96, 112, 3), (70, 140, 50), np.uint8), NOTHING.copy()
    plants[:, :56] = True
    for seed in range(5):
        turned = on_another_day(image, Shown(NOTHING, plants, NOTHING), np.random.default_rng(seed))
        difference = cv2.absdiff(turned, image).max(2)
        assert difference[:, :48].min() > 3
        assert difference[:, 64:].max() == 0


def test_a_cloud_never_hides_a_change(monkeypatch):
    monkeypatch.setattr(another_day, "CLOUD_SHARE", 1)
    monkeypatch.setattr(another_day, "SEASON_SHARE", 0)
    image, changed = np.full((96, 112, 3), (0, 0, 60), np.uint8), NOTHING.copy()
    changed[:, :40] = True
    shown = Shown(NOTHING, None, changed)
    red = np.stack([on_another_day(image, shown, np.random.default_rng(n)) for n in range(10)])
    assert red[:, :, :40, 0].max() < 80 < 120 < red[:, :, 60:, 0].max()


def test_a_cast_is_taken_from_the_given_ground_alone():
    image, mask = scene()
    hazy = (image * 0.6 + 70).astype(np.uint8)
    hazy[mask == 1] = 0
    assert cv2.absdiff(in_the_cast_of(image, hazy, 1 - mask), image)[mask == 0].mean() < 1.5


def test_a_label_on_bare_ground_is_doubted_and_a_roof_is_not():
    image, mask = scene()
    bare = NOTHING.copy()
    bare[21:33, 40:60] = True
    assert not mask[bare].any()
    assert np.array_equal(doubtful_objects(image, mask | bare, [1]), bare)
