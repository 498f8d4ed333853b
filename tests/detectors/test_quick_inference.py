"""What makes `detect` quick: batches, folded norms and int8."""

import numpy as np
import pytest
import torch
from towns import AFTER, BEFORE, Roofs, painted

from changen.detectors.encoders.dinov2 import Dinov2
from changen.detectors.encoders.int8 import has_int8, to_int8
from changen.detectors.networks import trained
from changen.detectors.networks.trained import DetectorConfig, TrainedDetector, save_detector
from changen.detectors.windows import WindowMapper
from changen.imagery.dates.two_dates import TwoDates


@pytest.mark.skipif(not has_int8(), reason="the CPU has no AVX2")
@pytest.mark.parametrize("attention", [torch.float32, torch.bfloat16])
@torch.no_grad()
def test_int8_gives_nearly_the_same_features_and_passes_nan_on(attention):
    torch.manual_seed(0)
    encoder, pixels = Dinov2("dinov2-small", False).eval(), torch.randn(2, 3, 70, 98)
    encoder.model.blocks = encoder.model.blocks[:2]
    for weights in encoder.model.blocks.parameters():  # so that each part counts
        weights += torch.randn_like(weights) * (0.05 if weights.ndim > 1 else 0.3)
    [exact] = encoder(pixels)
    to_int8(encoder, attention)
    assert 0 < (encoder(pixels)[0] - exact).norm() < 0.08 * exact.norm()
    assert encoder(pixels * torch.nan)[0].isnan().all()


def stored(folder):
    torch.manual_seed(0)
    shape = {"arch": "unet", "backbone": "test_vit+test_resnet", "width": 12, "tile": 64}
    config = DetectorConfig(classes=("ground", "roof"), overlap=8, cell=16, **shape)
    network = config.build()
    for _ in range(30):  # which gives the norms their statistics
        network(torch.from_numpy(np.stack([BEFORE, AFTER])[None, :, :64, :64]))
    save_detector(config, network, folder)
    return folder


def test_the_default_of_a_plain_cpu_and_a_batch_give_the_exact_map(tmp_path, monkeypatch):
    monkeypatch.setattr(trained, "pick_precision", lambda *_: "fp32")
    stored(tmp_path)
    quick, exact = (TrainedDetector(tmp_path, "cpu", one) for one in ("auto", "fp32"))
    pairs = [(BEFORE[:64, x : x + 64], AFTER[:64, x : x + 64]) for x in (0, 40)]
    together = [one.probability for one in quick.predict_all(pairs)]
    alone = [exact.predict(*pair).probability for pair in pairs]
    assert np.allclose(together, alone, atol=1e-4)


def test_batches_give_the_pieces_of_single_windows():
    class Batched(Roofs):
        batch_pixels = 5 * 64**2

        def predict_all(self, pairs):
            sizes.append(len(pairs))
            return super().predict_all(pairs)

    sizes, dates = [], TwoDates(BEFORE, painted(AFTER, 0, (0, 0, 120, 60)))
    single, batched = (list(WindowMapper(one(), None, None)(dates)) for one in (Roofs, Batched))
    assert sizes == [3, 5, 5, 5]
    for one, other in zip(single, batched, strict=True):
        assert one.frame == other.frame
        assert all(map(np.array_equal, one.prediction, other.prediction))
