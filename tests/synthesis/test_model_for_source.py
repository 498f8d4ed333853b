import numpy as np
import pytest
from builders import (
    assert_exact_labels,
    land_cover_folder,
    manifest,
    read_samples,
    save,
    scene,
    small_pipeline,
)

from changen import ChangenError
from changen.generator.folder import save_model
from changen.imagery.labels.legend import BUILDINGS, DUBAI, OPENEARTHMAP, Legend
from changen.synthesis.model_for_source import match_model

QUICK = ("--n", 4, "--size", 64, "--steps", 1, "--batch-size", 4)


@pytest.mark.parametrize(
    ("legend", "name"),
    [
        (None, "contours"),
        (BUILDINGS, "buildings"),
        (DUBAI, "landcover"),
        (OPENEARTHMAP, "landcover"),
    ],
)
def test_the_bundled_model_that_fits_is_chosen(legend, name):
    assert match_model(None, legend, "s").model.name == name


@pytest.fixture(scope="module")
def six_classes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("six")
    save_model(small_pipeline(DUBAI.names), folder)
    return str(folder)


def test_related_classes_are_painted_alike_and_keep_their_own_names(six_classes):
    match = match_model(six_classes, OPENEARTHMAP, "s")
    painted = {
        name: DUBAI.names[value]
        for name, value in zip(match.classes, match.painted_as, strict=True)
    }
    assert (painted["tree"], painted["bareland"], painted["building"]) == (
        "vegetation",
        "land",
        "building",
    )


@pytest.mark.parametrize(
    ("legend", "painted"),
    [
        (Legend(("forest", "cropland", "soil")), ("tree", "agriculture", "bareland")),
        (OPENEARTHMAP, OPENEARTHMAP.names),
        (
            DUBAI,
            ("unknown", "building", "bareland", "road", "rangeland", "water"),
        ),
    ],
)
def test_land_cover_is_painted_as_the_nearest_of_openearthmaps_classes(legend, painted):
    match = match_model(None, legend, "s")
    assert tuple(OPENEARTHMAP.names[value] for value in match.painted_as) == painted
    assert match.classes == legend.names


@pytest.mark.parametrize("model", [None, "landcover"])
@pytest.mark.parametrize("count", [3, 6, 9, 12])
def test_ids_without_names_never_take_a_bundled_models_classes(model, count):
    legend = Legend(tuple(map(str, range(count))), guessed_from="m.png", many_classes=True)
    with pytest.raises(ChangenError, match=f"m.png holds class ids up to {count - 1}.*--classes"):
        match_model(model, legend, "s")


def test_ids_without_names_stay_so_unless_their_set_has_named_them(changen, tmp_path):
    source = land_cover_folder(tmp_path / "s")
    command = ("synth", "--source", source, "--size", 64, "--shard-size", 2, "--method", "inpaint")
    for name, count in (("whole", 4), ("begun", 2)):
        changen(*command, "--n", count, "--out", tmp_path / name)
    (source / "classes.txt").unlink()
    changen(*command, "--n", 4, "--out", tmp_path / "begun")
    assert manifest(tmp_path / "begun")["shards"] == manifest(tmp_path / "whole")["shards"]
    assert "--classes" in changen(*command, "--n", 1, "--out", tmp_path / "new").err
    assert manifest(tmp_path / "new")["classes"][1:3] == ["class_1", "class_2"]


@pytest.mark.parametrize(
    ("model", "legend", "cause"),
    [
        ("buildings", None, "no masks"),
        ("contours", BUILDINGS, "--segmenter student"),
        ("buildings", DUBAI, "the class 'land'"),
        ("landcover", Legend(BUILDINGS.names, guessed_from="m.png"), "m.png is a binary mask"),
        (None, Legend(("background", "ship")), "No bundled model"),
        (
            None,
            Legend(("background", "class_1", "class_2"), guessed_from="odd.png"),
            "odd.png holds the class id 2",
        ),
    ],
)
def test_a_misfit_is_explained(model, legend, cause):
    with pytest.raises(ChangenError, match=cause):
        match_model(model, legend, "s")


def test_edits_in_a_series_follow_the_users_rules(changen, tmp_path):
    source, out, rules = land_cover_folder(tmp_path / "s"), tmp_path / "out", tmp_path / "t.yaml"
    rules.write_text("water: [land]\nland: [vegetation]\n")
    flags = ("--frames", 4, "--events", "edit", "--transitions", rules)
    changen("synth", "--source", source, "--out", out, *QUICK, *flags)
    seen = set()
    for sample in read_samples(out):
        assert_exact_labels(sample)
        masks = np.stack([sample[f"t{date}_mask.png"] for date in range(1, 5)])
        turned = masks[:-1] != masks[1:]
        seen |= set(zip(masks[:-1][turned].tolist(), masks[1:][turned].tolist(), strict=True))
    assert seen == {(5, 2), (2, 4)}


def test_edits_that_the_model_cannot_show_are_left_out(changen, six_classes, tmp_path):
    source, out = land_cover_folder(tmp_path / "s"), tmp_path / "out"
    flags = ("--classes", "openearthmap", "--model", six_classes, "--events", "edit")
    result = changen("synth", "--source", source, *flags, "--out", out, *QUICK)
    odds, place = manifest(out)["settings"]["transitions"], OPENEARTHMAP.names.index
    assert "tree to rangeland" in result.err
    assert odds[place("tree")][place("rangeland")] == 0 < odds[place("tree")][place("water")]


def test_images_alone_are_self_supervised(changen, tmp_path):
    for number in range(2):
        save(tmp_path / f"photos/{number}.jpg", scene(number)[0])
    command = ("synth", "--source", tmp_path / "photos", "--out", tmp_path / "out", *QUICK)
    assert "choose from: remove, parcel" in changen(*command, "--events", "create", code=2).err
    changen(*command, "--events", "remove", "--unchanged-share", 0)
    assert manifest(tmp_path / "out")["segmenter"]["name"] == "student"
    for sample in read_samples(tmp_path / "out"):
        gone = sample["change.png"] == 1
        assert sample["t1_mask.png"][gone].any()
        assert not sample["t2_mask.png"][gone].any()
