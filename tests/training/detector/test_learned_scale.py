import json

import pytest
from builders import change_pair, pair_folder
from gis import geotiff, grid

from changen.detectors.networks.trained import read_config
from changen.training.detector.pair_sources import open_training_pairs
from changen.training.detector.settings import DetectorSettings


def placed(root, folders, sizes):
    for number, metres in enumerate(sizes):
        for folder, pixels in zip(folders, change_pair(number), strict=True):
            if folder:
                (root / folder).mkdir(parents=True, exist_ok=True)
                geotiff(root / folder / f"{number}.tif", pixels, grid(size=metres))
    return root


def sizes_of(data, stated=None):
    return open_training_pairs(DetectorSettings(data=data, out=data)).pixel_sizes(stated)


@pytest.mark.parametrize("folders", [("A", "B", "label"), (None, "images", "masks")])
def test_georeferencing_gives_the_range_and_comes_before_the_flag(tmp_path, folders):
    assert sizes_of(placed(tmp_path, folders, [0.25, 2, 0.5]), (9, 9)) == (0.25, 2)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (("--gsd", 0.75), (0.75, 0.75)),
        (("--rescale", 0.5), (1, 1)),
        (("--zoom-out", 4), (0.5, 1.5)),  # the scenes are only three tiles high
    ],
    ids=str,
)
def test_shards_have_the_scale_at_which_they_were_cut(changen, tmp_path, flags, expected):
    source = placed(tmp_path / "source", (None, "images", "masks"), [0.5, 0.5])
    making = ("--method", "pseudo-pair", "--size", 32, "--n", 40, "--out", tmp_path / "pairs")
    changen("synth", "--source", source, *making, "--zoom-out", 1, *flags)
    assert sizes_of(tmp_path / "pairs", (0.5, 0.5)) == pytest.approx(expected, rel=0.1)


def test_fine_tuning_takes_the_datas_scale_or_else_keeps_the_first(train_detector, tmp_path):
    plain = pair_folder(tmp_path / "plain")
    assert "is unknown" in train_detector(plain, tmp_path / "first").err
    assert read_config(tmp_path / "first").gsd is None
    train_detector(plain, tmp_path / "first", "--pixel-size", "0,4")  # said late
    fine = placed(tmp_path / "fine", ("A", "B", "label"), [0.125])
    for data, metres in ((plain, 0.4), (fine, 0.125)):
        out = tmp_path / f"tuned-{data.name}"
        assert f"to {metres} m" in train_detector(data, out, "--init", tmp_path / "first").err
        assert json.loads((out / "detector.json").read_text())["gsd"] == [metres, metres]
    train_detector(plain, tmp_path / "first", "--steps", 3)
    assert read_config(tmp_path / "first").gsd == (0.4, 0.4)
