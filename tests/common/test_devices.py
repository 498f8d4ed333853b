"""Steps of every kind on PyTorch's `meta` device, where a tensor left on the host is an error."""

import re
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import torch
import torchgen
from builders import PROJECT, change_pair, save, scene, small_pipeline
from disasters import xview2_folder
from student.task import SegmenterTask
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import changen
from changen.detectors.encoders.features import Features
from changen.detectors.networks.trained import (
    ARCHITECTURES,
    DetectorConfig,
    TrainedDetector,
    save_detector,
)
from changen.generator.engine import Engine
from changen.generator.folder import save_model
from changen.generator.rsdit import PRESETS, RSDiT, grown
from changen.segmenters.sam.checkpoints import find_checkpoint
from changen.segmenters.sam.generator import MaskGenerator, load_sam
from changen.segmenters.student.segmenter import StudentSegmenter
from changen.training.generator.settings import TrainSettings
from changen.training.loop import Loop
from changen.training.processes import start_accelerator
from changen.training.settings import LoopSettings

SMALL = {"backbone": "test_resnet", "backbone_weights": "random"}
aten, META = torch.ops.aten, torch.device("meta")
# CUDA lets these take tensors of the host: copies, and indices.
MIXING = (aten.copy_, aten.index, aten.index_put_)


class Strict(TorchDispatchMode):
    """Refuses mixed devices as CUDA does, and answers with ones what `meta` cannot know."""

    def __init__(self):
        super().__init__()
        self.waits = []  # each time that the host needed the device to finish
        self.used = set()

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        keywords, kind = keywords or {}, operation.overloadpacket
        tensors = [one for one in tree_leaves((arguments, keywords)) if torch.is_tensor(one)]
        moved_to = keywords.get("device") if kind is aten._to_copy else None
        if not any(one.is_meta for one in tensors):
            if moved_to == META and not keywords.get("non_blocking"):
                self.waits.append("a blocking copy")
            return operation(*arguments, **keywords)
        with self:  # in inference mode, operations arrive before they are taken apart
            if (result := operation.decompose(*arguments, **keywords)) is not NotImplemented:
                return result
        left = [tuple(one.shape) for one in tensors if one.is_cpu and one.ndim]
        assert not left or (kind in MIXING and tensors[0].is_meta), f"{kind} got {left} on the host"
        assert not any(one.is_meta and one.dtype == torch.float64 for one in tensors), "not on MPS"
        self.used.add(operation._schema.name.removeprefix("aten::"))
        to_host = moved_to == torch.device("cpu")
        if not (to_host or depends_on_values(operation, tensors)):
            return operation(*arguments, **keywords)
        self.waits.append(kind.__name__)
        known = tree_map_only(
            torch.Tensor, lambda one: torch.ones(one.shape, dtype=one.dtype), arguments
        )
        result = operation(*known, **keywords)
        return result if to_host else tree_map_only(torch.Tensor, lambda one: one.to(META), result)


def depends_on_values(operation, tensors):
    """By PyTorch's own marks on operations whose result, or its shape, the host has to read."""
    if operation.overloadpacket is aten.index:
        return any(one.dtype == torch.bool for one in tensors[1:])
    return bool(
        {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & {*operation.tags}
    )


@cache
def lacking_on_mps():
    """The operations that have a kernel for CUDA in PyTorch's own table, and none for MPS."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    kernels = defaultdict(str)
    for entry in table.read_text().split("\n- func: ")[1:]:
        lines = re.findall(r"^    ([\w, ]+):", entry, re.MULTILINE)
        kernels[re.match(r"\w+?(?=_?[.(])", entry)[0]] += f" {' '.join(lines)} "
    return {
        name
        for name, keys in kernels.items()
        if re.search(r"\bCUDA\b", keys) and not re.search(r"\b(MPS|Composite)", keys)
    }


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


def test_the_check_knows_what_mps_lacks():
    assert "special_ndtri" in lacking_on_mps()
    assert not {"erfinv", "add"} & lacking_on_mps()


def waits_of_a_step(loop, mode):
    """Those of the second, as the first may still move a table to the device."""
    assert next(loop.state.model.parameters()).is_meta
    batches = loop.batches()
    for _ in range(2):
        mode.waits.clear()
        mode.used.clear()
        assert loop.take_step(batches).is_meta
    assert not {name.rstrip("_") for name in mode.used} & lacking_on_mps()
    return list(mode.waits)


@pytest.fixture
def waits(monkeypatch, quick_fitting):
    """Runs a job up to its loop, and tells what a step of that waits for."""

    class Measured(Exception):
        pass

    def of(job, previews=True, **settings):
        def measure(loop):
            found = waits_of_a_step(loop, mode)
            assert not previews or loop.task.preview(loop.state.average, 1).ndim == 3
            raise Measured(found)

        monkeypatch.setattr(Loop, "run", measure)
        with Strict() as mode, pytest.raises(Measured) as measured:
            job(workers=0, batch_size=2, **settings)
        return measured.value.args[0]

    return of


def of_preset(preset, folder):
    """One block of the preset, as slim as it can be while its tokens are worth sharing."""
    network = RSDiT(
        8, 2, latent_stride=4, **PRESETS[preset] | {"depth": 1, "width": 128, "heads": 2}
    )
    save_model(small_pipeline(objective="noise").replace(transformer=network), folder)
    return folder


def test_the_presets_differ_only_in_size_and_embedder():
    """So `of_preset` takes every path that the whole preset does."""
    assert set().union(*PRESETS.values()) == {
        "depth",
        "width",
        "heads",
        "embedder",
        "condition_width",
    }
    assert set(PRESETS) == set(get_args(TrainSettings.kind("preset")[0]))


@pytest.mark.parametrize("preset", PRESETS)
def test_training_each_preset(waits, source, small_vae, tmp_path, monkeypatch, preset):
    monkeypatch.setitem(PRESETS, preset, PRESETS[preset] | {"depth": 1, "width": 32, "heads": 2})
    codec = {} if preset == "tiny" else {"codec": small_vae}
    settings = {"source": source, "out": tmp_path / "m", "size": 32, "preset": preset, **codec}
    assert waits(changen.train_generator, preset == "tiny", **settings) == []


def test_training_and_distilling_with_looks(waits, source, tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "tiny", PRESETS["tiny"] | {"depth": 1, "width": 32, "heads": 2})
    settings = {"source": source, "size": 32}
    plain, parts = small_pipeline(), {"fills_holes": True, "reads_look": True}
    save_model(plain.replace(transformer=grown(plain.transformer, **parts)), tmp_path / "t")
    assert waits(changen.train_generator, out=tmp_path / "m", reads_look=True, **settings) == []
    assert waits(changen.distill, model=tmp_path / "t", out=tmp_path / "d", **settings) == []


def test_training_with_a_perceptual_loss(waits, source, tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "tiny", PRESETS["tiny"] | {"depth": 1, "width": 32, "heads": 2})
    settings = {"source": source, "out": tmp_path / "m", "size": 32, "perceptual_weight": 1}
    assert waits(changen.train_generator, False, **settings, **SMALL) == []


@pytest.mark.parametrize("preset", ["B", "B-light"])
@pytest.mark.parametrize(
    ("job", "own"),
    [("train_codec", SMALL | {"width": 8}), ("distill", SMALL | {"adversarial_weight": 0.1})],
)
def test_adding_to_a_model_with_either_embedder(waits, source, tmp_path, preset, job, own):
    model = of_preset(preset, tmp_path / "start")
    assert (
        waits(getattr(changen, job), model=model, source=source, out=tmp_path / "m", size=32, **own)
        == []
    )


@pytest.mark.parametrize("job", ["train_generator", "distill"])
def test_the_check_sees_the_waits_of_mask_reuse(waits, source, tmp_path, job):
    start = {"model" if job == "distill" else "init": of_preset("B", tmp_path / "start")}
    settings = {"source": source, "out": tmp_path / "m", "size": 32, "sparing": "on"}
    assert "_unique2" in waits(getattr(changen, job), False, **settings, **start)


@pytest.mark.parametrize("arch", ARCHITECTURES)
def test_training_a_detector(waits, source, tmp_path, arch):
    if arch == "changestar-damage":  # the form that ChangeStar takes on graded pairs
        source, arch = xview2_folder(tmp_path / "xview2"), "changestar"
    settings = {"data": source, "out": tmp_path / "d", "arch": arch, "width": 8, "size": 64}
    assert waits(changen.train_detector, **settings, **SMALL) == []


def test_cleaning_masks(waits, source, tmp_path):
    assert waits(changen.clean_masks, source=source, out=tmp_path / "c", size=64, **SMALL) == []


def test_ordering_series(waits, tmp_path):
    for month in range(1, 9):
        save(tmp_path / f"series/a/2020-0{month}-15.png", scene(month, 32, 32)[0])
    assert waits(changen.rank_series, data=tmp_path / "series", out=tmp_path / "r", **SMALL) == []


def test_training_the_student_segmenter(waits, tmp_path):
    examples = [(scene(0, 32, 32)[0], np.ones((8, 16, 16), np.float32))] * 16

    def job(**settings):
        loop = LoopSettings(optimizer="muon", steps=4, **settings)
        Loop(SegmenterTask(examples, tmp_path), loop, start_accelerator(loop), tmp_path).run()

    assert waits(job) == []


def test_no_training_task_is_left_out():
    paths = [*PROJECT.glob("changen/**/*.py"), *PROJECT.glob("pipelines/student/*.py")]
    sources = (path.read_text() for path in paths)
    tasks = {name for text in sources for name in re.findall(r"^class (\w+)Task\b", text, re.M)}
    of_generators = {"Generator", "Codec", "Distill"}
    assert tasks == of_generators | {"Detector", "Fold", "Ordering", "Segmenter"}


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
        waits.append(len(mode.waits))
    assert waits[0] == waits[1] <= 4


@pytest.mark.parametrize("preset", ["tiny", "B", "B-light"])
def test_the_network_never_waits_unless_it_shares_tokens(preset):
    parts = {"fills_holes": True, "reads_look": True, "shaded_classes": [1], "detail_width": 8}
    sizes = PRESETS[preset] | {"depth": 1, "width": 128, "heads": 2, "learn_variance": False}
    network = RSDiT(8, 2, latent_stride=4, **sizes, **parts).to(META)
    model = small_pipeline().replace(transformer=network)
    condition, latent = torch.ones(2, 2, 32, 32, device=META), torch.ones(2, 8, 8, 8, device=META)
    with Strict() as mode, torch.no_grad():
        look = model.look_of(latent, condition, latent, latent[:, :1] > 0)
        guided = model.denoisers(condition, (8, 8), 2, shares=False, look=look)[1]
        assert guided(latent, latent[:, 0, 0, 0]).shape == latent.shape
    assert mode.waits == []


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
        assert StudentSegmenter("meta").fields([image])[0].shape == (7, 64, 64)
        for checkpoint in (small_sam[1], small_sam2[1]):
            sam = load_sam(find_checkpoint(checkpoint), META)
            assert MaskGenerator(sam, 2, 0.5, 0.5).candidates(sam.embed(image), (1, 1))
