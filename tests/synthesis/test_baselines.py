import cv2
import numpy as np
import PIL.Image
import pytest
from builders import assert_exact_labels, manifest, read_samples, save, scene


@pytest.fixture
def baseline(changen, source, tmp_path):
    def run(method, *flags, out="out", code=0):
        usual = ("--source", source, "--n", 12, "--size", 64, "--out", tmp_path / out)
        result = changen("synth", *usual, "--method", method, *flags, code=code)
        return result if code or "--dry-run" in flags else read_samples(tmp_path / out)

    return run


@pytest.mark.parametrize("method", ["copy-paste", "pseudo-pair"])
def test_labels_are_exact_and_do_not_depend_on_the_shards(baseline, source, method, tmp_path):
    image = scene(0)[0]
    image[:, :30] = 0
    save(source / "images/s0.png", image)
    whole = baseline(method, "--frames", 3)
    split = baseline(method, "--frames", 3, "--shard-size", 5, out="split")
    assert manifest(tmp_path / "out")["settings"]["method"] == method
    assert sum(sample["json"]["changed_share"] > 0 for sample in whole) >= 11
    for one, other in zip(whole, split, strict=True):
        assert_exact_labels(one)
        assert all(np.array_equal(one[field], other[field]) for field in one)


def test_pasted_objects_show_and_the_rest_is_untouched(baseline):
    for sample in baseline("copy-paste"):
        inside = cv2.erode(sample["change.png"], np.ones((5, 5), np.uint8), borderValue=0) == 1
        assert (sample["t2.png"][inside] > 150).all()
        far = cv2.dilate(sample["t2_mask.png"], np.ones((9, 9), np.uint8)) == 0
        assert np.array_equal(sample["t1.png"][far], sample["t2.png"][far])
        assert (sample["t2_mask.png"] >= sample["t1_mask.png"]).all()


def test_both_dates_of_a_pseudo_pair_are_real(baseline, source):
    scenes = [np.array(PIL.Image.open(path)) for path in source.glob("images/*")]
    for sample in baseline("pseudo-pair", "--zoom-out", 1):
        tile = sample["t2.png"]
        assert not np.array_equal(sample["t1.png"], tile)
        assert (
            min(cv2.matchTemplate(image, tile, cv2.TM_SQDIFF_NORMED).min() for image in scenes)
            < 1e-5
        )
        assert np.array_equal(tile.min(-1) >= 180, sample["t2_mask.png"])


def test_a_folder_keeps_to_one_method(baseline):
    baseline("copy-paste")
    assert "method" in baseline("pseudo-pair", code=2).err
    assert "none (copy-paste)" in baseline("copy-paste", "--dry-run").out


def test_baselines_need_masks(baseline, source):
    for unlabelled in (source / "images", "layouts"):
        assert "with masks" in baseline("pseudo-pair", "--source", unlabelled, code=2).err


def test_object_focus_moves_tiles_to_objects(baseline, source):
    for path in source.glob("masks/*"):
        save(path, np.pad(np.full((12, 12), 255, np.uint8), ((4, 80), (4, 96))))
    plain, focused = (
        sum(
            sample["t1_mask.png"].sum()
            for sample in baseline(
                "pseudo-pair", "--n", 40, "--zoom-out", 1, "--object-focus", share, out=str(share)
            )
        )
        for share in (0, 1)
    )
    assert focused > 2 * plain


def test_a_zoomed_tile_is_its_window_reduced(baseline, source):
    samples = baseline("pseudo-pair", "--zoom-out", 3)
    sides = [sample["json"]["window"][2] for sample in samples]
    assert min(sides) >= 64
    assert max(sides) == 96
    for sample in samples:
        x, y, width, height = sample["json"]["window"]
        window = np.array(PIL.Image.open(source / sample["json"]["source"]))[
            y : y + height, x : x + width
        ]
        assert np.array_equal(
            sample["t1.png"], cv2.resize(window, (64, 64), interpolation=cv2.INTER_AREA)
        )
