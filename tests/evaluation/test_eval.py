import json
import shutil

import cv2
import numpy as np
import PIL.Image
import pytest
import towns
from builders import Differences, change_pair, pair_folder, paletted, save, save_tiff

from changen.detectors import open_detector
from changen.detectors.detector import Prediction
from changen.imagery.datasets.paired.second import SECOND

CHANGES = [change_pair(seed)[2] for seed in range(2)]
CHANGED = int(np.sum(CHANGES))
KINDS = (np.arange(112, dtype=np.uint8) // 38 + 1)[None]
PERFECT = [[2 * 96 * 112 - CHANGED, 0], [0, CHANGED]]


@pytest.fixture
def evaluate(changen, monkeypatch):
    monkeypatch.setattr(open_detector, "TrainedDetector", lambda *_: Differences())

    def run(data, *flags, code=0):
        result = changen("eval", "--detector", "x", "--data", data, "--json", *flags, code=code)
        return result.err if code else json.loads(result.out) | {"err": result.err}

    return run


def split_folders(root, folders=("A", "B", "label")):
    pair_folder(root / "Train", ["three"], folders, 5)
    return pair_folder(root / "Test", folders=folders).parent


def prefixes(root):
    return pair_folder(root, ["test_1", "test_2", "train_1", "val_1"])


def lists(root):
    pair_folder(root, ["é 1", "b.2", "c"])
    (root / "list").mkdir()
    (root / "list/test.txt").write_text("É 1.png\r\n\r\nb.2\r\n", "utf-16")
    (root / "list/train.txt").write_text("c.png")
    return root


def lists_of_paths(root):
    pair_folder(root, ["a", "b", "c"])
    line = "A/{0}.png B/{0}.png label/{0}.png\n".format
    (root / "test_list.txt").write_text(line("a") + line("b"))
    (root / "train_list.txt").write_text(line("c"))
    (root / "test_log.txt").write_text("epoch 1\nepoch 2")
    return root


def tables(root):
    pair_folder(root, ["a", "b", "c"])
    (root / "levir-test.csv").write_text("name,city\na,x\nb,y")
    (root / "levir-train.csv").write_text("name,city\nc,x")
    return root


def longer_names(root):
    pair_folder(root / "levir_train_256", ["three"], first_seed=5)
    return pair_folder(root / "levir_test_256").parent


def gvlm(root):
    for seed, site in enumerate(("A Luoi_Vietnam", "Askja_Iceland", "Big Sur")):
        before, after, change = change_pair(seed)
        for name, pixels in (("im1", before), ("im2", after), ("ref", change * 255)):
            save(root / site / f"{name}.png", pixels)
    (root / "test.txt").write_text("A Luoi_Vietnam\nAskja_Iceland/ref.png")
    return root


def splits_inside(root):
    return pair_folder(root, ["test/one", "test/two", "train/one"])


def s2looking(root):
    split_folders(root, ("Image1", "Image2", "label"))
    for folder in ("label1", "label2"):
        save(root / "Test" / folder / "one.png", np.zeros((96, 112, 3), np.uint8))
    return root


def with_litter(root):
    split_folders(root)
    for name in ("._one.png", ".DS_Store", "Thumbs.db", "one.png.aux.xml"):
        (root / "Test/A" / name).write_bytes(b"litter")
    label = root / "Test/label/one.png"
    save(label.with_name("ONE_mask.TIF"), PIL.Image.open(label), format="TIFF")
    label.unlink()
    return root


@pytest.mark.parametrize(
    "layout",
    [
        split_folders,
        prefixes,
        lists,
        lists_of_paths,
        tables,
        longer_names,
        gvlm,
        splits_inside,
        s2looking,
        with_litter,
    ],
)
def test_every_layout_gives_the_same_test_pairs(evaluate, tmp_path, layout):
    scores = evaluate(layout(tmp_path / "set"), "--split", "TEST")
    assert scores["confusion"] == PERFECT
    assert [scores[key] for key in ("f1", "split", "tile", "overlap")] == [1, "test", 64, 16]


def test_whu_as_first_published(evaluate, tmp_path):
    root = tmp_path / "1. The two-period image data"
    for seed, split in enumerate(("test", "train")):
        before, after, change = change_pair(seed)
        for year, image in ((2012, before), (2016, after)):
            save_tiff(root / f"{year}/whole_image/{split}/image/{year}_{split}.tif", image)
            save_tiff(root / f"{year}/whole_image/{split}/label/{year}_{split}.tif", change * 0)
        save_tiff(root / f"change_label/{split}/change_label.tif", change)
    assert evaluate(tmp_path)["confusion"][1] == [0, CHANGES[0].sum()]


@pytest.mark.parametrize(
    "stored",
    [
        lambda change: change,
        lambda change: change > 0,
        lambda change: change * 38,
        lambda change: np.dstack([change * 76] * 3),
        lambda change: cv2.GaussianBlur(change * 100, (3, 3), 0.5),
        lambda change: change * KINDS,
        lambda change: change * KINDS * 38,
        lambda change: paletted(change * KINDS, [(0, 0, 0), (128, 0, 0), (0, 128, 0), (0, 0, 9)]),
        lambda change: np.uint8([(0, 0, 0), (128, 0, 0), (0, 128, 0), (0, 0, 99)])[change * KINDS],
        lambda change: np.dstack([change * 255] * 3),
        lambda change: np.dstack([change * 200, change * 0, change * 0]),
        lambda change: paletted(change, [(0, 0, 0), (128, 0, 0)]),
        lambda change: change.astype(np.uint16) * 65535,
        lambda change: cv2.GaussianBlur(change * 255, (3, 3), 0.5),
    ],
)
def test_labels_read_the_same_however_they_are_stored(evaluate, tmp_path, stored):
    pair_folder(tmp_path)
    for name, change in zip(("one", "two"), CHANGES, strict=True):
        save(tmp_path / f"label/{name}.png", stored(change))
    assert evaluate(tmp_path)["confusion"] == PERFECT


def test_one_matrix_is_pooled_over_the_pairs(evaluate, tmp_path):
    pair_folder(tmp_path)
    save(tmp_path / "label/two.png", np.full((96, 112), 255, np.uint8))
    scores, missed = evaluate(tmp_path), 96 * 112 - CHANGES[1].sum()
    assert scores["f1"] == pytest.approx(2 * CHANGED / (2 * CHANGED + missed))
    assert (scores["split"], scores["precision"]) == ("all", 1)


def test_a_split_s_own_folder_and_several_splits(evaluate, tmp_path):
    split_folders(tmp_path)
    assert evaluate(tmp_path / "Test", "--split", "test")["confusion"] == PERFECT
    assert evaluate(tmp_path, "--split", "train,test")["pairs"] == 3
    assert "test, train, all" in evaluate(tmp_path, "--split", "val", code=2)


def test_val_stands_in_for_a_test_split_without_labels(evaluate, tmp_path):
    pair_folder(tmp_path / "val")
    shutil.rmtree(pair_folder(tmp_path / "test") / "label")
    assert evaluate(tmp_path)["split"] == "val"
    assert "has no label" in evaluate(tmp_path, "--split", "test", code=2)


def test_overlap_with_the_training_split_is_reported(evaluate, tmp_path):
    assert "training split" not in evaluate(splits_inside(tmp_path / "apart"))["err"]
    (lists(tmp_path / "listed") / "list/train.txt").write_text("c.png\nb.2.png")
    assert "training split too: 1" in evaluate(tmp_path / "listed")["err"]
    shutil.copytree(pair_folder(tmp_path / "copied/test"), tmp_path / "copied/train")
    assert "training split too: 2" in evaluate(tmp_path / "copied")["err"]


def test_faults_name_their_file(evaluate, tmp_path):
    assert "A/NAME.png" in evaluate(tmp_path, code=2)
    pair_folder(tmp_path)
    for pixels, cause in [
        (CHANGES[0] + 1, "no 0"),
        (CHANGES[0][1:], "same size"),
        (np.where(KINDS == 1, 255, CHANGES[0] * 90).astype(np.uint8), "doubt"),
    ]:
        save(tmp_path / "label/one.png", pixels)
        error = evaluate(tmp_path, code=2)
        assert "one.png" in error
        assert cause in error
        assert "--classes" not in error
    (tmp_path / "label/one.png").unlink()
    scores = evaluate(tmp_path)
    assert (scores["pairs"], scores["left_out"]) == (1, 1)
    assert "one.png has no label" in scores["err"]


@pytest.fixture
def second(tmp_path, monkeypatch):
    """Ground and buildings turn into each other, and a detector that sees just that."""

    def predict(self, before, after):
        roofs = (np.stack([before, after]).min(-1) >= 180).astype(np.uint8)
        return Prediction(roofs[0] ^ roofs[1], roofs * 2)

    monkeypatch.setattr(Differences, "predict", predict)
    monkeypatch.setattr(Differences, "classes", ("bareland", "tree", "building"))
    before, after, change = change_pair(0)
    for date, image in enumerate((before, after), 1):
        save(tmp_path / f"im{date}/0.png", image)
        ids = np.where(image.min(-1) >= 180, 5, 2).astype(np.uint8) * change
        save(tmp_path / f"label{date}/0.png", ids)
    return tmp_path


def test_second_in_ids_or_colours(evaluate, second):
    scores = evaluate(second)
    assert [scores[key] for key in ("f1", "sek37", "sek7", "miou", "miou_scd")] == pytest.approx(
        [1] * 5
    )
    colours = np.uint8([list(colour.to_bytes(3)) for colour in SECOND.colours])
    for path in second.glob("label?/0.png"):
        save(path, colours[np.array(PIL.Image.open(path))])
    assert evaluate(second) | {"err": ""} == scores | {"err": ""}
    save(second / "label1/0.png", np.full((96, 112, 3), (1, 2, 3), np.uint8))
    error = evaluate(second, code=2)
    assert "#010203" in error
    assert "--classes" not in error


@pytest.mark.parametrize("coloured", [False, True])
def test_second_with_gt_folders_has_its_own_order_of_ids(evaluate, second, monkeypatch, coloured):
    monkeypatch.setattr(Differences, "classes", ("water", "tree", "building"))
    for date in (1, 2):
        ids = np.array(PIL.Image.open(second / f"label{date}/0.png"))
        colours = np.uint8([(255, 255, 255), *[(0, 0, 255)] * 4, (128, 0, 0)])
        stored = colours[ids] if coloured else np.where(ids == 2, 4, ids)
        save(second / f"copy/GT_T{date}/0.png", stored)
        save(second / "copy/GT_CD/0.png", (ids > 0) * np.uint8(255))
        shutil.copytree(second / f"im{date}", second / f"copy/T{date}")
    scores = evaluate(second / "copy")
    assert [scores[key] for key in ("f1", "sek37")] == pytest.approx([1, 1])


def test_the_class_map_is_explicit(evaluate, second, monkeypatch):
    (second / "map.yaml").write_text("Bareland: Low Vegetation")
    scores = evaluate(second, "--class-map", second / "map.yaml")
    assert scores["class_map"]["bareland"] == "low_vegetation"
    assert scores["f1"] == 1
    assert scores["sek37"] == pytest.approx(0)
    monkeypatch.setattr(Differences, "classes", ("dune", "tree", "building"))
    assert "dune" in evaluate(second, code=2)


def test_pairs_are_registered_only_on_request(evaluate, tmp_path):
    save(tmp_path / "A/1.png", towns.BEFORE)
    save(tmp_path / "B/1.png", np.roll(towns.AFTER, 9, axis=1))
    change = Differences().predict(towns.BEFORE, towns.AFTER).change
    save(tmp_path / "label/1.png", change * 255)
    lying, moved = evaluate(tmp_path), evaluate(tmp_path, "--register", "auto")
    assert lying["f1"] < 0.7 < 0.97 < moved["f1"]
    assert ("moved" in lying, moved["moved"]) == (False, 1)


def test_a_stated_pixel_size_is_recorded_and_limited(evaluate, tmp_path, monkeypatch):
    monkeypatch.setattr(Differences, "gsd", (0.3, 0.6), raising=False)
    assert evaluate(pair_folder(tmp_path), "--pixel-size", 0.5)["pixel_size"] == 0.5
    assert "pixels of 10 m" in evaluate(tmp_path, "--pixel-size", 10, code=2)
