import cv2
import numpy as np
import pytest
from builders import scene

from changen.events import another_day, seasons
from changen.events.another_day import on_another_day
from changen.events.another_sensor import in_the_cast_of, through_another_sensor
from changen.events.doubt import doubtful_objects
from changen.events.seasons import Shown

NOTHING = np.zeros((96, 112), bool)


@pytest.mark.parametrize("seed", range(8))
def test_a_changed_roof_stays_under_its_label_while_the_others_lean(seed, monkeypatch):
    monkeypatch.setattr(seasons, "SEASON_SHARE", 0)
    for share in ("SUN_SHARE", "CLOUD_SHARE"):
        monkeypatch.setattr(another_day, share, 0)
    changed, kept = NOTHING.copy(), NOTHING.copy()
    changed[10:30, 10:30] = kept[60:85, 70:100] = True
    image = np.where((changed | kept)[..., None], 250, (20, 60, 20)).astype(np.uint8)
    roofs = on_another_day(image, Shown(changed | kept, None, changed), np.random.default_rng(seed))
    roofs = roofs[..., 0] > 135
    assert np.array_equal(roofs[:45], changed[:45])
    assert 0 < (roofs ^ kept)[45:].sum() < 0.5 * kept.sum()


def test_a_season_turns_plants_and_leaves_other_classes(monkeypatch):
    monkeypatch.setattr(seasons, "SEASON_SHARE", 1)
    monkeypatch.setattr(another_day, "CLOUD_SHARE", 0)
    image, plants = np.full((96, 112, 3), (70, 140, 50), np.uint8), NOTHING.copy()
    plants[:, :56] = True
    for seed in range(5):
        turned = on_another_day(image, Shown(NOTHING, plants, NOTHING), np.random.default_rng(seed))
        difference = cv2.absdiff(turned, image).max(2)
        assert difference[:, :48].min() > 3
        assert difference[:, 64:].max() == 0


def test_beside_land_change_plants_take_another_pattern_and_stay_green(monkeypatch):
    monkeypatch.setattr(seasons, "REGROWTH_SHARE", 1)
    generator, plants = np.random.default_rng(0), NOTHING.copy()
    plants[:, :80] = True
    image = (generator.uniform(0.7, 1.3, (96, 112, 1)) * (70, 120, 50)).astype(np.uint8)
    for _ in range(6):
        shown = Shown(NOTHING, plants, NOTHING, has_land_change=True)
        turned = seasons.in_another_season(image, image[::2, ::2].copy(), shown, generator)
        before, after = (one[20:-20, 20:60, 1].ravel() for one in (image, turned))
        assert np.corrcoef(before, after)[0, 1] < 0.6
        red, green, blue = turned[plants].mean(0)
        assert green > max(0.9 * red, blue)
        assert np.array_equal(turned[:, 90:], image[:, 90:])


def test_no_data_does_not_brighten_a_tile():
    image, has_data = np.zeros((96, 112, 3), np.uint8), NOTHING.copy()
    image[:40, :40], has_data[:40, :40] = 170, True
    days = (through_another_sensor(image, has_data, np.random.default_rng(n)) for n in range(20))
    assert 130 < np.mean([one[5:35, 5:35].mean() for one in days]) < 175


def test_a_cloud_never_hides_a_change(monkeypatch):
    monkeypatch.setattr(another_day, "CLOUD_SHARE", 1)
    monkeypatch.setattr(seasons, "SEASON_SHARE", 0)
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
