import json

import numpy as np
import pytest
from builders import assert_exact_labels, land_cover_folder, manifest, read_samples, save, scene

from changen.imagery.tiling import TileReader
from changen.shards.upgrade import SWITCHED_OFF

QUICK = ("--size", 64, "--method", "inpaint")


@pytest.fixture
def photos(tmp_path):
    for number in range(3):
        save(tmp_path / f"photos/{number}.png", scene(number)[0])
    return tmp_path / "photos"


def test_land_cover_changes_by_parcels_in_a_series(changen, tmp_path):
    source, out = land_cover_folder(tmp_path / "s"), tmp_path / "out"
    changen(
        "synth",
        "--source",
        source,
        "--out",
        out,
        *QUICK,
        "--n",
        6,
        "--frames",
        4,
        "--unchanged-share",
        0,
    )
    record = manifest(out)
    assert (record["settings"]["events"], record["format_version"]) == (["parcel"], 1)
    for sample in read_samples(out):
        assert_exact_labels(sample)
        assert sample["json"]["parcels"] >= 2
        assert sum((sample[f"change{date}.png"] == 1).any() for date in ("", 3, 4)) >= 2


def test_samples_do_not_depend_on_workers_or_shards_and_share_their_donors(
    changen, tmp_path, monkeypatch
):
    source, read, tiles = land_cover_folder(tmp_path / "s"), [], TileReader.tiles
    command = ("synth", "--source", source, *QUICK, "--n", 36)
    changen(*command, "--out", tmp_path / "a", "--shard-size", 5, "--workers", 3)
    monkeypatch.setattr(
        TileReader, "tiles", lambda one, *which: read.append(one.seed) or tiles(one, *which)
    )
    changen(*command, "--out", tmp_path / "b")
    assert 0 < np.count_nonzero(read) <= 4 + 8  # the tiles' own reader has the seed 0
    for one, other in zip(*(read_samples(tmp_path / name) for name in "ab"), strict=True):
        assert np.array_equal(one["t2.png"], other["t2.png"])


def test_only_sets_in_which_contours_appear_are_of_format_2(changen, photos, tmp_path):
    command = ("synth", "--source", photos, *QUICK, "--n", 8)
    for recipe, version in (("any-change", 2), ("paper", 1)):
        changen(*command, "--out", tmp_path / recipe, "--recipe", recipe)
        changen("verify", tmp_path / recipe)
        samples = read_samples(tmp_path / recipe)
        assert manifest(tmp_path / recipe)["format_version"] == version
        assert any((s["t2_mask.png"] > s["t1_mask.png"]).any() for s in samples) == (version == 2)
    claimed = manifest(tmp_path / "any-change") | {"format_version": 1}
    (tmp_path / "any-change/manifest.json").write_text(json.dumps(claimed))
    assert "contour that is new" in changen("verify", tmp_path / "any-change", code=1).err


@pytest.mark.parametrize(("share", "least", "most"), [(0, 0, 0), (0.5, 5, 15)])
def test_a_sample_is_without_change_only_if_that_is_asked_for(
    changen, photos, tmp_path, share, least, most
):
    flags = ("--n", 20, "--unchanged-share", share, "--out", tmp_path / "out")
    changen("synth", "--source", photos, *QUICK, *flags)
    report = json.loads(changen("verify", tmp_path / "out", "--json").out)
    assert least <= report["without_change"] <= most


def test_a_set_begun_before_parcels_goes_on_with_its_own_events(changen, photos, tmp_path):
    command = ("synth", "--source", photos, *QUICK, "--shard-size", 2)
    for name, count in (("whole", 4), ("begun", 2)):
        changen(*command, "--recipe", "paper", "--n", count, "--out", tmp_path / name)
    record = manifest(tmp_path / "begun")
    for key in SWITCHED_OFF:
        record["settings"].pop(key, None)
    record["recipe"]["name"] = "any-change"
    (tmp_path / "begun/manifest.json").write_text(json.dumps(record))
    changen(*command, "--n", 4, "--out", tmp_path / "begun")
    assert manifest(tmp_path / "begun")["shards"] == manifest(tmp_path / "whole")["shards"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--smallest-parcel", 90, "--largest-parcel", 40), "more than --largest-parcel"),
        (("--ground", "water"), "needs a source with labels"),
        (("--source", "layouts", "--method", "diffusion", "--events", "parcel"), "needs images"),
    ],
)
def test_settings_that_cannot_be_met_are_refused(changen, photos, tmp_path, flags, cause):
    command = ("synth", "--source", photos, *QUICK, "--n", 1, "--out", tmp_path / "out")
    assert cause in changen(*command, *flags, code=2).err
    assert not (tmp_path / "out").exists()
