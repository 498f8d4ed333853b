import json

import numpy as np
import PIL.Image
import pytest
from builders import land_cover_folder, read_samples, save, snapshot
from gis import write

from changen import ChangenError, export
from changen.imagery.datasets.paired.splits import open_pairs


def test_torchgeo_reads_the_export(synth, changen, tmp_path):
    from torchgeo.datasets import LEVIRCD

    synth(tmp_path / "shards")
    changen("export", tmp_path / "shards", "--out", tmp_path / "out")
    theirs = LEVIRCD(tmp_path / "out", split="train")
    assert len(theirs) == 6
    for number, stored in enumerate(read_samples(tmp_path / "shards")):
        assert np.array_equal(theirs[number]["image"][1].permute(1, 2, 0), stored["t2.png"])
        assert np.array_equal(theirs[number]["mask"].squeeze(), stored["change.png"])


def test_a_series_gives_a_pair_a_step_and_splits_share_no_scene(synth, changen, tmp_path):
    shards, out = tmp_path / "shards", tmp_path / "out"
    synth(shards, "--frames", 3, "--n", 8)
    changen("export", shards, "--out", out, "--val-share", 0.5)
    samples = read_samples(shards)
    train, val = (open_pairs(out, (split,), ()).pairs for split in ("train", "val"))
    assert len(train) + len(val) == 16
    scenes = [
        {samples[int(p.stem.split("_")[1])]["json"]["source"] for p in one} for one in (train, val)
    ]
    assert not scenes[0] & scenes[1]

    whole = snapshot(out)
    (out / val[0].after).unlink()
    changen("export", shards, "--out", out, "--val-share", 0.5)
    assert "other settings" in changen("export", shards, "--out", out, code=2).err
    assert snapshot(out) == whole
    assert "not empty" in changen("export", shards, "--out", shards, code=2).err


def test_seconds_layout_colours_changed_pixels_by_the_class_map(changen, tmp_path):
    shards, out, names = tmp_path / "shards", tmp_path / "out", "void,building,sand,road,tree,water"
    flags = ("--classes", names, "--method", "pseudo-pair", "--n", 3, "--size", 64)
    changen("synth", "--source", land_cover_folder(tmp_path / "cover"), "--out", shards, *flags)
    command = ("export", shards, "--out", out, "--layout", "second")
    assert "void, sand" in changen(*command, code=2).err
    (tmp_path / "map.yaml").write_text("void: ground\nsand: playground\n")
    assert "sand as playground" in changen(*command, "--class-map", tmp_path / "map.yaml").err
    grey = (128, 128, 128)
    colours = np.array([grey, (128, 0, 0), (255, 0, 0), grey, (0, 255, 0), (0, 0, 255)])
    stored = read_samples(shards)[1]
    for date in (1, 2):
        expected = np.where(
            stored["change.png"][..., None], colours[stored[f"t{date}_mask.png"]], 255
        )
        assert np.array_equal(PIL.Image.open(out / f"label{date}/train_000000001.png"), expected)


@pytest.mark.parametrize(("share", "scenes"), [(0.15, 1), (0.25, 1), (0.5, 2), (0.8, 3)])
def test_the_share_of_scenes_is_held_out(synth, tmp_path, share, scenes):
    synth(tmp_path / "shards", "--n", 4)
    pairs = export(tmp_path / "shards", out=tmp_path / "out", val_share=share).pairs
    assert pairs == {"train": 4 - scenes, "val": scenes}


@pytest.mark.parametrize(
    ("count", "share", "cause"), [(1, 0.5, "from one"), (4, 0.12, "0.25 to"), (4, 0.9, "empty")]
)
def test_a_share_that_leaves_a_split_empty_is_refused(synth, tmp_path, count, share, cause):
    synth(tmp_path / "shards", "--n", count)
    with pytest.raises(ChangenError, match=cause):
        export(tmp_path / "shards", out=tmp_path / "out", val_share=share)
    assert not (tmp_path / "out").exists()


def test_an_export_that_was_split_otherwise_is_not_added_to(synth, tmp_path):
    synth(tmp_path / "shards", "--n", 4)
    export(tmp_path / "shards", out=tmp_path / "new", val_share=0.25)
    record = json.loads((tmp_path / "new/export.json").read_text())
    del record["held_out"]
    write(tmp_path / "old/export.json", record)
    with pytest.raises(ChangenError, match="Choose another --out"):
        export(tmp_path / "shards", out=tmp_path / "old", val_share=0.25)


def test_ignored_ground_is_alike_on_both_dates(changen, source, tmp_path):
    for path in source.glob("masks/*"):
        ids = np.array(PIL.Image.open(path)) // 255
        ids[:, 40:52] = 255
        save(path, ids)
    flags = ("--method", "pseudo-pair", "--n", 3, "--size", 96, "--classes", "background,building")
    changen("synth", "--source", source, "--out", tmp_path / "shards", *flags)
    export(tmp_path / "shards", out=tmp_path / "out")
    for stored in read_samples(tmp_path / "shards"):  # as an earlier release left them
        save(tmp_path / f"out/B/train_{stored['json']['index']:09d}.png", stored["t2.png"])
    export(tmp_path / "shards", out=tmp_path / "out")
    for stored in read_samples(tmp_path / "shards"):
        name, ignored = f"train_{stored['json']['index']:09d}.png", stored["change.png"] == 255
        a, b, label = (
            np.array(PIL.Image.open(tmp_path / "out" / one / name)) for one in ("A", "B", "label")
        )
        assert (stored["t1.png"] != stored["t2.png"])[ignored].any()
        assert np.array_equal(a, stored["t1.png"])
        assert np.array_equal(b[ignored], a[ignored])
        assert np.array_equal(b[~ignored], stored["t2.png"][~ignored])
        assert np.array_equal(label == 255, stored["change.png"] == 1)
