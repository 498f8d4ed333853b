"""Steps of every kind on PyTorch's `meta` device, where a tensor left on the host is an error."""

import numpy as np
import pytest
import torch
from builders import change_pair, scene, small_pipeline
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from changen.detectors.encoders.features import Features
from changen.detectors.networks.trained import DetectorConfig, TrainedDetector, save_detector
from changen.generator.engine import Engine
from changen.generator.folder import save_model
from changen.segmenters.sam.checkpoints import find_checkpoint
from changen.segmenters.sam.generator import MaskGenerator, load_sam
from changen.segmenters.student.segmenter import StudentSegmenter
from changen.training.codec import run as codec_run
from changen.training.codec.settings import CodecSettings
from changen.training.detector import run as detector_run
from changen.training.detector.settings import DetectorSettings
from changen.training.distillation import run as distillation_run
from changen.training.distillation.settings import DistillSettings
from changen.training.generator import run as generator_run
from changen.training.generator.settings import TrainSettings

aten, META = torch.ops.aten, torch.device("meta")
# CUDA lets these take tensors of the host: copies, and indices.
MIXING = (aten.copy_, aten.index, aten.index_put_)


class Strict(TorchDispatchMode):
    """Refuses mixed devices as CUDA does, and answers with ones what `meta` cannot know."""

    def __init__(self):
        super().__init__()
        self.waits = 0  # how often the host needed a value from the device

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        keywords, kind = keywords or {}, operation.overloadpacket
        tensors = [one for one in tree_leaves((arguments, keywords)) if torch.is_tensor(one)]
        if not any(one.is_meta for one in tensors):
            return operation(*arguments, **keywords)
        with self:  # in inference mode, operations arrive before they are taken apart
            if (result := operation.decompose(*arguments, **keywords)) is not NotImplemented:
                return result
        left = [tuple(one.shape) for one in tensors if one.is_cpu and one.ndim]
        assert not left or (kind in MIXING and tensors[0].is_meta), f"{kind} got {left} on the host"
        to_host = kind is aten._to_copy and keywords.get("device", META).type == "cpu"
        by_mask = kind is aten.index and any(one.dtype == torch.bool for one in tensors[1:])
        if not (to_host or by_mask or kind in (aten._local_scalar_dense, aten.nonzero)):
            return operation(*arguments, **keywords)
        self.waits += 1
        known = tree_map_only(
            torch.Tensor, lambda one: torch.ones(one.shape, dtype=one.dtype), arguments
        )
        result = operation(*known, **keywords)
        return result if to_host else tree_map_only(torch.Tensor, lambda one: one.to(META), result)


@pytest.fixture(autouse=True)
def _as_an_accelerator(monkeypatch):
    """`meta` has no generator and no autocast of its own."""
    generator, autocast = torch.Generator, torch.autocast
    monkeypatch.setattr("changen.training.loop.torch", Proxy(Generator=lambda _: generator()))
    monkeypatch.setattr(torch, "autocast", lambda _, *rest, **more: autocast("cpu", *rest, **more))
    monkeypatch.setenv("ACCELERATE_TORCH_DEVICE", "meta")
    monkeypatch.setattr("accelerate.PartialState._shared_state", {})
    monkeypatch.setattr("accelerate.state.AcceleratorState._shared_state", {})


class Proxy:
    def __init__(self, **replaced):
        vars(self).update(replaced)

    def __getattr__(self, name):
        return getattr(torch, name)


def test_the_check_notices_a_tensor_on_the_host():
    with Strict(), pytest.raises(AssertionError, match="on the host"):
        torch.conv2d(torch.ones(1, 1, 3, 3, device=META), torch.ones(1, 1, 1, 1))


def assert_steps_without_waiting(prepare, settings):
    with Strict() as mode:
        loop = prepare(settings)
        assert next(loop.state.model.parameters()).is_meta
        batches, mode.waits = loop._batches(), 0
        assert all(loop._step(batches).is_meta for _ in range(2))
        assert mode.waits == 0
        assert loop.task.preview(loop.state.average, 1).ndim == 3


@pytest.mark.parametrize(("objective", "optimizer"), [("flow", "muon"), ("noise", "adamw")])
def test_training_a_generator(source, tmp_path, objective, optimizer):
    save_model(small_pipeline(objective=objective), tmp_path / "start")
    small = {"size": 32, "batch_size": 2, "workers": 0, "init": tmp_path / "start"}
    settings = TrainSettings(source=source, out=tmp_path / "m", optimizer=optimizer, **small)
    assert_steps_without_waiting(generator_run.prepare_training, settings)


def test_training_a_codec(source, model, tmp_path):
    small = {"backbone": "test_resnet", "backbone_weights": "random", "width": 8, "size": 32}
    settings = CodecSettings(model=model, source=source, out=tmp_path / "m", workers=0, **small)
    assert_steps_without_waiting(codec_run.prepare_training, settings)


def test_distilling(source, model, tmp_path):
    settings = DistillSettings(model=model, source=source, out=tmp_path / "m", workers=0, size=32)
    assert_steps_without_waiting(distillation_run.prepare_training, settings)


@pytest.mark.parametrize("arch", ["changestar", "sam-cd", "sa-cdnet"])
def test_training_a_detector(source, tmp_path, arch):
    small = {"backbone": "test_resnet", "backbone_weights": "random", "width": 8, "size": 64}
    settings = DetectorSettings(data=source, out=tmp_path / "d", arch=arch, workers=0, **small)
    assert_steps_without_waiting(detector_run.prepare_training, settings)


@pytest.mark.parametrize("objective", ["flow", "noise"])
@pytest.mark.parametrize("fast", [False, True])
def test_painting_waits_no_more_for_more_steps(objective, fast):
    engine, waits = Engine(small_pipeline(objective=objective), META, "fp32"), []
    images, masks = (np.stack([layer] * 2) for layer in scene(0, 32, 32))
    for steps in (2, 5):
        noise = [torch.Generator() for _ in images]
        with Strict() as mode:
            sampling = {
                "steps": steps,
                "fast": fast,
                "condition_scale": 2,
                "guidance_ratio": [1, 0],
            }
            assert engine.paint(images, masks, masks > 0, noise, **sampling).shape == images.shape
        waits.append(mode.waits)
    assert waits[0] == waits[1] <= 2


@pytest.mark.parametrize("arch", ["changestar", "sam-cd", "sa-cdnet"])
def test_detecting(tmp_path, arch):
    config = DetectorConfig(
        arch=arch, backbone="test_resnet", width=8, classes=(), tile=64, overlap=8, views=4
    )
    save_detector(config, config.build(), tmp_path)
    detector, (before, after, truth) = TrainedDetector(tmp_path, "meta"), change_pair(0)
    with Strict():
        assert detector.predict(before, after).change.shape == truth.shape


def test_features_and_segmenters(small_sam, small_sam2):
    image = scene(0, 64, 64)[0]
    with Strict():
        assert Features("test_resnet", "random", "meta", "fp32")(image).shape[:2] == (4, 4)
        assert StudentSegmenter("meta").fields(image).shape == (7, 64, 64)
        for checkpoint in (small_sam[1], small_sam2[1]):
            sam = load_sam(find_checkpoint(checkpoint), META)
            assert MaskGenerator(sam, 2, 0.5, 0.5).candidates(sam.embed(image), (1, 1))
