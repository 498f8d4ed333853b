import json
from pathlib import Path

import numpy as np
import pytest
import torch
from builders import pair_folder, scene

from changen.detectors.networks.trained import (
    DetectorConfig,
    TrainedDetector,
    read_config,
    save_detector,
)

CLASSES = ("unknown", "land", "building", "water", "tree")
PAIR = [scene(seed, 70, 90)[0] for seed in (0, 1)]


def stored(folder, odds=None):
    torch.manual_seed(0)
    shape = {"arch": "contrast", "backbone": "test_resnet", "width": 8, "tile": 64, "overlap": 0}
    config = DetectorConfig(classes=CLASSES, cover_width=6, views=2, **shape)
    network = config.build()
    if odds:
        for layer in (network.cover.coarse, network.cover.edges[-1]):
            layer.weight.data.zero_()
            layer.bias.data = torch.tensor(odds).log() / 2
    folder.mkdir(exist_ok=True)
    save_detector(config, network, folder)
    return folder


@pytest.mark.parametrize(
    ("odds", "name"), [((0.2, 0.1, 0.6, 0.1), "water"), ((0.25, 0.2, 0.3, 0.25), "unknown")]
)
def test_an_unsure_class_is_unknown(tmp_path, odds, name):
    classes = TrainedDetector(stored(tmp_path, odds)).predict(*PAIR).classes
    assert classes.shape == (2, 70, 90)
    assert np.unique(classes).tolist() == [CLASSES.index(name)]
    assert json.loads(Path(tmp_path, "detector.json").read_text())["format_version"] == 3


def test_other_classes_replace_the_head_and_keep_the_rest(train_detector, tmp_path):
    start, out = stored(tmp_path / "start"), tmp_path / "tuned"
    train_detector(
        pair_folder(tmp_path / "real"), out, "--init", start, "--steps", 1, "--learning-rate", 1e-9
    )
    assert (read_config(out).classes, read_config(out).cover_width) == ((), None)
    first, tuned = (TrainedDetector(one, precision="fp32").network for one in (start, out))
    torch.testing.assert_close(first.members[0].mixer.state_dict(), tuned.mixer.state_dict())
