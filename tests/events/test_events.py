import cv2
import numpy as np
import pytest
from builders import land_cover, scene
from hypothesis import given
from hypothesis import strategies as st

from changen import ChangenError, EventSimulator
from changen.common.regions import contours_of
from changen.common.tiles import CONTOUR_CLASSES
from changen.events.event import Setup, Site
from changen.events.kinds.removal import EraseContours, erase_objects
from changen.events.step import take_step
from changen.imagery.drawn_masks import draw_mask
from changen.imagery.labels.legend import DUBAI, OPENEARTHMAP

seeds = st.integers(0, 2**32)
rng = np.random.default_rng


def count_objects(mask):
    return cv2.connectedComponents((mask == 1).astype(np.uint8))[0] - 1


@given(seeds, st.sets(st.sampled_from(["create", "remove", "edit"]), min_size=1))
def test_labels_are_exact_and_reproducible(seed, events):
    mask = land_cover(seed)
    mask[:20, :30] = 255
    original, simulate = mask.copy(), EventSimulator(DUBAI.names, sorted(events))
    outcome, again = simulate(mask, rng(seed)), simulate(mask, rng(seed))
    assert np.array_equal(mask, original)
    assert np.array_equal(outcome.mask, again.mask)
    assert np.array_equal(outcome.mask == 255, mask == 255)
    assert np.array_equal(outcome.change, np.where(mask == 255, 255, outcome.mask != mask))
    assert (outcome.change == 1).any() == bool(
        outcome.counts["created"] + outcome.counts["removed"] + outcome.counts["edited"]
    )


@given(seeds)
def test_whole_objects_come_and_go_without_touching_others(seed):
    mask = draw_mask(128, rng(seed))
    outcome = EventSimulator(examples=[scene()[1]])(mask, rng(seed))
    created, removed = outcome.mask > mask, outcome.mask < mask
    assert count_objects(mask) - count_objects(mask & ~removed) == outcome.counts["removed"]
    assert count_objects(removed) == outcome.counts["removed"]
    assert not (cv2.dilate(mask, np.ones((3, 3))) & created).any()
    assert outcome.counts["created"] + outcome.counts["removed"] > 0


@given(seeds)
def test_a_bare_tile_gains_copies_that_keep_their_class(seed):
    example = np.zeros((64, 64), np.uint8)
    example[5:15, 5:25], example[40:48, 40:48] = 2, 3
    simulate = EventSimulator(
        ["background", "tank", "ship", "pool"], ["create"], examples=[example]
    )
    after = simulate(np.zeros((128, 128), np.uint8), rng(seed)).mask
    assert after.any()
    assert not (after == 1).any()
    for value, area in [(2, 200), (3, 64)]:
        _, _, stats, _ = cv2.connectedComponentsWithStats((after == value).astype(np.uint8))
        for x, y, width, height, pixels in stats[1:]:
            assert pixels == area or 0 in (x, y) or 128 in (x + width, y + height)


def test_a_removed_building_becomes_the_ground_around_it():
    mask = np.full((40, 40), DUBAI.names.index("vegetation"), np.uint8)
    mask[10:20, 10:20] = DUBAI.names.index("building")
    outcome = EventSimulator(DUBAI.names, ["remove"])(mask, rng(0))
    assert (outcome.mask == DUBAI.names.index("vegetation")).all()


@given(seeds)
def test_regions_of_64_pixels_keep_their_class(seed):
    mask = np.full((40, 40), 2, np.uint8)
    mask[4:12, 4:12] = 5
    outcome = EventSimulator(DUBAI.names, ["edit"])(mask, rng(seed))
    assert (outcome.mask[4:12, 4:12] == 5).all()
    assert outcome.counts["edited"] == 1


def test_openearthmap_follows_the_papers_38_rules_at_its_rate():
    simulate, pairs, shares = EventSimulator(OPENEARTHMAP.names), set(), []
    for seed in range(150):
        mask = land_cover(seed, classes=9)
        after = simulate(mask, rng(seed + 1000)).mask
        pairs |= set(zip(mask[mask != after].tolist(), after[mask != after].tolist(), strict=True))
        shares.append((mask != after).mean())
    assert np.count_nonzero(simulate.transitions) == 38
    assert len(pairs) == 37  # agriculture to agriculture is no change
    assert {OPENEARTHMAP.names[to] for _, to in pairs}.isdisjoint({"road", "building", "unknown"})
    assert np.mean(shares) == pytest.approx(0.3, abs=0.03)


def test_edits_follow_the_given_odds():
    simulate = EventSimulator("abc", ["edit"], [[0, 1, 3], [0, 0, 0], [0, 0, 0]])
    turned = [simulate(np.zeros((9, 9), np.uint8), rng(seed)).mask[0, 0] for seed in range(400)]
    assert np.bincount(turned) / 400 == pytest.approx([0, 0.25, 0.75], abs=0.06)


@given(seeds)
def test_no_contour_is_left_in_or_around_a_change(seed):
    instances = np.kron(np.arange(1, 37).reshape(6, 6), np.ones((12, 12))).astype(np.uint16)
    contours = contours_of(instances)
    contours[:5] = 255
    erase = EraseContours(Setup((), (), {"salience": 0}, np.empty(0), list))
    site = Site.at(CONTOUR_CLASSES, contours, contours, None, instances)
    outcome = take_step(site, [erase], [], rng(seed))
    gone = outcome.change == 1
    near = cv2.dilate(gone.astype(np.uint8), np.ones((3, 3))) > 0
    assert len(np.unique(instances[gone])) == outcome.counts["removed"] > 0
    assert not (outcome.mask[near] == 1).any()
    assert np.array_equal(outcome.mask[~near], contours[~near])
    assert np.array_equal(outcome.change == 255, contours == 255)
    assert np.array_equal(outcome.instances == 0, gone)


def test_unknown_events_and_classes_are_named():
    with pytest.raises(ChangenError, match="Did you mean 'create'"):
        EventSimulator(events=["creat"])
    with pytest.raises(ChangenError, match="holds 9"):
        EventSimulator()(np.full((4, 4), 9), rng(0))


def test_edits_in_a_series_keep_to_the_first_dates_borders():
    first = np.repeat(np.uint8([[0, 1]]), 16, axis=1).repeat(16, axis=0)
    simulate = EventSimulator(("land", "water", "vegetation"), ["edit"])
    merged = np.zeros_like(first)
    shares = {
        simulate(merged, np.random.default_rng(seed), first).change.mean() for seed in range(40)
    }
    assert shares == {0.5, 1}
    assert simulate(merged, np.random.default_rng(0)).change.all()


def grid_of_objects():
    mask = np.zeros((128, 128), np.uint8)
    for y, x in np.ndindex(4, 4):
        mask[8 + 30 * y :, 8 + 30 * x :][:8, :8] = 1
    return mask


@pytest.mark.parametrize(("limit", "share"), [(0.2, 0.15), (1, 0.55)])
def test_the_removal_limit_sets_the_share_that_goes(limit, share):
    simulate = EventSimulator(events=["remove"], removal_limit=limit)
    removed = [simulate(grid_of_objects(), rng(seed)).counts["removed"] for seed in range(150)]
    assert np.mean(removed) / 16 == pytest.approx(share, abs=0.06)


def test_without_weight_creation_runs_only_where_nothing_else_can():
    mask = grid_of_objects()
    simulate = EventSimulator(creation_weight=0, examples=[mask])
    assert not any(simulate(mask, rng(seed)).counts["created"] for seed in range(20))
    assert all(simulate(0 * mask, rng(seed)).counts["created"] for seed in range(20))


def test_salience_removes_the_roof_and_not_the_lawn():
    image, instances = np.full((96, 96, 3), 80, np.uint8), np.zeros((96, 96), np.uint16)
    instances[10:30, 10:30], instances[50:80, 50:80] = 1, 2
    image[instances == 1] = 200

    def roofs_removed(salience):
        events = (
            erase_objects(contours_of(instances), instances, rng(seed), image, salience)
            for seed in range(40)
        )
        return sum(int(effect.changed[20, 20]) for effect in events)

    assert roofs_removed(0) < 30
    assert roofs_removed(4) == 40
