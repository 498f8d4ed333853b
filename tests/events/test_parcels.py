from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation, label

from changen import ChangenError, EventSimulator
from changen.common.regions import contours_of
from changen.common.tiles import CONTOUR_CLASSES, IGNORE, Tile, Window
from changen.events.donors import Donor, Surfaces
from changen.events.event import Setup, Site
from changen.events.kinds.parcels import Parcel, UnlabelledParcel, development_odds
from changen.events.land.fields import fit_plot
from changen.events.land.grounds import Grounds
from changen.events.land.layout import (
    BUILT,
    GREY,
    GROWTH,
    OPEN,
    cover_of,
    labelled_layout,
    rough_kinds,
)
from changen.events.plots import bearing_of, random_pixel
from changen.events.step import take_step
from changen.synthesis.recipes import RECIPES

CLASSES = ("unlabelled", "building", "land", "road", "vegetation", "water")
COVERS = [cover_of(name) for name in CLASSES]
BUILDING, LAND, ROAD, VEGETATION, WATER = range(1, 6)
COLOURS = np.array(
    [[9, 9, 9], [230, 90, 90], [170, 150, 120], [110] * 3, [60, 120, 50], [20, 50, 90]]
)
SIDE, AROUND = 128, np.ones((3, 3), bool)


def as_tile(mask, metres=1.0):
    image = COLOURS[np.where(mask == IGNORE, 0, mask)].astype(np.uint8)
    return Tile("", Window(0, 0, *mask.shape), image, mask, mask == IGNORE, metres=metres)


def plain(value, side=SIDE, metres=1.0):
    return as_tile(np.full((side, side), value, np.uint8), metres)


def village(seed):
    generator = np.random.default_rng(seed)
    mask = np.kron(generator.choice([LAND, VEGETATION], (2, 2)), np.ones((64, 64))).astype(np.uint8)
    mask[:, 44:50], mask[112:], mask[:4] = ROAD, WATER, IGNORE
    for y, x in np.ndindex(4, 3):
        if generator.random() < 0.6:
            mask[10 + 24 * y :, 4 + 24 * x :][:10, :12] = BUILDING
    return as_tile(mask)


def outlined(tile):
    instances = label(tile.mask == BUILDING)[0].astype(np.uint16)
    contours = np.where(tile.no_data, np.uint8(IGNORE), contours_of(instances))
    return replace(tile, mask=contours, instances=instances)


def only(*transitions):
    odds = np.zeros((6, 6))
    odds[*zip(*transitions, strict=True)] = 1
    return odds


def step(own, seed, odds=None, donors=(), wanted=None, **changes):
    kind, classes = (
        (Parcel, CLASSES) if own.instances is None else (UnlabelledParcel, CONTOUR_CLASSES)
    )
    chosen = RECIPES["land-cover"] | changes
    event = kind(Setup(classes, ("parcel",), chosen, np.empty(0), list, odds))
    site = Site.at(classes, own.mask, own.mask, own.image, own.instances)
    donors, surfaces = list(map(Donor.of, donors or [own])), Surfaces(own.image, own.metres)
    site = replace(site, donors=donors, surfaces=surfaces, wanted=wanted)
    return take_step(site, [event], [], np.random.default_rng(seed))


def parts(region):
    ids, count = label(region, AROUND)
    return [ids == number for number in range(1, count + 1)]


@settings(max_examples=30)
@given(st.integers(0, 10_000))
def test_a_few_parcels_change_and_no_house_road_or_shore_is_cut(seed):
    own = village(seed)
    outcome = step(own, seed, donors=[village(seed + 1)])
    before, after, [guide], changed = own.mask, outcome.mask, outcome.guides, outcome.change == 1
    assert np.array_equal(outcome.change, np.where(before == IGNORE, IGNORE, before != after))
    assert outcome.counts["parcels"] <= 4
    assert not changed[before == ROAD].any()
    assert not np.isin(before[after == BUILDING], (ROAD, WATER)).any()
    assert not guide.cover[before == IGNORE].any()
    assert (guide.cover[changed] == 1).all()
    for house in (*parts(before == BUILDING), *parts(after == BUILDING)):
        assert changed[house].all() or not changed[house].any()


def test_ground_is_cleared_built_on_paved_flooded_and_overgrown():
    seen = set()
    for seed in range(60):
        own = village(seed)
        after = step(own, seed).mask
        seen |= set(zip(own.mask[own.mask != after], after[own.mask != after], strict=True))
    assert seen >= {(VEGETATION, one) for one in (LAND, BUILDING, ROAD, WATER)}
    assert seen >= {(LAND, VEGETATION), (WATER, LAND)}


def test_new_houses_stand_by_a_street_that_joins_the_old_road():
    mask = plain(VEGETATION).mask
    mask[:, :6], estates = ROAD, 0
    for seed in range(12):
        after = step(as_tile(mask), seed, wanted=only((VEGETATION, BUILDING)) > 0).mask
        [joined] = [one for one in parts(np.isin(after, (ROAD, BUILDING))) if one[0, 0]]
        assert joined[after == BUILDING].all()
        estates += (after[:, 20:] == ROAD).any() and len(parts(after == BUILDING)) >= 3
    assert estates >= 4


def test_a_donors_houses_come_whole_and_keep_their_size_in_metres():
    town = village(1)
    areas = []
    for seed in range(10):
        own = plain(VEGETATION, metres=0.7)
        outcome = step(own, seed, only((VEGETATION, BUILDING)), [town], suited_donors=False)
        for house in parts(outcome.mask == BUILDING):
            red, green, _ = outcome.guides[0].image[house].mean(0)
            if red > 1.9 * green and not (house[[0, -1]].any() or house[:, [0, -1]].any()):
                areas.append(house.sum() * 0.7**2)
    assert len(areas) > 10
    assert np.allclose(areas, 10 * 12, rtol=0.1)


def test_a_donor_takes_the_light_of_the_kinds_that_both_show():
    donor, own = village(0), village(0)
    own = replace(own, image=own.image // 2, mask=np.where(own.mask == VEGETATION, LAND, own.mask))
    own.image[donor.mask == VEGETATION] = COLOURS[LAND] // 2
    lent, scene = (
        labelled_layout(Surfaces(one.image, 1), one.mask, COVERS) for one in (donor, own)
    )
    grounds = Grounds(scene, [lent], COVERS, np.random.default_rng(0))
    colour = grounds.of(VEGETATION, Window(0, 0, 40, 40)).mean((0, 1))
    assert colour / COLOURS[VEGETATION] == pytest.approx([0.62] * 3, abs=0.06)


def test_a_plot_moves_to_the_edges_of_its_field():
    mask = plain(LAND).mask
    mask[40:84, 30:90] = VEGETATION
    own = labelled_layout(Surfaces(as_tile(mask).image, 1), mask, COVERS)
    for seed in range(4):
        box, shape = fit_plot(own, mask > 0, (60, 62), (56, 50), np.random.default_rng(seed))
        field = mask[box.slices] == VEGETATION
        assert (shape & field).sum() > 0.9 * (shape | field).sum()


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_the_changed_share_is_about_that_which_is_asked_for(share):
    changes = [step(village(seed), seed, changed_share=share).change for seed in range(24)]
    assert np.mean(np.equal(changes, 1)) == pytest.approx(share, rel=0.3)


def test_a_parcel_is_sized_in_metres_unless_its_pixels_are_given():
    def side(metres, **flags):
        own, odds = plain(VEGETATION, 256, metres), only((VEGETATION, LAND))
        steps = (step(own, seed, odds, **flags) for seed in range(12))
        return np.median([one.change.sum() / one.counts["parcels"] for one in steps]) ** 0.5

    for metres in (1.0, 2.0):
        assert side(metres) * metres == pytest.approx(60, rel=0.3)
    assert side(0.5, smallest_parcel=14, largest_parcel=14) == pytest.approx(14, rel=0.3)


def test_only_the_users_transitions_happen():
    seen, allowed = set(), {(VEGETATION, BUILDING), (LAND, WATER)}
    for seed in range(15):
        own = village(seed)
        after = step(own, seed, only(*allowed)).mask
        seen |= set(zip(own.mask[own.mask != after], after[own.mask != after], strict=True))
    assert seen == allowed


def test_without_a_donors_guidance_a_parcel_is_painted_from_its_mask():
    odds = only((LAND, WATER))
    guided, free = (step(plain(LAND), 0, odds, donor_guidance=share) for share in (1, 0))
    assert not guided.unguided.any()
    assert free.unguided.any()
    assert np.array_equal(free.unguided, free.change == 1)


def test_without_labels_an_outlined_object_goes_whole_or_stays():
    come = gone = 0
    for seed in range(25):
        own = outlined(village(seed))
        razing = np.eye(5, dtype=bool)[BUILT, :, None] & (np.arange(5) == OPEN)
        outcome = step(own, seed, wanted=None if seed % 5 else razing)
        changed = outcome.change == 1
        assert sum(outcome.named.values()) == changed.sum()
        assert (changed[own.no_data] == 0).all()
        far = ~binary_dilation(changed, AROUND, 2)
        assert np.array_equal(outcome.mask[far], own.mask[far])
        for house in parts(own.instances > 0):
            assert changed[house].all() or not changed[house].any()
            gone += changed[house].all()
        come += (outcome.kinds[changed] == BUILT).any()
    assert come >= 5
    assert gone >= 1


def test_rough_kinds_stand_in_for_classes():
    tile = village(3)
    kinds = rough_kinds(Surfaces(tile.image), outlined(tile).instances, 1.0)
    for value, kind in ((BUILDING, BUILT), (VEGETATION, GROWTH), (LAND, OPEN), (ROAD, GREY)):
        assert np.bincount(kinds[tile.mask == value]).argmax() == kind


def test_a_covers_odds_are_shared_among_its_classes():
    one, two = (
        development_odds(("unknown", "land", "road", *more))
        for more in (["tree"], ["tree", "vineyard"])
    )
    assert two[1, 3] == two[1, 4] == one[1, 3] / 2 > 0
    assert not two[[0, 2]].any()


def test_the_scenes_lines_are_found():
    y, x = np.mgrid[:SIDE, :SIDE]
    stripes = 128 + 100 * np.sin((x * np.cos(0.35) + y * np.sin(0.35)) / 3)
    assert bearing_of(np.dstack([stripes] * 3).astype(np.uint8)) == pytest.approx(20, abs=2)
    region, generator = np.eye(3, dtype=bool), np.random.default_rng(0)
    assert {random_pixel(region, generator) for _ in range(30)} == {(0, 0), (1, 1), (2, 2)}


def test_a_simulator_without_tiles_refuses_parcels():
    with pytest.raises(ChangenError, match="needs tiles"):
        EventSimulator(CLASSES, ["parcel"])
