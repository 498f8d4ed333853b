from dataclasses import replace

import cv2
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from changen import EventSimulator
from changen.common.regions import distance_to
from changen.common.tiles import BUILDING_CLASSES, IGNORE, Tile, Window
from changen.events.event import Guide, Setup, Site
from changen.events.kinds.redevelopment import Redevelop
from changen.events.step import take_step
from changen.imagery.drawn_masks import draw_mask

SIDE, ROOF = 96, 250


def tile(seed, ground):
    mask = draw_mask(SIDE, np.random.default_rng(seed))
    image = np.where(mask[..., None] == 1, ROOF, np.full(3, ground)).astype(np.uint8)
    mask[:, :6] = IGNORE
    return Tile("", Window(0, 0, SIDE, SIDE), image, mask, mask == IGNORE)


def redeveloped(seed, adopts=True):
    own, donor, generator = (
        tile(seed, (60, 0, 0)),
        tile(seed + 1, (0, 60, 0)),
        np.random.default_rng(seed),
    )
    donor.image[donor.mask == 1] = (0, 0, ROOF)
    plain = EventSimulator(events=["remove"])(own.mask, generator)
    events = ("create",) if adopts else ()
    event = Redevelop(Setup(BUILDING_CLASSES, events, {"redevelopment": 1}, np.empty(0), list))
    site = Site.at(BUILDING_CLASSES, own.mask, own.mask, own.image)
    site = replace(site, so_far=plain.mask, changed=plain.change == 1)
    outcome = take_step(site, [], [event], generator, {event.name: [donor]})
    [(ground, cover, unguided)] = outcome.guides
    laid = Guide(cv2.blendLinear(ground, own.image, cover, 1 - cover), cover, unguided)
    return own, donor, plain, outcome, laid


@given(st.integers(0, 10_000))
def test_labels_stay_exact_and_the_guide_agrees_with_them(seed):
    own, donor, plain, outcome, guide = redeveloped(seed)
    known = own.mask != IGNORE
    assert np.array_equal(outcome.change[known], (own.mask != outcome.mask)[known])
    assert (outcome.mask[~known] == IGNORE).all()
    assert (outcome.change[~known] == IGNORE).all()
    standing, adopted = (own.mask == 1) & (outcome.mask == 1), (own.mask == 0) & (outcome.mask == 1)
    assert np.array_equal(standing, plain.mask == 1)
    assert (guide.image[standing] == ROOF).all()
    assert not guide.unguided[standing].any()
    assert (donor.mask[adopted] == 1).all()
    assert bool(outcome.counts["created"]) == adopted.any()
    assert not guide.image[adopted][:, 0].any()
    # No roof of either tile guides a pixel that the mask calls ground.
    followed = (outcome.mask == 0) & ~guide.unguided & (distance_to(outcome.mask == 1) > 1)
    assert not guide.image[followed & (own.mask == 1)][:, 0].any()
    assert not (followed & (donor.mask == 1) & (guide.image[..., 0] < 40)).any()


def test_it_renews_ground_and_adopts_objects_only_if_it_may():
    made = [redeveloped(seed) for seed in range(12)]
    assert sum(outcome.counts["created"] for *_, outcome, _ in made) > 0
    assert np.mean([(guide.image[..., 0] == 0).mean() for *_, guide in made]) > 0.2
    for seed in range(12):
        *_, plain, outcome, _ = redeveloped(seed, adopts=False)
        assert np.array_equal(outcome.mask, plain.mask)
