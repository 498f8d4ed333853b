import numpy as np
import pytest
import torch

from changen import ChangenError
from changen.detectors.networks.network import Logits, mean_over_views
from changen.detectors.networks.trained import DetectorConfig, TrainedDetector, save_detector
from changen.detectors.settings import MappingSettings

PAIRS = np.random.default_rng(0).integers(256, size=(1, 2, 40, 56, 3), dtype=np.uint8)


def red_plus_column(pairs):
    red = pairs[..., 0].float() + torch.arange(pairs.shape[3])
    return Logits(red[:, :1], red[:, :, None])


@pytest.mark.parametrize("views", [2, 4])
def test_views_line_up_with_the_pair_and_cancel_a_bias_of_position(views):
    pairs = torch.from_numpy(PAIRS)
    found, red = mean_over_views(red_plus_column, pairs, views), pairs[..., 0] + 27.5
    assert torch.equal(found.change, red[:, :1])
    assert torch.equal(found.classes, red[:, :, None])


@pytest.fixture
def folder(tmp_path):
    shape = {"arch": "changestar", "backbone": "test_resnet", "width": 8, "classes": ()}
    config = DetectorConfig(**shape, tile=64, overlap=16, views=2)
    torch.manual_seed(0)
    network = config.build().eval()
    with torch.no_grad():  # so that half of the pixels are change
        network.change_head.bias -= network(torch.from_numpy(PAIRS)).change.median()
    save_detector(config, network, tmp_path)
    return tmp_path


@pytest.mark.parametrize(("views", "alike"), [(None, True), (1, False), (4, True)])
def test_a_scene_turned_over_gives_the_same_map(folder, views, alike):
    detector = TrainedDetector(folder, "cpu", "fp32", views)
    upright = detector.predict(*PAIRS[0]).change
    turned = detector.predict(*PAIRS[0, :, ::-1, ::-1]).change[::-1, ::-1]
    assert 0.1 < upright.mean() < 0.9
    assert ((upright == turned).mean() > 0.999) == alike


def test_views_that_cannot_be_taken_are_refused(folder):
    with pytest.raises(ChangenError, match="1, 2 or 4 views, not 3"):
        TrainedDetector(folder, views=3)
    with pytest.raises(ChangenError, match="--views goes with a trained detector"):
        MappingSettings(detector="cva", views=2)
