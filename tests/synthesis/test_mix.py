"""--mix, and what each sample tells of its transitions and its place."""

import json

import numpy as np
import pytest
import rasterio
from builders import manifest, read_samples, save, save_tiff, scene

from changen import ChangenError
from changen.common.files.typed_mix import parse_mix
from changen.common.mix import Mix

ASKED = {"any to water": 0.2, "unchanged": 0.3, "vegetation to building": 0.4}
CLASSES = ("tree", "grass", "bareland", "road", "building", "water")
COLOURS = np.array([(30, 80, 40), (90, 140, 60), (170, 140, 110), (120, 120, 120), (220, 90, 80)])
QUICK = ("--size", 96, "--method", "inpaint", "--another-day", 0)


@pytest.fixture
def country(tmp_path):
    """Only two of its three scenes have any vegetation."""
    for number in range(3):
        mask = np.full((200, 200), number, np.uint8)
        mask[:, 96:102], mask[20:32, 60:74] = 3, 4
        save(tmp_path / f"country/images/{number}.png", COLOURS[mask].astype(np.uint8))
        save(tmp_path / f"country/masks/{number}.png", mask)
    return (
        "--source",
        tmp_path / "country",
        "--classes",
        ",".join(CLASSES),
        "--out",
        tmp_path / "out",
    )


@pytest.mark.parametrize(
    "typed",
    [
        "40% vegetation to building, 20% to water, and 30% of pairs unchanged",
        "Vegetation->Building=0.4,*->water=0.2,unchanged=0.3",
        "unchanged: 30 %; vegetation → building: 0,4; any to water 20%",
        ["vegetation_to_building=40%", "to water=20%", "no change=30%"],
        {"from vegetation to building": "40%", "to water": 0.2, "Unchanged": 0.3},
    ],
)
def test_a_mix_reads_the_same_however_it_is_typed(typed):
    assert parse_mix(typed) == ASKED


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("60% tree to water, 50% unchanged", "add up to 110%"),
        ("40 tree to water", "no share"),
        ("tree to water", "has no share"),
        ("40% water", "neither 'unchanged' nor a transition"),
        ("10% to water, 20% any to water", "given twice"),
        ("10% to water, 20% vegetation to water", "overlap"),
        ("10% vegitation to water", "Did you mean 'vegetation'"),
        ("10% tree to trees", "is no change"),
    ],
)
def test_a_mix_that_makes_no_sense_is_refused(typed, cause):
    with pytest.raises(ChangenError, match=cause):
        Mix(parse_mix(typed), CLASSES)


def test_any_stretch_of_the_samples_has_the_shares():
    mix = Mix(ASKED, CLASSES)
    for start in (0, 777, 10**8):
        asked = [mix.asked_of(index) for index in range(start, start + 200)]
        assert {key: asked.count(key) / 200 for key in mix.shares} == pytest.approx(
            ASKED | {"other": 0.1}, abs=0.015
        )


def test_a_mix_is_met_and_verify_shows_it(changen, country, tmp_path):
    command = "synth", *country, *QUICK, "--shard-size", 10
    changen(*command, "--n", 20, "--mix", "40% vegetation to building, 20% to water, 30% unchanged")
    changen(*command, "--n", 40)  # it goes on as it was begun
    made = {"built": 0, "flooded": 0, "unchanged": 0}
    for sample in read_samples(tmp_path / "out"):
        before, after = (sample[f"t{date}_mask.png"][sample["change.png"] == 1] for date in (1, 2))
        made["unchanged"] += not len(before)
        made["built"] += 2 * ((before < 2) & (after == 4)).sum() > len(before)
        made["flooded"] += 2 * (after == 5).sum() > len(before)
        told = {(one["from"], one["to"]): one["pixels"] for one in sample["json"]["transitions"]}
        assert told.get(("tree", "building"), 0) == ((before == 0) & (after == 4)).sum()
        assert sum(told.values()) == 96 * 96
    assert list(made.values()) == pytest.approx([16, 8, 12], abs=1)
    report = json.loads(changen("verify", tmp_path / "out", "--json").out)["mix"]
    assert report["any to water"] == {"asked": 0.2, "made": made["flooded"] / 40}
    assert "unchanged, 30.0% asked, " in changen("verify", tmp_path / "out").out
    assert "mix" in changen(*command, "--n", 50, "--mix", "50% to water", code=2).err


@pytest.mark.parametrize(
    ("flags", "key"),
    [
        (("--mix", "75% background to building, 25% unchanged"), "background to building"),
        (("--mix", "75% to water, 25% unchanged", "--segmenter", "regions"), "any to water"),
    ],
)
def test_a_mix_holds_for_buildings_and_without_labels(changen, source, tmp_path, flags, key):
    changen("synth", "--source", source, *QUICK, "--n", 8, "--out", tmp_path / "out", *flags)
    report = json.loads(changen("verify", tmp_path / "out", "--json").out)["mix"]
    assert (report[key]["made"], report["unchanged"]["made"]) == (0.75, 0.25)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--mix", "10% water to land"), "leaves 10% for 'water to land'"),
        (("--mix", "10% unchanged", "--unchanged-share", 0.5), "has room for 0.1"),
    ],
)
def test_a_mix_that_cannot_be_met_leaves_no_folder(changen, country, tmp_path, flags, cause):
    assert cause in changen("synth", *country, *QUICK, "--n", 4, *flags, code=2).err
    assert not (tmp_path / "out").exists()


def test_a_sample_tells_where_its_own_pixels_lie(changen, tmp_path):
    image, mask = scene(0, 160, 160)
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.5, 0, 500_000, 0, -0.5, 4_000_000)}
    save_tiff(tmp_path / "s/images/a.tif", image, **place)
    save_tiff(tmp_path / "s/masks/a.tif", mask, **place)
    flags = "--size", 64, "--method", "inpaint", "--n", 4, "--out", tmp_path / "out"
    changen("synth", "--source", tmp_path / "s", *flags)
    assert manifest(tmp_path / "out")["settings"]["zoom_out"] > 1
    for facts in (sample["json"] for sample in read_samples(tmp_path / "out")):
        x, y, width, height = facts["window"]
        assert facts["crs"] == "EPSG:32633"
        for own, scenes in (((0, 0), (x, y)), ((64, 64), (x + width, y + height))):
            found = rasterio.Affine(*facts["transform"]) @ own
            assert found == pytest.approx(place["transform"] @ scenes, abs=1e-6)
