"""A source's held-out splits give no training data unless they are asked for."""

import json
import tarfile

import numpy as np
import pytest
from builders import land_cover, save, scene, source_at
from gis import write

from changen import ChangenError
from changen.imagery.labels.legend import DUBAI
from changen.imagery.settings import SourceSettings
from changen.imagery.shared_listing import open_shared_source

IMAGE, MASK = scene(0, 32, 32)


def labelled(root, *images):
    for image in images:
        save(root / image, IMAGE)
        save(root / image.replace("images", "masks"), MASK)
    return root


def images_of(root, **settings):
    return [one.image for one in source_at(root, **settings).scenes]


@pytest.mark.parametrize(
    ("train", "held", "split", "lists"),
    [
        ("train/images/a.png", "Test/images/a.png", "test", {}),
        ("tier3/images/a.png", "hold/images/b.png", "hold", {}),
        ("images/training/a.png", "images/validation/b.png", "val", {}),
        ("images/train2017/a.png", "images/val2017/b.png", "val", {}),
        ("train_images/a.png", "test_images/b.png", "test", {}),
        ("Vegas_Train/images/a.png", "Vegas_Test_public/images/b.png", "test", {}),
        ("train/val_di_fassa/images/a.png", "test/train_station/images/b.png", "test", {}),
        ("images/train_1.png", "images/val_1.png", "val", {}),
        ("images/a.png", "images/b.png", "val", {"ImageSets/Segmentation/val.txt": "b\n"}),
        ("images/a.png", "images/b c.png", "val", {"val_list.txt": "images/b c.png masks/b c.png"}),
        ("images/a.png", "images/b.png", "test", {"testset.csv": "id,image\n7,images\\B.PNG"}),
        (
            "north/images/0.png",
            "south/images/0.png",
            "val",
            {"train.lst": "north/images/0.png", "val.lst": "south/images/0.png"},
        ),
    ],
)
def test_held_out_images_are_used_only_on_request(tmp_path, train, held, split, lists):
    labelled(tmp_path, train, held)
    for name, text in lists.items():
        write(tmp_path / name, text)
    assert images_of(tmp_path) == [train]
    assert images_of(tmp_path, split=split) == [held]
    assert sorted(images_of(tmp_path, split="all")) == sorted([train, held])


def test_a_word_that_is_there_by_chance_holds_nothing_out(tmp_path):
    names = ["contest/images/a.png", "test_site/images/test_1.png", "val_di_fassa/images/b.png"]
    assert images_of(labelled(tmp_path, *names)) == names


def test_held_out_images_need_no_masks(tmp_path):
    for name in "bcd":
        save(tmp_path / f"test/images/{name}.png", IMAGE)
    source = source_at(labelled(tmp_path, "train/images/a.png"))
    assert (len(source.scenes), source.unpaired) == (1, {})


def test_a_split_that_is_named_as_the_source_is_used_and_one_within_it_is_not(tmp_path):
    labelled(tmp_path, "test/images/a.png")
    assert images_of(tmp_path / "test") == ["images/a.png"]
    with pytest.raises(ChangenError, match="--split all"):
        source_at(tmp_path)


def test_the_name_of_a_coco_file_or_a_tar_tells_the_split(tmp_path, caplog):
    for split, name in (("train", "a.png"), ("val", "b.png")):
        image = save(tmp_path / "coco/images" / name, IMAGE)
        note = {"image_id": 1, "category_id": 1, "segmentation": [[2, 2, 20, 2, 20, 20]]}
        content = {"images": [{"id": 1, "file_name": name}], "annotations": [note]}
        content["categories"] = [{"id": 1, "name": "building"}]
        write(tmp_path / f"coco/instances_{split}.json", json.dumps(content))
        (tmp_path / "tars").mkdir(exist_ok=True)
        with tarfile.open(tmp_path / f"tars/{split}-000.tar", "w") as tar:
            tar.add(image, name)
    assert images_of(tmp_path / "coco") == ["images/a.png"]
    assert images_of(tmp_path / "tars") == ["train-000.tar/a.png"]
    assert "not used" not in caplog.text


def test_a_set_that_was_begun_with_every_split_keeps_them(changen, tmp_path):
    root = labelled(tmp_path / "source", "train/images/a.png", "test/images/b.png")
    out = tmp_path / "set"
    run = ("synth", "--source", root, "--out", out, "--size", 32, "--method", "inpaint")
    changen(*run, "--n", 2, "--split", "all")
    changen(*run, "--n", 4)
    manifest = json.loads((out / "manifest.json").read_text())
    assert (manifest["count"], manifest["source"]["scenes"]) == (4, 2)
    assert len(open_shared_source(SourceSettings(source=str(root)), 1, "another").scenes) == 1


def test_a_class_list_is_not_overruled_by_a_known_schemes_colours(tmp_path):
    colours = np.uint8([list(colour.to_bytes(3)) for colour in DUBAI.colours])
    save(tmp_path / "images/a.png", scene(0, 96, 96)[0])
    save(tmp_path / "masks/a.png", colours[land_cover(0)])
    own = [f"crop{n} #{colour:06X}" for n, colour in enumerate(DUBAI.colours)]
    write(tmp_path / "classes.txt", "\n".join(own))
    assert source_at(tmp_path).legend.names == tuple(f"crop{n}" for n in range(6))
    write(tmp_path / "classes.txt", "\n".join(own[:-1]))
    with pytest.raises(ChangenError, match=r"#E2A929.*--classes dubai"):
        source_at(tmp_path)
    shipped = ["Water", "Land (unpaved area)", "Road", "Building", "Vegetation", "Unlabeled"]
    classes = [{"title": name, "color": f"#10203{n}"} for n, name in enumerate(shipped)]
    path = write(tmp_path / "shipped.json", json.dumps({"classes": classes}))
    assert source_at(tmp_path, classes=str(path)).legend == DUBAI
