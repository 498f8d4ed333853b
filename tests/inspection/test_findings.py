"""The figures, from a judge whose answers are known."""

from pathlib import Path

import numpy as np
import pytest
import torch

from changen.common.tiles import BUILDING_CLASSES
from changen.events.step import change_between
from changen.inspection.figures import Share, distances_of, figures_of, weigh
from changen.inspection.findings import Findings
from changen.inspection.judge import area_under_curve, cell_shares
from changen.inspection.wording import next_step
from changen.shards.sample import Sample


def row(*places):
    """A mask with a house of 16 px at each of these places."""
    mask = np.zeros((96, 96), np.uint8)
    for place in places:
        mask[8:24, 4 + 24 * place :][:, :16] = 1
    return mask


def judged(before, after, seen_before, seen_after, times=1, usual=0.8, sureness=1, images=None):
    """By default the images show what the judge sees."""
    images = images or [np.dstack([seen * 100] * 3) for seen in (seen_before, seen_after)]
    sample = Sample(images, [before, after], [change_between(before, after)], {})
    findings = Findings(BUILDING_CLASSES, False, {1: usual})
    later = sureness * cell_shares(seen_after, 2, 24)[1]
    for _ in range(times):
        verdict = findings.add(
            sample, [cell_shares(seen_before, 2, 24), np.stack([1 - later, later])]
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


@pytest.mark.parametrize(
    ("usual", "sureness", "contrast", "is_marked"),
    [(0.8, 0.2, 0, True), (0.8, 0.45, 0, False), (0.3, 0.05, 0, False), (0.8, 0.2, 120, False)],
)
def test_a_mark_allows_for_what_the_judge_misses(usual, sureness, contrast, is_marked):
    first, second = np.random.default_rng(0).integers(0, 120, (2, 96, 96, 3), np.uint8)
    images = [first, second + contrast * row(1)[..., None]]
    verdict, figures = judged(row(), row(1), row(), row(1), 1, usual, sureness, images)
    assert figures.classes["building"].created_shown == Share(0, 1)
    assert verdict.reasons == ("created but absent",) * is_marked


def test_a_roof_that_keeps_its_pattern_is_a_ghost_though_the_judge_is_blind():
    first, second = np.random.default_rng(0).integers(0, 120, (2, 96, 96, 3), np.uint8)
    second[8:24, 4:20] = np.roll(first, 1, 0)[8:24, 4:20]
    sample = Sample([first, second + 60], [row(0, 1), row()], [row(0, 1)], {})
    blind = [cell_shares(row(), 2, 24)] * 2
    verdict = Findings(BUILDING_CLASSES, False, {}).add(sample, blind)
    assert np.array_equal(verdict.faults["ghost"], row(0) == 1)


def test_the_next_step_names_the_marks_and_the_command():
    said = next_step({3: ["ghost"]}, 8, 20, True, Path("my pairs"), Path("m.json"))
    assert "--data 'my pairs' --leave-out m.json" in said
    assert "1 sample (ghost 1)" in said
    assert "--n 20" in said
    assert "--leave-out" not in next_step({3: ["ghost"]}, 8, 8, False, Path(), Path())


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
