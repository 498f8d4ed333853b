from dataclasses import replace

import numpy as np
import pytest

from changen import ChangenError, EventSimulator
from changen.common.tiles import BUILDING_CLASSES, Tile, Window
from changen.events.built_in import build_events
from changen.events.donors import Donor, Surfaces, best_suited
from changen.events.event import Setup, Site
from changen.events.placement import Placement
from changen.events.step import take_step
from changen.synthesis.recipes import RECIPES

SIDE = 120
SEA, CLOUD, LAND = np.s_[:, :40], np.s_[:, 40:80], np.s_[:, 80:]
EXAMPLE = np.pad(np.ones((8, 8), np.uint8), 4)


def woodland(seed=0):
    return np.random.default_rng(seed).integers(
        (30, 70, 20), (70, 130, 50), (SIDE, SIDE, 3), np.uint8
    )


def coast():
    image = woodland()
    image[SEA], image[CLOUD] = (30, 70, 100), 245
    return image


def as_donor(image):
    nothing = np.zeros((SIDE, SIDE), np.uint8)
    return Donor.of(Tile("", Window(0, 0, SIDE, SIDE), image, nothing, nothing > 0))


def outcomes(image, pool=(), **changes):
    chosen = RECIPES["buildings"] | {"redevelopment": float(bool(pool)), "estates": 0} | changes
    setup = Setup(BUILDING_CLASSES, ("create",), chosen, np.empty(0), lambda: [EXAMPLE])
    create, *then = build_events(["create"], setup, contours=False)
    empty = np.zeros((SIDE, SIDE), np.uint8)
    site = replace(Site.at(BUILDING_CLASSES, empty, empty, image), donors=pool)
    return [take_step(site, [create], then, np.random.default_rng(seed)) for seed in range(25)]


@pytest.mark.parametrize(
    ("ground", "used"), [("dry", "land"), ("water", "sea"), ("any", "sea cloud land")]
)
def test_the_image_tells_water_and_cloud_where_the_mask_does_not(ground, used):
    built = np.any([one.mask for one in outcomes(coast(), ground=(ground,))], axis=0)
    # Each surface is told from a few pixels off its edge.
    parts = {"sea": built[:, :32], "cloud": built[:, 48:72], "land": built[:, 88:]}
    assert [name for name, part in parts.items() if part.any()] == used.split()


def test_ships_come_and_go_on_water_and_huts_on_land():
    classes, mask = ("land", "water", "ship", "hut"), np.zeros((SIDE, SIDE), np.uint8)
    mask[:, :60] = 1
    mask[10:20, 10:20], mask[10:20, 90:100] = 2, 3
    simulate = EventSimulator(classes, ["create", "remove"], ground=["Ship = Water"])
    seen = set()
    for seed in range(30):
        after = simulate(mask, np.random.default_rng(seed)).mask
        seen |= set(zip(mask[mask != after].tolist(), after[mask != after].tolist(), strict=True))
    assert seen == {(1, 2), (2, 1), (0, 3), (3, 0)}


def test_a_family_names_all_its_classes():
    mask = np.arange(5, dtype=np.uint8)[None]
    placement = Placement(("building", "tree", "rangeland", "road", "bareland"), ["vegetation"])
    assert placement.free(0, mask, None).tolist() == [[False, True, True, False, False]]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [("watr", "Did you mean 'water'"), ("boat=water", "'boat'"), ("building", "no class to be")],
)
def test_a_ground_that_cannot_be_is_refused(entry, cause):
    with pytest.raises(ChangenError, match=cause):
        Placement(BUILDING_CLASSES, [entry])


def test_woodland_does_not_become_sea():
    sea, wood = as_donor(np.full((SIDE, SIDE, 3), (30, 70, 100), np.uint8)), as_donor(woodland(1))
    assert best_suited([sea, wood], Surfaces(woodland()), 0.5) == [wood]
    for pool, renews in (([sea], False), ([sea, wood], True)):
        laid = [one.guides[0].laid_over(woodland()) for one in outcomes(woodland(), pool)]
        assert all((image[..., 2] < image[..., 1]).all() for image in laid)
        assert any((image != woodland()).any() for image in laid) == renews
