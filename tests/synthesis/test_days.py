"""Another day, either date, repainting and estates, in whole sets."""

import cv2
import numpy as np
import pytest
from builders import assert_exact_labels, read_samples, save, scene

from changen.events.kinds import estate
from changen.synthesis.painters.diffusion import DiffusionPainter


def made(synth, folder, *flags):
    synth(folder, *flags)
    return read_samples(folder)


def unchanged_difference(sample):
    return cv2.absdiff(sample["t1.png"], sample["t2.png"])[sample["change.png"] == 0].mean()


def test_another_day_changes_the_painted_pixels_and_no_label(synth, tmp_path):
    flags = "--method", "inpaint", "--no-either-date", "--repainting", 0, "--estates", 0
    flags += "--redevelopment", 0, "--n", 12
    same = made(synth, tmp_path / "same", *flags, "--another-day", 0)
    other = made(synth, tmp_path / "other", *flags)
    for plain, one in zip(same, other, strict=True):
        for field in ("t1.png", "t1_mask.png", "t2_mask.png", "change.png"):
            assert np.array_equal(plain[field], one[field])
        assert (plain["json"]["days"], one["json"]["days"]) == ("same", "painted")
    assert np.median(list(map(unchanged_difference, same))) < 3
    assert 10 < np.median(list(map(unchanged_difference, other))) < 40


def test_painted_days_are_the_same_however_the_work_is_split(synth, tmp_path):
    flags = "--recipe", "buildings", "--another-day", 0.5, "--frames", 3
    whole = made(synth, tmp_path / "whole", *flags)
    split = made(synth, tmp_path / "split", *flags, "--workers", 3, "--shard-size", 3, "--n", 5)
    assert {one["json"]["days"] for one in split} == {"same", "painted"}
    for one, other in zip(whole, split, strict=False):
        assert_exact_labels(one)
        assert all(np.array_equal(one[field], other[field]) for field in one)


def test_either_date_turns_some_samples_round_with_their_counts(synth, tmp_path):
    flags = "--method", "inpaint", "--n", 12
    forward = made(synth, tmp_path / "forward", *flags, "--no-either-date")
    either = made(synth, tmp_path / "either", *flags)
    assert {one["json"]["real_date"] for one in either} == {1, 2}
    for plain, one in zip(forward, either, strict=True):
        real = one["json"]["real_date"]
        assert_exact_labels(one)
        assert np.array_equal(one[f"t{real}.png"], plain["t1.png"])
        assert np.array_equal(one[f"t{3 - real}_mask.png"], plain["t2_mask.png"])
        assert one["json"]["created"] == plain["json"]["created" if real == 1 else "removed"]


@pytest.mark.parametrize(("events", "lost"), [("create", 1), ("remove", 0)])
def test_a_set_of_one_event_never_shows_the_opposite(synth, tmp_path, events, lost):
    flags = "--method", "inpaint", "--events", events, "--n", 10
    for one in made(synth, tmp_path / "out", *flags):
        assert not ((one["t1_mask.png"] == lost) & (one["change.png"] == 1)).any()


def test_repainting_puts_holes_on_unchanged_ground(synth, tmp_path, monkeypatch):
    holes, paint = [], DiffusionPainter.paint

    def watching(painter, canvases, noise):
        holes.extend(one.hole for one in canvases)
        return paint(painter, canvases, noise)

    monkeypatch.setattr(DiffusionPainter, "paint", watching)
    plain = made(synth, tmp_path / "plain", "--n", 8)
    repainted = made(synth, tmp_path / "repainted", "--n", 8, "--repainting", 1)
    changed = np.stack([one["change.png"] == 1 for one in plain])
    assert np.array_equal(changed, [one["change.png"] == 1 for one in repainted])
    assert np.array_equal(holes[:8], changed)
    assert (holes[8:] & ~changed).sum() > changed.sum()


def test_a_series_gets_one_estate_at_most(synth, tmp_path, monkeypatch):
    tried, build = [], estate.Estate.__call__
    monkeypatch.setattr(estate.Estate, "__call__", lambda *given: tried.append(1) or build(*given))
    flags = "--method", "inpaint", "--estates", 1, "--unchanged-share", 0, "--frames", 4
    assert len(made(synth, tmp_path / "out", *flags)) == len(tried) == 6


def test_an_estates_roofs_lie_under_its_labels(synth, tmp_path, monkeypatch):
    monkeypatch.setattr(estate, "ROOF_TINTS", np.array([[0, 0, 2]] * 4))
    image, mask = scene(0, 160, 160)
    image[:, 40:], mask[:, 40:] = (110, 100, 80), 0
    save(tmp_path / "open/images/a.png", image)
    save(tmp_path / "open/masks/a.png", mask)
    flags = "--source", tmp_path / "open", "--method", "inpaint", "--size", 128, "--estates", 1
    flags += "--another-day", 0, "--no-either-date", "--repainting", 0, "--redevelopment", 0
    roofs, built = [], []
    for one in made(synth, tmp_path / "out", *flags):
        assert_exact_labels(one)
        blue = one["t2.png"][..., 2] > 2.0 * one["t2.png"][..., 0] + 20
        if blue.sum() > 100:
            roofs.append(blue)
            built.append((one["change.png"] == 1) & (one["t2_mask.png"] == 1))
    assert len(roofs) >= 3
    assert np.logical_and(roofs, built).sum() > 0.8 * np.logical_or(roofs, built).sum()
