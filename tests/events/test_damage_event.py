import numpy as np
import pytest
from disasters import disaster
from scipy import ndimage

from changen import ChangenError, EventSimulator
from changen.common.class_names import DAMAGE_CLASSES
from changen.events.event import Setup, Site
from changen.events.kinds.attributes import Damage
from changen.events.step import take_step


def test_each_building_keeps_its_outline_and_worse_ones_are_repainted_more():
    event, shares = Damage(Setup(DAMAGE_CLASSES, (), {}, None, list)), {}
    for seed in range(30):
        image, _, mask, _ = disaster(seed)
        mask[:, :3] = 255
        site = Site.at(DAMAGE_CLASSES, mask, mask, image)
        outcome = take_step(site, [event], [], np.random.default_rng(seed))
        assert np.array_equal(outcome.mask[mask != 1], mask[mask != 1])
        assert np.array_equal(outcome.change == 1, np.isin(outcome.mask, (2, 3, 4)))
        assert np.array_equal(outcome.guides[0].laid_over(image), image)
        roofs = ndimage.find_objects(ndimage.label(mask == 1)[0])
        for roof in roofs:
            [grade] = np.unique(outcome.mask[roof])
            shares.setdefault(grade, []).append(outcome.unguided[roof].mean())
        assert outcome.counts["edited"] == sum(outcome.mask[roof].max() > 1 for roof in roofs) > 0
    means = [np.mean(shares[grade]) for grade in (1, 2, 3, 4)]
    assert 0.05 < means[0] < means[1] < means[2] < means[3] == 1


@pytest.mark.parametrize("event", ["edit", "damage"])
def test_no_building_gets_better(event):
    simulator, grades = EventSimulator(DAMAGE_CLASSES, [event]), disaster(0)[3]
    for seed in range(10):
        later = simulator(grades, np.random.default_rng(seed)).mask
        assert (later >= grades).all()
        assert (later > grades).any()
        assert np.array_equal(later > 0, grades > 0)


def test_it_needs_grades():
    with pytest.raises(ChangenError, match="--classes damage-grades"):
        EventSimulator(events=["damage"])
