"""Real revisits as the other date, and model labels in place of masks."""

import cv2
import numpy as np
import pytest
from builders import assert_exact_labels, manifest, read_samples, save, source_at

from changen.common.errors import ChangenError
from changen.synthesis.observer import Observer

SIDE, SHIFT = 224, (5, -3)
PLAIN = "--method", "inpaint", "--zoom-out", 1, "--no-either-date", "--n", 8, "--estates", 0


def place(seed):
    """Ground with enough detail to register, and white roofs."""
    noise = np.random.default_rng(seed).integers(40, 150, (SIDE // 4, SIDE // 4, 1), np.uint8)
    image = np.dstack([cv2.resize(noise, (SIDE, SIDE), interpolation=cv2.INTER_LINEAR)] * 3)
    mask = np.zeros((SIDE, SIDE), np.uint8)
    for y in range(20, SIDE - 20, 36):
        for x in range(14 + seed, SIDE - 20, 36):
            image[y : y + 12, x : x + 12], mask[y : y + 12, x : x + 12] = 255, 1
    return image, mask


def earlier(image):
    """Redder, and a little off."""
    image = np.roll(image, SHIFT, (0, 1))
    return np.where(image == 255, image, image + np.array([40, 0, 0], np.uint8))


def dated(root, masks="2024_masks", make_earlier=earlier):
    for seed in range(3):
        image, mask = place(seed)
        save(root / f"2024/p{seed}.png", image)
        save(root / f"2019/p{seed}.png", make_earlier(image))
        if masks:
            save(root / f"{masks}/p{seed}.png", mask * 255)
    return root


@pytest.fixture(autouse=True)
def labelled_blocks(monkeypatch):
    """A detector that takes white for a roof. It lists the images that it has labelled."""
    blocks = []

    def roofs(image):
        return image[..., 1] > 200

    def classes(_, image):
        blocks.append(image)
        return roofs(image).astype(np.uint8)

    monkeypatch.setattr(Observer, "classes", classes)
    monkeypatch.setattr(Observer, "change", lambda _, one, other: roofs(one) ^ roofs(other))
    return blocks


@pytest.mark.parametrize(
    ("names", "own"),
    [
        (("A/p.png", "B/p.png"), "B/p.png"),
        (("before/p.png", "after/p.png"), "after/p.png"),
        (("T2/p.png", "T10/p.png"), "T10/p.png"),
        (("p/2019.png", "p/2021.png", "p/2024.png"), "p/2024.png"),
        (("p_2024-05-01.png", "p_2019-11-30.png"), "p_2024-05-01.png"),
        (("train/dam/dam_3/dam_3_2_rgb.jpg", "train/dam/dam_3/dam_3_0_rgb.jpg"), "dam_3_2_rgb.jpg"),
        (("tile_2019.png", "tile_2020.png"), None),
        (("north/p.png", "south/p.png"), None),
    ],
)
def test_paths_tell_the_dates_of_a_place(tmp_path, names, own):
    for name in names:
        save(tmp_path / name, place(0)[0][:32, :32])
    revisits = source_at(tmp_path).revisits
    assert len(revisits) == bool(own)
    for known, others in revisits.items():
        assert known.endswith(own)
        assert sorted([known, *others]) == sorted(names)


def test_masks_that_name_no_date_are_refused(tmp_path):
    with pytest.raises(ChangenError, match=r"(?s)which date it belongs to.*--label-with"):
        source_at(dated(tmp_path, masks="label"))


def test_the_other_date_is_the_real_one_in_register(synth, tmp_path):
    synth(tmp_path / "out", "--source", dated(tmp_path / "dates"), *PLAIN)
    samples = read_samples(tmp_path / "out")
    revisited = [one for one in samples if one["json"]["days"] == "revisit"]
    assert len(revisited) >= 6
    for one in revisited:
        facts, (x, y, side, _) = one["json"], one["json"]["window"]
        assert facts["revisit"] == facts["source"].replace("2024", "2019")
        image = place(int(facts["source"][-5]))[0]
        wanted = np.roll(earlier(image), np.negative(SHIFT), (0, 1))[y : y + side, x : x + side]
        known = one["change.png"] != 255
        assert np.array_equal(one["t1.png"][known], wanted[known])
        assert_exact_labels(one)
    assert manifest(tmp_path / "out")["revisited_places"] == 3


def test_real_change_is_never_taught_as_unchanged(synth, tmp_path):
    def with_few_houses(image):
        image = earlier(image)
        image[:, :100] = image[:, :100].clip(0, 150)
        return image

    source = dated(tmp_path / "dates", make_earlier=with_few_houses)
    synth(tmp_path / "out", "--source", source, *PLAIN, "--n", 24)
    samples = read_samples(tmp_path / "out")
    revisited = [one for one in samples if one["json"]["days"] == "revisit"]
    assert 0 < len(revisited) < len(samples)
    assert any((one["change.png"] == 255).mean() > 0.02 for one in revisited)
    for one in revisited:
        known = one["t1_mask.png"] != 255
        assert np.array_equal((one["t1.png"][..., 1] > 200)[known], one["t1_mask.png"][known])


def test_dates_that_do_not_register_stay_single_and_in_one_split(synth, tmp_path):
    noise = np.random.default_rng(9)
    source = dated(tmp_path / "dates", None, lambda one: noise.integers(0, 200, one.shape, "uint8"))
    said = synth(tmp_path / "out", "--source", source, *PLAIN, "--label-with", "buildings")
    assert "do not register" in said.err
    facts = [one["json"] for one in read_samples(tmp_path / "out")]
    assert {one["source"][:4] for one in facts} == {"2019", "2024"}
    assert {one["days"] for one in facts} == {"painted"}
    assert all(one["source"].replace("2019", "2024") in one["scenes"] for one in facts)


def test_a_changed_revisit_is_noticed_on_resuming(synth, tmp_path):
    flags = "--source", dated(tmp_path / "dates"), *PLAIN
    synth(tmp_path / "out", *flags, "--n", 2)
    save(tmp_path / "dates/2019/p1.png", place(7)[0])
    assert "source" in synth(tmp_path / "out", *flags, code=2).err


def test_model_labels_give_what_masks_give_and_are_cached(
    synth, changen, tmp_path, labelled_blocks
):
    synth(tmp_path / "masked", "--source", dated(tmp_path / "with"), *PLAIN)
    unlabelled = "--source", dated(tmp_path / "without", None), "--label-with", "buildings"
    changen("segment", *unlabelled)
    assert len(labelled_blocks) == 6
    synth(tmp_path / "labelled", *unlabelled, *PLAIN)
    assert len(labelled_blocks) == 6
    assert manifest(tmp_path / "labelled")["shards"] == manifest(tmp_path / "masked")["shards"]
    assert manifest(tmp_path / "labelled")["settings"]["label_with"].startswith("detector ")
    save(tmp_path / "without/2024/p0.png", place(5)[0])
    changen("segment", *unlabelled)
    assert len(labelled_blocks) == 7


def test_a_scene_of_many_blocks_is_labelled_as_one(synth, tmp_path, monkeypatch):
    monkeypatch.setattr("changen.synthesis.model_labels.BLOCK", 50)
    save(tmp_path / "one/p.png", place(0)[0])
    synth(tmp_path / "out", "--source", tmp_path / "one", "--label-with", "buildings", *PLAIN)
    for one in read_samples(tmp_path / "out"):
        assert np.array_equal(one["t1_mask.png"], one["t1.png"][..., 1] > 200)


@pytest.mark.parametrize("flags", [("--recipe", "buildings"), ("--redevelopment", 0.5)])
def test_what_needs_masks_points_to_model_labels(synth, tmp_path, flags):
    save(tmp_path / "one/p.png", place(0)[0])
    own = "--source", tmp_path / "one", "--method", "inpaint", "--segmenter", "regions"
    said = synth(tmp_path / "out", *own, *flags, code=2).err
    assert "--label-with buildings" in said
    assert "Your own region" in said


def test_a_detector_without_classes_cannot_label(synth, tmp_path):
    assert "no classes" in synth(tmp_path / "out", "--label-with", "any", code=2).err
