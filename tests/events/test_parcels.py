from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import label

from changen import ChangenError, EventSimulator
from changen.common.regions import MIN_OBJECT_PIXELS, contours_of
from changen.common.tiles import CONTOUR_CLASSES, IGNORE, Tile, Window
from changen.events.donors import Donor, Surfaces
from changen.events.event import Setup, Site
from changen.events.kinds.parcels import (
    BUILT,
    GROWTH,
    OPEN,
    Parcel,
    UnlabelledParcel,
    development_odds,
    kinds_of,
)
from changen.events.plots import bearing_of, random_pixel, within_borders
from changen.events.step import take_step
from changen.synthesis.recipes import RECIPES

CLASSES = ("unlabelled", "building", "land", "road", "vegetation", "water")
BUILDING, LAND, ROAD, VEGETATION, WATER = range(1, 6)
COLOURS = np.array(
    [[9, 9, 9], [230, 90, 90], [170, 150, 120], [90] * 3, [60, 120, 50], [20, 50, 90]]
)
SIDE = 96


def as_tile(mask):
    image = COLOURS[np.where(mask == IGNORE, 0, mask)].astype(np.uint8)
    return Tile("", Window(0, 0, SIDE, SIDE), image, mask, mask == IGNORE)


def plain(value):
    return as_tile(np.full((SIDE, SIDE), value, np.uint8))


def village(seed):
    generator = np.random.default_rng(seed)
    mask = np.kron(generator.choice([LAND, VEGETATION], (3, 3)), np.ones((32, 32))).astype(np.uint8)
    mask[:, 44:50], mask[84:], mask[:4] = ROAD, WATER, IGNORE
    for y, x in np.ndindex(3, 4):
        if generator.random() < 0.7:
            mask[10 + 24 * y :, 4 + 24 * x :][:10, :12] = BUILDING
    return as_tile(mask)


def outlined(tile):
    instances = label(tile.mask == BUILDING)[0].astype(np.uint16)
    contours = np.where(tile.no_data, np.uint8(IGNORE), contours_of(instances))
    return replace(tile, mask=contours, instances=instances)


def step(own, donors, seed, odds=None, **changes):
    kind, classes = (
        (Parcel, CLASSES) if own.instances is None else (UnlabelledParcel, CONTOUR_CLASSES)
    )
    chosen = RECIPES["land-cover"] | {"smallest_parcel": 16, "largest_parcel": 48} | changes
    event = kind(Setup(classes, ("parcel",), chosen, np.empty(0), list, odds))
    site = Site.at(classes, own.mask, own.mask, own.image, own.instances)
    site = replace(site, donors=list(map(Donor.of, donors)))
    return take_step(site, [event], [], np.random.default_rng(seed))


@settings(max_examples=30)
@given(st.integers(0, 10_000))
def test_the_guide_shows_the_new_mask_and_no_house_is_cut(seed):
    own = village(seed)
    outcome = step(own, [village(seed + 1), village(seed + 2), plain(VEGETATION)], seed)
    before, after, [guide] = own.mask, outcome.mask, outcome.guides
    assert np.array_equal(outcome.change, np.where(before == IGNORE, IGNORE, before != after))
    assert (outcome.change == 1).sum() >= MIN_OBJECT_PIXELS
    assert not np.isin(before[after == BUILDING], (ROAD, WATER)).any()
    assert not guide.cover[before == IGNORE].any()
    # A donor is relit, but each class keeps the order of its channels.
    followed = (outcome.change == 1) & ~outcome.unguided
    assert (guide.cover[followed] == 1).all()
    assert (guide.image[followed & (after == WATER)].argmax(1) == 2).all()
    assert (guide.image[followed & (after == BUILDING)].argmax(1) == 0).all()
    houses, count = label(before == BUILDING)
    for house in (houses == number for number in range(1, count + 1)):
        assert (guide.cover[house] == 1).all() or (after[house] == BUILDING).all()


def test_fields_gain_whole_houses_and_roads():
    gained = [step(plain(VEGETATION), [village(seed)], seed).mask for seed in range(20)]
    assert {BUILDING, ROAD} <= set(np.unique(gained))
    areas = np.concatenate([np.bincount(label(one == BUILDING)[0].ravel())[1:] for one in gained])
    assert areas.min() >= 10 * 12


@pytest.mark.parametrize("share", [0.1, 0.4])
def test_the_changed_share_is_about_that_which_is_asked_for(share):
    donors = [village(0), plain(LAND), plain(VEGETATION)]
    changes = [step(village(seed), donors, seed, changed_share=share).change for seed in range(40)]
    assert np.mean(np.equal(changes, 1)) == pytest.approx(share, rel=0.25)


def test_a_parcel_keeps_to_its_sides():
    def areas(side):
        flags = {"smallest_parcel": side, "largest_parcel": side, "changed_share": 0}
        return [step(plain(LAND), [plain(WATER)], seed, **flags).change.sum() for seed in range(20)]

    for side in (12, 36):
        assert 0.8 * side**2 < max(areas(side)) < 1.6 * side**2


def test_only_the_users_transitions_happen():
    odds = np.zeros((6, 6))
    odds[VEGETATION, LAND] = odds[LAND, WATER] = 1
    seen = set()
    for seed in range(20):
        own = village(seed)
        outcome = step(own, [village(seed + 1)], seed, odds)
        seen |= set(
            zip(own.mask[outcome.change == 1], outcome.mask[outcome.change == 1], strict=True)
        )
    assert seen == {(VEGETATION, LAND), (LAND, WATER)}


def test_without_a_donors_guidance_a_parcel_is_painted_from_its_mask():
    guided, free = (step(plain(LAND), [plain(WATER)], 0, donor_guidance=share) for share in (1, 0))
    assert not guided.unguided.any()
    assert np.array_equal(free.unguided, free.change == 1)


@pytest.mark.parametrize("read", [lambda tile: tile, outlined])
def test_something_changes_even_if_every_donor_is_like_the_tile(read):
    outcome = step(read(plain(VEGETATION)), [read(plain(VEGETATION))], 0)
    assert (outcome.change == 1).sum() >= MIN_OBJECT_PIXELS
    assert outcome.unguided[outcome.change == 1].all()
    assert outcome.counts["parcels"] == 1


def test_without_labels_things_come_and_go_and_other_grass_is_no_change():
    field, town = outlined(plain(VEGETATION)), outlined(village(0))
    come = [step(field, [town, field], seed) for seed in range(20)]
    gone = [step(town, [field], seed) for seed in range(20)]
    assert sum(one.instances.any() for one in come) >= 8
    assert sum(one.instances.max() < town.instances.max() for one in gone) >= 12
    for one in come:
        assert (one.change[one.instances > 0] == 1).sum() >= 0.9 * np.count_nonzero(one.instances)
        assert np.array_equal(one.mask, contours_of(one.instances))
    regrown = [(one.guides[0].cover == 1) & (one.change == 0) for one in come]
    assert sum(one.sum() > 16 * 16 for one in regrown) >= 5


def test_kinds_stand_in_for_classes():
    tile = village(3)
    kinds = kinds_of(Surfaces(tile.image), outlined(tile).instances)
    for value, kind in ((BUILDING, BUILT), (VEGETATION, GROWTH), (LAND, OPEN)):
        assert np.bincount(kinds[tile.mask == value]).argmax() == kind


def test_a_familys_odds_are_shared_among_its_classes():
    odds = development_odds(("unknown", "tree", "rangeland", "building", "water", "car"))
    assert odds[1].tolist() == [0, 1.5, 1.5, 4, 0.5, 2.5]
    assert not odds[0].any()
    assert odds[4, 3] == 0


def test_a_plot_follows_the_scenes_lines_and_stops_at_a_road():
    y, x = np.mgrid[:SIDE, :SIDE]
    stripes = 128 + 100 * np.sin((x * np.cos(0.35) + y * np.sin(0.35)) / 3)
    assert bearing_of(np.dstack([stripes] * 3).astype(np.uint8)) == pytest.approx(20, abs=2)
    assert np.array_equal(within_borders(y < 50, abs(x - 30) < 3), (y < 50) & (x >= 33))
    region, generator = np.eye(3, dtype=bool), np.random.default_rng(0)
    assert {random_pixel(region, generator) for _ in range(30)} == {(0, 0), (1, 1), (2, 2)}


def test_a_simulator_without_tiles_refuses_parcels():
    with pytest.raises(ChangenError, match="needs tiles"):
        EventSimulator(CLASSES, ["parcel"])
