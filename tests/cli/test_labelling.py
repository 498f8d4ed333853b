"""How the pipeline that model-labels land cover weighs what it is told."""

import numpy as np
import pytest
import torch
from labelling.crops import LABEL_STRIDE, cut
from labelling.fusing import fused
from labelling.learning import loss_of
from labelling.opinions import Opinions
from labelling.scenes import ANY, BUILDINGS, CLASSES, NAIP, TILES, Scene, bits
from scipy import ndimage

SIDE = 96


def belief(*names):
    """Probabilities that are shared among these classes."""
    shares = torch.tensor([1.0 if name in names else 0.002 for name in CLASSES])
    return (shares / shares.sum())[:, None, None].repeat(1, SIDE, SIDE)


def labels(part, head, named, roofs=0, allowed=ANY):
    grey, roofs = np.full((SIDE, SIDE, 3), 90, np.uint8), np.zeros((SIDE, SIDE)) + roofs
    scene = Scene(part, "a", grey, np.full((SIDE, SIDE), allowed, np.uint8))
    opinions = Opinions(head.log(), torch.tensor(12 * roofs - 6).float()[None])
    return fused(scene, opinions, named)


@pytest.mark.parametrize(
    ("head", "named", "name"),
    [
        (["water"], ["tree"], "tree"),
        (["water"], ["water"], "water"),
        (["rangeland"], ["agriculture"], "agriculture"),
        (CLASSES[:-1], ["developed", "road", "rangeland"], None),
    ],
)
def test_in_open_country_siglip_leads_and_doubt_is_left_out(head, named, name):
    mask = labels(BUILDINGS, belief(*head), belief(*named), allowed=ANY - bits("building"))
    assert np.unique(mask).tolist() == [CLASSES.index(name) + 1 if name else 255]


def test_houses_that_touch_are_parted():
    roofs = np.zeros((SIDE, SIDE), bool)
    roofs[20:50, 10:40] = roofs[20:50, 43:73] = roofs[32:38, 40:43] = True
    head = torch.where(torch.from_numpy(roofs), belief("building"), belief("developed"))
    houses = labels(NAIP, head, belief("building"), roofs) == len(CLASSES)
    assert ndimage.label(houses)[1] == 2
    assert (houses != roofs).sum() < 0.08 * roofs.sum()


def test_a_pixel_may_be_any_class_that_it_allows():
    logits, allowed = belief("tree", "road").log()[None], torch.zeros(1, SIDE, SIDE).byte()
    allowed[:, :10] = bits("tree", "road", "water")
    assert loss_of(logits, allowed) == pytest.approx(0, abs=0.01)
    allowed[:, :10] = bits("tree")
    assert loss_of(logits, allowed) == pytest.approx(np.log(2), abs=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_a_crop_and_its_labels_lie_alike(seed):
    mask = np.random.default_rng(0).integers(2, size=(8, 8), dtype=np.uint8)
    mask = mask.repeat(80, 0).repeat(80, 1)
    image = cut(np.dstack([255 * mask] * 3), TILES, seed)[2::LABEL_STRIDE, 2::LABEL_STRIDE, 0]
    assert ((image > 127) == cut(mask, TILES, seed)).mean() > 0.93
