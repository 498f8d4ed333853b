"""What the bundled models paint."""

import numpy as np
import pytest
from builders import SHARED, assert_exact_labels, manifest, needs_shared, read_samples

DATA = SHARED / "data"
# Ids without a list, and pixels of hundreds of metres, are refused unless the user speaks.
NAMED = {"landcover-dubai": ("--classes", "dubai"), "rasters": ("--model", "contours")}
ONE_DAY = ("--another-day", 0, "--repainting", 0, "--estates", 0, "--unchanged-share", 0)


def contrast(samples):
    """How much more changed pixels differ between the dates than unchanged ones."""
    change = np.stack([sample["change.png"] for sample in samples])
    difference = np.stack([np.abs(s["t2.png"].astype(int) - s["t1.png"]).mean(-1) for s in samples])
    return difference[change == 1].mean() / difference[change == 0].mean()


def test_layouts_need_no_imagery(changen, tmp_path):
    flags = ("--n", 4, "--size", 128, "--guidance-ratio", 1, *ONE_DAY)
    assert "'buildings'" in changen("synth", "--source", "layouts", "--out", tmp_path, *flags).err
    assert contrast(read_samples(tmp_path)) > 2.5


@needs_shared
@pytest.mark.parametrize("source", ["buildings-open", "buildings-open/images", "landcover-dubai"])
def test_change_shows_where_the_label_says(changen, tmp_path, source):
    flags = ("--n", 8, "--size", 128, "--redevelopment", 0, *ONE_DAY, *NAMED.get(source, ()))
    changen("synth", "--source", DATA / source, "--out", tmp_path, *flags)
    assert contrast(read_samples(tmp_path)) > 2.5


@needs_shared
def test_change_shows_in_default_pairs_whose_ground_changes_too(changen, tmp_path):
    changen(
        "synth", "--source", DATA / "buildings-open", "--out", tmp_path, "--n", 12, "--size", 128
    )
    assert manifest(tmp_path)["settings"]["redevelopment"] == 0.6
    assert contrast(read_samples(tmp_path)) > 1.2


@needs_shared
@pytest.mark.parametrize(("source", "kinds"), [("buildings-open", 2), ("landcover-dubai", 4)])
def test_a_series_neither_greys_nor_turns_to_noise(changen, tmp_path, source, kinds):
    flags = ("--n", 4, "--size", 128, "--frames", 8, "--redevelopment", 0, *ONE_DAY)
    flags += NAMED.get(source, ())
    changen("synth", "--source", DATA / source, "--out", tmp_path, *flags)
    samples = read_samples(tmp_path)
    masks = np.stack([[sample[f"t{date}_mask.png"] for sample in samples] for date in range(1, 9)])
    transitions = (masks[:-1].astype(int) * 256 + masks[1:])[masks[:-1] != masks[1:]]
    assert len(np.unique(transitions)) >= kinds
    for sample in samples:
        assert_exact_labels(sample)
    second, last = (
        np.stack([s[name] for s in samples]).astype(float) for name in ("t2.png", "t8.png")
    )
    assert 0.6 < last.std((1, 2)).mean() / second.std((1, 2)).mean() < 1.7
    assert 0.5 < np.abs(np.diff(last, axis=1)).mean() / np.abs(np.diff(second, axis=1)).mean() < 1.7


@needs_shared
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("xview2", "buildings"),
        ("spacenet", "buildings"),
        ("openearthmap", "landcover"),
        ("dubai", "landcover"),
        ("rasters", "contours"),
    ],
)
def test_publishers_files_need_no_flag(changen, tmp_path, name, model):
    flags = ("--n", 6, "--size", 128, "--steps", 1, *NAMED.get(name, ()))
    changen("synth", "--source", DATA / "native" / name, "--out", tmp_path, *flags)
    samples, record = read_samples(tmp_path), manifest(tmp_path)
    assert record["model"]["name"] == model
    assert sum(sample["json"]["changed_share"] > 0 for sample in samples) >= 3
    if name == "rasters":
        assert "all-nodata.tif" in [item["file"] for item in record["skipped"]]
    else:
        for sample in samples:
            assert_exact_labels(sample)
