"""No scene reaches both training and validation."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from builders import manifest, read_samples, save, scene
from hypothesis import given, settings
from hypothesis import strategies as st

import changen as api
from changen.events.land.grounds import Grounds
from changen.shards.reading.scenes import Origin, origin_of, sides_of
from changen.synthesis.donors import DonorGroups

STORED = Path(__file__).parent.parent / "formats"
SIDE = 48


class Borrow(api.Event):
    """Shows two donors as they are, each in a third of the tile."""

    name, donors = "borrow", 2

    def __call__(self, site, generator):
        image, cover = site.donors[0].image.copy(), np.ones(site.mask.shape, np.float32)
        image[: SIDE // 3], cover[-SIDE // 3 :] = site.donors[1].image[: SIDE // 3], 0
        return api.Effect(site.mask, 1, api.Guide(image, cover, cover < 0))


INPAINT = {"method": "inpaint", "another_day": 0, "unchanged_share": 0, "estates": 0}
KINDS = {
    "pseudo-pair": {"method": "pseudo-pair", "frames": 3},
    "copy-paste": {"method": "copy-paste"},
    "own event": INPAINT | {"events": [Borrow()], "redevelopment": 0},
    "redevelopment": INPAINT | {"redevelopment": 1},
    "parcels": INPAINT
    | {"events": "parcel", "smallest_parcel": 16, "mix": "100% building to background"},
}


def a_donors_pixels(grounds, kind, box):
    return grounds.lenders[-1].image[box.slices].astype(np.float32)


def marked_source(root, count, seed=0):
    """Each scene has a colour of its own in red and green, whatever is done to its geometry."""
    colours = {}
    for number in range(count):
        name = f"{seed}-{number}.png"
        image, mask = scene(number, 64, 64)
        turn = 2 * np.pi * number / count  # on a circle, so that none is a blend of two others
        colour = np.rint(128 + 90 * np.array([np.cos(turn), np.sin(turn)]))
        image[..., :2] = colours[f"images/{name}"] = colour
        save(root / "images" / name, image)
        save(root / "masks" / name, mask * 255)
    return colours


def scenes_shown(sample, colours):
    dates = [sample[key] for key in sample if key[0] == "t" and "mask" not in key]
    return {
        name
        for name, colour in colours.items()
        if any((date[..., :2] == colour).all(-1).sum() >= 30 for date in dates)
    }


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(
    count=st.integers(10, 16),
    seed=st.integers(0, 999),
    share=st.floats(0.1, 0.5),
    broken=st.booleans(),
)
def test_no_scenes_pixels_are_in_both_splits(tmp_path_factory, kind, count, seed, share, broken):
    folder = tmp_path_factory.mktemp("split")
    colours = marked_source(folder / "source", count, seed)
    if broken:  # the group of one, so that its tiles and its donors need stand-ins
        [lone] = DonorGroups(list(colours)).members[0]
        (folder / "source" / list(colours)[lone]).write_bytes(b"no image")
    made = {"n": 2 * count, "size": SIDE, "seed": seed, "shard_size": 8} | KINDS[kind]
    with pytest.MonkeyPatch.context() as patch:
        # Donors keep their colours, and all of a parcel is a donor's.
        patch.setattr("changen.events.kinds.redevelopment.light_gains", lambda *_: np.eye(3))
        patch.setattr(Grounds, "of", a_donors_pixels)
        api.synthesize(source=folder / "source", out=folder / "set", **made)
    api.export(folder / "set", out=folder / "out", val_share=share)
    samples = read_samples(folder / "set")
    shown = [scenes_shown(sample, colours) for sample in samples]
    assert sum(len(one) > 1 for one in shown) >= count / 4
    assert all(one <= set(s["json"]["scenes"]) for one, s in zip(shown, samples, strict=True))
    train, val = (
        {
            int(name[:-4].split("_")[1])
            for name in (folder / f"out/list/{split}.txt").read_text().split()
        }
        for split in ("train", "val")
    )
    assert len(train) + len(val) == len(samples)
    gives_way = broken or kind == "parcels"  # to another scene, which then has more samples
    assert abs(len(val) / len(samples) - share) <= (0.2 if gives_way else 0.05)
    assert not set().union(*(shown[n] for n in train)) & set().union(*(shown[n] for n in val))


def origins_of(names):
    """Each scene borrows from the next of its group."""
    groups = [[names[one] for one in group] for group in DonorGroups(names).members]
    return Counter(
        Origin(name, (group[at - 1],)) for group in groups for at, name in enumerate(group)
    )


@given(count=st.integers(10, 1500), percent=st.integers(5, 50))
def test_any_share_is_met_nearly_and_no_sample_is_lost(count, percent):
    names = [f"{number}.png" for number in range(count)]
    assert sum(len(group) == 1 for group in DonorGroups(names).members) <= 1
    sides = Counter(sides_of(origins_of(names), percent / 100).values())
    assert sides["train"] + sides["val"] == count
    assert abs(sides["val"] - count * percent / 100) <= max(1, 0.01 * count)


@pytest.mark.parametrize(
    "form",
    [
        "train/images/site{0}_jpg.rf.{2:032x}.jpg",
        "L15-{0}/images/global_monthly_2018_0{1}_mosaic_L15-{0}.tif",
        "train/port/port_{0}/port_{0}_{1}_rgb.jpg",
        "images/flood_{0:08d}_{3}_disaster.png",
    ],
)
def test_files_that_show_one_place_stay_on_one_side(form):
    site_of = {
        form.format(site, view, 7 * site + view, ("pre", "post")[view]): site
        for site in range(20)
        for view in range(2)
    }
    names = list(site_of)
    groups = [[names[one] for one in group] for group in DonorGroups(names).members]
    facts = [
        {"source": name, "scenes": [name, group[at - 1]]}
        for group in groups
        for at, name in enumerate(group)
    ]
    sides = sides_of(Counter(map(origin_of, facts)), 0.2)
    train, val = (
        {site_of[name] for one in facts if sides[origin_of(one)] == side for name in one["scenes"]}
        for side in ("train", "val")
    )
    assert (len(train), len(val), train & val) == (16, 4, set())


def test_sets_whose_groups_differ_lose_some_samples_and_share_no_scene():
    names = [f"{number}.png" for number in range(400)]
    sides = sides_of(origins_of(names) + origins_of(names[:300]), 0.2)
    train, val = (
        {name for one in sides if sides[one] == side for name in (one.place, *one.donors)}
        for side in ("train", "val")
    )
    assert not train & val
    assert len(val) == pytest.approx(80, abs=20)
    assert len(train) + len(val) >= 390


def test_two_scenes_that_lend_to_each_other_cannot_be_split():
    with pytest.raises(api.ChangenError, match="lend each other"):
        sides_of(origins_of(["a.png", "b.png"]), 0.5)


def test_a_set_from_before_goes_on_as_it_began_and_its_split_says_so(changen, tmp_path):
    out = shutil.copytree(STORED / "v4/sets/buildings", tmp_path / "set")
    flags = "--size 64 --shard-size 1 --steps 1 --precision fp32 --image-format jpg --n 4"
    changen("synth", "--source", STORED / "v4/buildings-source", "--out", out, *flags.split())
    assert all("scenes" not in sample["json"] for sample in read_samples(out))
    said = changen("export", out, "--out", tmp_path / "out", "--val-share", 0.5).err
    assert "cannot be made clean" in " ".join(said.split())


def test_a_set_tells_nothing_of_its_makers_folders(synth, source, model, tmp_path):
    private = shutil.copytree(source, tmp_path / "my home" / "town")
    (private / "images/s0.png").write_bytes(b"no image")
    save(private / "images/lone.png", scene()[0])
    synth(tmp_path / "set", "--source", private)
    record = manifest(tmp_path / "set")
    assert (record["source"]["name"], record["model"]["name"]) == ("town", model.name)
    reasons = {one["file"]: one["reason"] for one in record["skipped"]}
    assert reasons["images/lone.png"] == "images/lone.png has no mask."
    assert reasons["images/s0.png"].startswith("images/s0.png")
    record["source"]["name"] = str(private)  # as earlier releases wrote it
    (tmp_path / "set/manifest.json").write_text(json.dumps(record))
    synth(tmp_path / "set", "--source", private, "--n", 7)
    for path in (one for one in (tmp_path / "set").rglob("*") if one.is_file()):
        assert b"my home" not in path.read_bytes()
        assert tmp_path.parent.name.encode() not in path.read_bytes()
