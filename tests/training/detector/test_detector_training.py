import json
import shutil

import numpy as np
import pytest
import torch
from builders import change_pair, land_cover_folder, pair_folder, read_samples, save, snapshot
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file

from changen.shards.reading.lookup import SHARDS_MIXED, ShuffledSamples
from changen.training.detector.augment import shade, warp
from changen.training.detector.crops import PairCrops
from changen.training.detector.pair_sources import ShardPairs, open_training_pairs
from changen.training.detector.settings import DetectorSettings
from changen.training.loop import Loop


def config(folder):
    return json.loads((folder / "detector.json").read_text())


@pytest.fixture
def pasted(changen, source, tmp_path):
    flags = ("--method", "copy-paste", "--n", 41, "--size", 64, "--shard-size", 4)
    changen("synth", "--source", source, "--out", tmp_path / "shards", *flags)
    return tmp_path / "shards"


def test_a_detector_trained_on_shards_finds_change_in_other_pairs(
    changen, train_detector, pasted, tmp_path
):
    (tmp_path / "plain.yaml").write_text("colour_jitter: 0.2\nmisregistration: 0")
    flags = ("--steps", 120, "--batch-size", 4, "--learning-rate", 0.01, "--width", 16)
    result = train_detector(
        pasted, tmp_path / "detector", *flags, "--config", tmp_path / "plain.yaml"
    )
    assert "41 pairs (binary)" in result.err
    real = pair_folder(tmp_path / "real", first_seed=50)
    command = ("eval", "--detector", tmp_path / "detector", "--data", real, "--json")
    first, again = changen(*command).out, changen(*command).out
    assert first == again
    assert json.loads(first)["f1"] > 0.6


def test_a_stopped_run_resumes_exactly(train_detector, pasted, tmp_path, monkeypatch):
    (tmp_path / "often.yaml").write_text("checkpoint_every: 2")
    flags = ("--steps", 5, "--config", tmp_path / "often.yaml")
    train_detector(pasted, tmp_path / "whole", *flags)
    with monkeypatch.context() as patch:
        step = Loop.take_step

        def stopping(loop, batches):
            if loop.state.step == 3:
                raise OSError("power cut")
            return step(loop, batches)

        patch.setattr(Loop, "take_step", stopping)
        train_detector(pasted, tmp_path / "parts", *flags, code=2)
    assert "after step 2" in train_detector(pasted, tmp_path / "parts", *flags).err
    whole, parts = (
        load_file(tmp_path / name / "detector.safetensors") for name in ("whole", "parts")
    )
    assert all(torch.equal(whole[key], parts[key]) for key in whole)


def test_other_settings_or_data_in_the_same_folder_are_refused(train_detector, pasted, tmp_path):
    train_detector(pasted, tmp_path / "out")
    before = snapshot(tmp_path / "out")
    assert "seed" in train_detector(pasted, tmp_path / "out", "--seed", 1, code=2).err
    assert "data" in train_detector(pair_folder(tmp_path / "real"), tmp_path / "out", code=2).err
    assert snapshot(tmp_path / "out") == before


def test_the_kind_of_shards_sets_the_heads(changen, train_detector, source, tmp_path):
    cover = ("--source", land_cover_folder(tmp_path / "cover"), "--method", "pseudo-pair")
    contours = ("--source", source / "images", "--steps", 1)
    for kind, flags, classes in [("semantic", cover, 6), ("contour", contours, 0)]:
        changen("synth", *flags, "--n", 2, "--size", 64, "--frames", 3, "--out", tmp_path / kind)
        assert f"({kind})" in train_detector(tmp_path / kind, tmp_path / f"{kind}-out").err
        assert len(config(tmp_path / f"{kind}-out")["classes"]) == classes


def test_fine_tuning_on_real_pairs_starts_from_the_given_detector(train_detector, pasted, tmp_path):
    train_detector(pasted, tmp_path / "first")
    pair_folder(tmp_path / "real/train")
    shutil.copytree(pair_folder(tmp_path / "real/val", ["one"]), tmp_path / "real/test")
    flags = ("--init", tmp_path / "first", "--learning-rate", 1e-6, "--width", 24, "--seed", 1)
    result = train_detector(tmp_path / "real", tmp_path / "tuned", *flags)
    assert "in val or test too: 1" in result.err
    assert (config(tmp_path / "tuned")["width"], config(tmp_path / "tuned")["classes"]) == (8, [])
    first, tuned = (
        load_file(tmp_path / name / "detector.safetensors") for name in ("first", "tuned")
    )
    assert 0 < (first["mixer.0.weight"] - tuned["mixer.0.weight"]).abs().max() < 1e-5


def second_folder(root):
    before, after, change = change_pair(0)
    for folder, pixels in {
        "im1": before,
        "im2": after,
        "label1": change * 2,
        "label2": change * 6,
    }.items():
        save(root / folder / "0.png", pixels)
    return root


def test_second_trains_six_classes(train_detector, tmp_path):
    train_detector(second_folder(tmp_path / "second"), tmp_path / "out")
    assert config(tmp_path / "out")["classes"][::5] == ["water", "playground"]


def test_labels_without_change_draw_a_warning(train_detector, tmp_path):
    save(pair_folder(tmp_path / "real", ["one"]) / "label/one.png", np.zeros((96, 112), np.uint8))
    assert "Check the labels" in train_detector(tmp_path / "real", tmp_path / "out").err


def test_faults_are_named(changen, train_detector, pasted, tmp_path):
    train_detector(pasted, tmp_path / "out")
    (tmp_path / "out/detector.safetensors").write_bytes(b"cut")
    real = pair_folder(tmp_path / "real")
    for detector, cause in [(tmp_path / "out", "damaged"), (pasted, "no detector.json")]:
        assert cause in changen("eval", "--detector", detector, "--data", real, code=2).err
    (pasted / "000003.tar").unlink()
    assert "000003.tar" in train_detector(pasted, tmp_path / "other", code=2).err
    assert not (tmp_path / "other").exists()


def test_each_epoch_holds_every_sample_once_in_another_order(pasted):
    samples, stored = ShuffledSamples(pasted, 0), read_samples(pasted)
    assert len(samples.entries) > SHARDS_MIXED
    first, second = ([samples[41 * epoch + n] for n in range(41)] for epoch in range(2))
    orders = [[sample.facts["index"] for sample in epoch] for epoch in (first, second)]
    assert sorted(orders[0]) == sorted(orders[1]) == list(range(41))
    assert orders[0] != orders[1]
    for sample in first:
        assert np.array_equal(sample.images[1], stored[sample.facts["index"]]["t2.png"])


@given(st.integers(0, 1000), st.floats(0.6, 2.5))
def test_labels_move_with_their_images(seed, cover):
    mask = change_pair(1)[2]
    images = np.stack([np.dstack([mask * 255] * 3)] * 2)
    images, labels = warp(images, mask[None], 64, cover, 0, np.random.default_rng(seed))
    certain = np.isin(images[..., 0], (0, 255))
    assert certain.mean() > 0.8
    assert np.array_equal((images[..., 0] == 255)[certain], np.stack([labels[0]] * 2)[certain])


def test_the_learning_rate_follows_the_poly_rule(tmp_path):
    settings = DetectorSettings(data=tmp_path, out=tmp_path, learning_rate=1e-4, warmup_steps=0)
    assert settings.learning_rate_at(0) == 1e-4
    assert settings.learning_rate_at(500) == pytest.approx(1e-4 * 0.5**0.9)


def test_a_window_wider_than_a_sample_is_filled_with_four_others(pasted, tmp_path):
    pairs = ShardPairs(DetectorSettings(data=pasted, out=tmp_path))
    generator = np.random.default_rng(0)
    images, labels = pairs.draw(1, 65, generator)
    for number, (y, x) in enumerate(np.ndindex(2, 2), 4):
        quarter = np.s_[:, 64 * y : 64 * y + 64, 64 * x : 64 * x + 64]
        own_images, own_labels = pairs.draw(number, 64, generator)
        assert np.array_equal(images[quarter], own_images)
        assert np.array_equal(labels[quarter], own_labels)


@given(st.integers(0, 2**32 - 1))
def test_shade_darkens_objects_and_leaves_the_ground(seed):
    objects = np.zeros((40, 40), bool)
    objects[10:30, 10:30] = True
    shaded = shade(np.full((40, 40, 3), 200, np.uint8), objects, np.random.default_rng(seed))
    assert 90 <= shaded[20, 20, 0] == shaded.min()
    assert (shaded[:5] == 200).all()


def test_shade_reaches_the_objects_of_shards_and_never_real_pairs(pasted, tmp_path):
    def crops(data, share):
        plain = {"colour_jitter": 0, "misregistration": 0, "zoom": 1}
        settings = DetectorSettings(data=data, out=tmp_path, object_shade=share, **plain)
        examples = PairCrops(open_training_pairs(settings), 64, settings)
        return [np.stack(part) for part in zip(*(examples[n] for n in range(16)), strict=True)]

    def brightness(share):
        images, labels = crops(pasted, share)
        return np.array([images[labels[:, 1:] == value].mean() for value in (0, 1)])

    ground, objects = brightness(1) / brightness(0)
    assert objects < 0.85 < 0.97 < ground
    second = second_folder(tmp_path / "second")
    assert np.array_equal(crops(second, 1)[0], crops(second, 0)[0])


def test_crops_of_real_pairs_seek_rare_change(tmp_path):
    ground, change = np.full((512, 512, 3), 90, np.uint8), np.zeros((512, 512), np.uint8)
    change[300:380, 100:180] = 255
    for name, pixels in {"A": ground, "B": ground | change[..., None], "label": change}.items():
        save(tmp_path / name / "one.png", pixels)

    def share_with_change(focus):
        pairs = open_training_pairs(
            DetectorSettings(data=tmp_path, out=tmp_path, change_focus=focus)
        )
        crops = [pairs.draw(n, 64, np.random.default_rng(n)) for n in range(100)]
        assert all(np.array_equal(images[1, ..., 0] == 255, labels[0]) for images, labels in crops)
        return np.mean([labels[0].any() for _, labels in crops])

    assert share_with_change(0) < 0.2
    assert 0.4 < share_with_change(0.5) < 0.7
    assert share_with_change(1) > 0.9


@pytest.mark.parametrize(("key", "usual"), [("object_shade", 0.5), ("change_focus", 0.75)])
def test_a_run_that_began_without_a_setting_resumes_without(
    train_detector, pasted, tmp_path, key, usual
):
    record = tmp_path / "out/training.json"
    train_detector(pasted, tmp_path / "out", "--steps", 1)
    stored = json.loads(record.read_text())
    assert stored.pop(key) == usual
    del stored["format_version"], stored["recipe"]
    record.write_text(json.dumps(stored))
    for steps in (2, 3):
        train_detector(pasted, tmp_path / "out", "--steps", steps)
        assert json.loads(record.read_text())[key] == 0


def test_whoever_may_read_a_run_may_read_its_checkpoint(train_detector, pasted, tmp_path):
    train_detector(pasted, tmp_path / "out", "--steps", 1)
    checkpoint, record = (tmp_path / "out" / n for n in ("checkpoint.safetensors", "training.json"))
    assert checkpoint.stat().st_mode == record.stat().st_mode
