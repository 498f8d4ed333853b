import json
import shutil

import numpy as np
import PIL.Image
import pytest
import rasterio.shutil
from builders import save_tiff, scene, source_at, whole_tiles

from changen.common.tiles import IGNORE
from changen.training.masks.run import Verdicts, review

SMALL = ("--backbone", "test_resnet", "--backbone-weights", "random", "--precision", "fp32")
GOOD, LOT, MISSED, SHED = (
    np.s_[4:24, 4:24],
    np.s_[4:24, 40:60],
    np.s_[40:60, 4:24],
    np.s_[50:55, 50:55],
)


@pytest.mark.parametrize("relabel", [False, True])
@pytest.mark.parametrize("step", [1, 2])
def test_each_kind_of_fault_gets_its_verdict(relabel, step):
    mask, probability = np.zeros((64, 64), np.uint8), np.zeros((64, 64), np.float32)
    mask[GOOD] = mask[LOT] = mask[SHED] = 1
    probability[2:26, 2:26] = probability[MISSED] = 1  # the first overshoots its object
    mask = mask.repeat(step, 0).repeat(step, 1)
    mended, verdicts = review(mask, probability, 0.4, relabel)
    mended = mended[::step, ::step]
    assert (mended[GOOD] == 1).all()
    assert (mended[SHED] == 1).all()
    assert (mended[LOT] == (0 if relabel else IGNORE)).all()
    assert (mended[42:58, 6:22] == (1 if relabel else IGNORE)).all()
    assert not mended[:4].any()
    faults = {"dropped": 1, "added": 1} if relabel else {"doubted": 1, "suspected": 1}
    assert verdicts == Verdicts(objects=3, **faults)


def noisy_source(root, count=12):
    """Bright roofs on dark ground. The first mask also marks a bare lot."""
    for folder in ("images", "masks"):
        (root / folder).mkdir(parents=True)
    for number in range(count):
        generator = np.random.default_rng(number)
        mask, (y, x) = np.zeros((64, 64), np.uint8), generator.integers(0, 44, 2) * bool(number)
        mask[y : y + 20, x : x + 20] = 255
        image = np.maximum(
            generator.integers(30, 70, (64, 64, 3), np.uint8), mask[..., None] // 5 * 4
        )
        if not number:
            mask[40:60, 40:60] = 255
        PIL.Image.fromarray(image).save(root / f"images/{number:02d}.png")
        PIL.Image.fromarray(mask).save(root / f"masks/{number:02d}.png")
    return root


def test_a_lot_is_found_and_the_result_is_a_source(changen, tmp_path):
    source, out = noisy_source(tmp_path / "source"), tmp_path / "out"
    (source / "images/11.png").write_bytes(b"broken")
    before = {path: path.read_bytes() for path in source.rglob("*.png")}
    flags = ("--source", source, "--out", out, *SMALL, "--size", 64, "--steps", 80)
    assert "1 doubted" in changen("clean-masks", *flags, "--classes", "ground,roof").out
    tiles = whole_tiles(out)
    assert len(tiles) == 11
    assert (tiles[0].mask[40:60, 40:60] == IGNORE).all()
    assert all((tile.mask == 1).sum() == 400 for tile in tiles)
    assert (out / "classes.txt").read_text().split() == ["ground", "roof"]
    report = json.loads((out / "cleaning.json").read_text())
    assert "model-labelled" in report["labels"]
    assert list(report["skipped"]) == ["images/11.png"]
    assert "0 doubted" in changen("clean-masks", *flags, "--doubt", 0).out
    assert (whole_tiles(out)[0].mask[40:60, 40:60] == 1).all()
    assert before == {path: path.read_bytes() for path in source.rglob("*.png")}


def test_scenes_of_one_name_in_two_folders_stay_apart(changen, tmp_path):
    for part in ("a_b", "a/b"):
        noisy_source(tmp_path / "source" / part, 2)
    flags = ("--source", tmp_path / "source", "--out", tmp_path / "out", "--size", 64, "--steps", 1)
    changen("clean-masks", *flags, *SMALL)
    assert len(whole_tiles(tmp_path / "out")) == 4


@pytest.mark.parametrize("fault", ["no masks", "too few", "inside", "occupied"])
def test_what_cannot_be_cleaned_is_named(changen, tmp_path, fault):
    source, out = (
        noisy_source(tmp_path / "source", 2 if fault == "too few" else 3),
        tmp_path / "out",
    )
    if fault == "no masks":
        source = tmp_path / "plain"
        source.mkdir()
        PIL.Image.fromarray(scene()[0]).save(source / "one.png")
    out = {"inside": source / "out", "occupied": source}.get(fault, out)
    cause = {"no masks": "no masks", "too few": "3 folds", "inside": "inside"}.get(
        fault, "not empty"
    )
    assert cause in changen("clean-masks", "--source", source, "--out", out, *SMALL, code=2).err
    assert not (out / ".segmenter").exists()


def test_vrts_awkward_classes_and_masks_without_objects_read_back(changen, tmp_path):
    source, out = noisy_source(tmp_path / "source", 3), tmp_path / "out"
    for image in list((source / "images").iterdir()):
        behind = image.rename(source / f".{image.name}")
        rasterio.shutil.copy(behind, image.with_suffix(".vrt"), driver="VRT")
    (source / "classes.json").write_text('[{"name": "#1 ground"}, {"name": "Roof, flat"}]')
    given = whole_tiles(source)
    flags = ("--source", source, "--out", out, *SMALL, "--size", 64, "--steps", 1)
    changen("clean-masks", *flags, "--doubt", 1)
    shutil.rmtree(source)
    (out / "cleaning.json").unlink()
    assert source_at(out).legend.names == ("#1_ground", "roof,_flat")
    for tile, original in zip(whole_tiles(out), given, strict=True):
        assert np.array_equal(tile.image, original.image)
        assert (tile.mask[original.mask == 1] == IGNORE).all()


def test_a_rerun_never_pairs_an_old_image_with_a_new_mask(changen, tmp_path):
    source, out = noisy_source(tmp_path / "source", 3), tmp_path / "out"

    def put(seed):
        image, mask = scene(seed)
        save_tiff(tmp_path / "new.tif", image).replace(source / "images/a.tif")
        save_tiff(source / "masks/a.tif", mask * 255)
        return image, mask

    flags = ("--source", source, "--out", out, *SMALL, "--size", 64, "--steps", 1, "--doubt", 0)
    put(1)
    changen("clean-masks", *flags)
    image, mask = put(2)
    assert "source_contents" in changen("clean-masks", *flags, code=2).err
    record = json.loads((out / ".segmenter/training.json").read_text())
    del record["source_contents"]  # as the last release wrote it
    (out / ".segmenter/training.json").write_text(json.dumps(record))
    changen("clean-masks", *flags)
    tile = whole_tiles(out)[-1]
    assert np.array_equal(tile.image, image)
    assert np.array_equal(tile.mask == 1, mask)
