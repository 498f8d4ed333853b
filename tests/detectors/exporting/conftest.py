from itertools import accumulate

import pytest
import torch
from timm.models import FeatureInfo

from changen.detectors.encoders import encoder
from changen.detectors.networks.trained import DetectorConfig, save_detector


class Plain(torch.nn.Module):
    """A backbone of four layers, as tracing takes a tenth of a second for each."""

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.ModuleList(
            torch.nn.Conv2d(3 if step == 4 else 8, 8, step, step) for step in (4, 2, 2, 2)
        )
        stages = [{"num_chs": 8, "reduction": 4 << at, "module": str(at)} for at in range(4)]
        self.feature_info = FeatureInfo(stages, range(4))

    def forward(self, pixels):
        return list(accumulate(self.layers, lambda maps, layer: layer(maps), initial=pixels))[1:]


@pytest.fixture
def plain_backbone(monkeypatch):
    monkeypatch.setattr(encoder, "create_body", lambda *_: Plain())


@pytest.fixture(scope="session")
def saved_detector(tmp_path_factory):
    """Saves a small random detector, which is sure of change in some places and not in others."""

    def save(weights="random", **changes):
        usual = {"arch": "changestar", "backbone": "test_resnet", "width": 8}
        usual |= {"classes": ("land", "house", "pond"), "tile": 64, "overlap": 12, "views": 2}
        config, folder = DetectorConfig(**usual | changes), tmp_path_factory.mktemp("detector")
        torch.manual_seed(0)
        network = config.build(weights)
        for member in getattr(network, "members", [network]):
            next(member.change_head.parameters()).data *= 20
        save_detector(config, network, folder)
        return folder

    return save
