import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from changen.common.tiles import IGNORE
from changen.training.detector.augment import balance
from changen.training.detector.houses import add_yards, pitch_roofs


@given(st.integers(0, 10_000))
def test_a_yard_comes_with_its_house_and_leaves_the_roof(seed):
    objects = np.zeros((2, 128, 128), bool)
    objects[0, 50:70, 50:74] = True
    images = np.full((2, 128, 128, 3), 100, np.uint8)
    drawn = add_yards(images, objects, np.random.default_rng(seed))
    assert (images == 100).all()
    assert (drawn[0, 52:68, 52:72] == 100).all()
    assert (drawn[0, 20:100, 20:104] < 90).any()
    assert drawn[1].max() == 100  # an empty lot has a fence, but no drive


@pytest.mark.parametrize(("strength", "counted"), [(1, 1 / 4), (2, 1 / 16)])
def test_a_hall_counts_less_by_its_width_and_a_house_fully(strength, counted):
    labels = np.zeros((3, 128, 128), np.uint8)
    labels[:2, 10:90, 10:90] = labels[:2, 100:116, 100:116] = 1
    kept = balance(labels, labels[1:] == 1, strength, np.random.default_rng(0)) != IGNORE
    assert kept[:, 10:90, 10:90].mean() == pytest.approx(counted, abs=0.02)
    kept[:, 10:90, 10:90] = True
    assert kept.all()


@pytest.mark.parametrize("seed", range(5))
def test_a_pitched_roof_is_darkest_on_the_side_of_its_shadow_and_a_hall_stays_flat(seed):
    images, objects = np.full((2, 128, 192, 3), 120, np.uint8), np.zeros((2, 128, 192), bool)
    objects[0, 30:60, 30:60] = objects[:, 20:110, 100:180] = True
    drawn = pitch_roofs(images, objects, np.random.default_rng(seed))
    assert np.array_equal(drawn[1], images[1])
    assert np.array_equal(drawn[0, :, 80:], images[0, :, 80:])
    light = drawn[0, :90, :90, 0].astype(float)
    places = np.indices(light.shape) - 44.5
    roof, ground = np.abs(places).max(0) < 13, np.abs(places).max(0) > 15
    toward_sun = [(places[:, part] * light[part]).sum(1) for part in (roof, ground)]
    assert np.dot(*toward_sun) > 0
