"""The figures, from a judge whose answers are known."""

import numpy as np
import pytest
import torch

from changen.common.tiles import BUILDING_CLASSES
from changen.events.step import change_between
from changen.inspection.figures import Share, distances_of, figures_of, weigh
from changen.inspection.findings import Findings
from changen.inspection.judge import area_under_curve, cell_shares
from changen.shards.sample import Sample


def row(*places):
    """A mask with a house of 16 px at each of these places."""
    mask = np.zeros((96, 96), np.uint8)
    for place in places:
        mask[8:24, 4 + 24 * place :][:, :16] = 1
    return mask


def judged(before, after, seen_before, seen_after, times=1):
    """The images show what the judge sees."""
    images = [np.repeat(seen[..., None] * 100, 3, 2) for seen in (seen_before, seen_after)]
    sample = Sample(images, [before, after], [change_between(before, after)], {})
    findings = Findings(BUILDING_CLASSES, has_contours=False)
    for _ in range(times):
        verdict = findings.add(
            sample, [cell_shares(one, 2, 24) for one in (seen_before, seen_after)]
        )
    return verdict, figures_of(findings, None, None)


def test_a_true_pair_has_no_fault():
    verdict, figures = judged(row(0, 1), row(1, 2), row(0, 1), row(1, 2), times=20)
    building = figures.classes["building"]
    assert (figures.fit, figures.later_fit) == pytest.approx((1, 1))
    assert (building.created_shown, building.kept_surviving) == (Share(20, 20),) * 2
    assert (building.ghosts, figures.faint) == (Share(0, 20), Share(0, 40))
    assert figures.sides["created"] == [16, 16, 16]
    assert figures.visibility == 200  # 100 levels, over the half level that stands for none
    assert (verdict.reasons, weigh(figures)[0]) == ((), {})
    assert (figures.unchanged_difference, list(weigh(figures)[1])) == (0, ["near_copies"])


def test_a_later_date_that_was_not_painted_has_ghosts_and_lacks_its_new_objects():
    verdict, figures = judged(row(0, 1), row(1, 2), row(0, 1), row(0, 1), times=20)
    assert verdict.reasons == ("ghost", "created but absent", "change too faint")
    assert np.array_equal(verdict.faults["ghost"], row(0) == 1)
    assert {"absent", "ghosts", "faint"} <= weigh(figures)[0].keys()


def test_an_object_that_the_judge_never_found_is_no_ghost_and_no_loss():
    building = judged(row(0, 1, 2), row(1, 2), row(2), row())[1].classes["building"]
    assert (building.real_found, building.ghosts) == (Share(1, 3), Share(0, 0))
    assert building.kept_surviving == Share(0, 1)


def test_the_area_under_the_curve_counts_ties_as_half():
    area = area_under_curve(torch.tensor([0.0, 1]), torch.tensor([1.0, 2, 3]))
    assert area == pytest.approx(5.5 / 6)


def test_later_dates_that_equal_their_first_are_as_near_as_real_tiles():
    real = np.random.default_rng(0).normal(size=(40, 5))
    same, shifted = distances_of(real, real), distances_of(real + 3, real)
    assert same.frechet == same.frechet_of_real > 0
    assert shifted.frechet - shifted.frechet_of_real == pytest.approx(45, rel=0.25)
