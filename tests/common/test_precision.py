"""Hooks tell in which precision each network of a run computes."""

from collections import defaultdict
from threading import get_ident

import numpy as np
import pytest
import torch
from builders import randomised, save, scene, small_pipeline
from diffusers import AutoencoderKL
from torch import nn

import changen
from changen.common.devices import computing_in, tf32_products
from changen.generator.codecs.codec import Codec, FrozenCodec
from changen.generator.folder import save_model
from changen.segmenters.sam.generator import sam_precision

BF16, FP32 = {torch.bfloat16}, {torch.float32}
SMALL = {"backbone": "test_resnet", "backbone_weights": "random"}
BRIEF = {"steps": 1, "batch_size": 2, "precision": "bf16"}


@pytest.fixture
def precisions():
    """The types that layers with weights give, by the file of the module that calls them."""
    seen, callers = defaultdict(set), defaultdict(list)

    def enter(module, _):
        callers[get_ident()].append(type(module).__module__)

    def leave(module, _, output):
        callers[get_ident()].pop()
        if isinstance(module, nn.Linear | nn.Conv2d) and torch.is_tensor(output):
            owners = (one for one in callers[get_ident()] if not one.startswith("torch."))
            seen[next(owners, f"bare {type(module).__name__}")].add(output.dtype)

    hooks = nn.modules.module
    with (
        hooks.register_module_forward_pre_hook(enter),
        hooks.register_module_forward_hook(leave, always_call=True),
    ):
        yield seen


def of(precisions, word):
    return set().union(*(kinds for name, kinds in precisions.items() if word in name))


@pytest.fixture(scope="module")
def paper_model(tmp_path_factory, small_vae):
    network, folder = changen.RSDiT(4, 2, 1, 32, 2), tmp_path_factory.mktemp("paper")
    parts = {"transformer": randomised(network), "vae": AutoencoderKL.from_pretrained(small_vae)}
    save_model(small_pipeline(objective="noise").replace(**parts), folder)
    return folder


@pytest.mark.parametrize(
    ("job", "own"),
    [
        ("synthesize", {"n": 2}),
        ("train_generator", {}),
        ("train_generator", {"cached_crops": 2}),
        ("distill", SMALL | {"adversarial_weight": 0.1}),
        ("train_codec", SMALL | {"width": 8}),
    ],
)
def test_a_generator_its_teacher_and_its_vae(precisions, paper_model, source, tmp_path, job, own):
    start = {"init" if job == "train_generator" else "model": paper_model}
    getattr(changen, job)(source=source, out=tmp_path / "out", size=32, **start, **BRIEF, **own)
    assert precisions.pop("changen.training.generator.trial", FP32) == FP32
    assert of(precisions, "diffusers") == of(precisions, "changen") == of(precisions, "") == BF16


@pytest.mark.parametrize("job", ["train_detector", "clean_masks", "rank_series"])
def test_the_networks_over_a_backbone(precisions, source, tmp_path, job):
    for month in range(1, 9):
        save(tmp_path / f"series/a/2020-0{month}-15.png", scene(month, 32, 32)[0])
    given = {
        "train_detector": {"data": source, "width": 8},
        "clean_masks": {"source": source},
        "rank_series": {"data": tmp_path / "series", "localise": 0},
    }
    getattr(changen, job)(out=tmp_path / "out", size=64, **given[job], **BRIEF, **SMALL)
    assert of(precisions, "") == BF16


@pytest.mark.parametrize("family", ["small_sam", "small_sam2"])
def test_sam(precisions, request, tmp_path, family):
    save(tmp_path / "images/a.png", scene()[0])
    sam = {"checkpoint": request.getfixturevalue(family)[1], "points_per_side": 2, "sam_quality": 0}
    assert changen.segment(source=tmp_path / "images", precision="bf16", **sam).segmented == 1
    assert len(precisions) > 1
    assert of(precisions, "") == BF16


def test_sams_stock_generator_has_only_its_encoder_in_bf16(precisions, small_sam, tmp_path):
    save(tmp_path / "images/a.png", scene()[0])
    sam = {"checkpoint": small_sam[1], "points_per_side": 2, "sam_masks": "stock"}
    changen.segment(source=tmp_path / "images", precision="bf16", **sam)
    assert (of(precisions, "sam.original"), of(precisions, "mask_decoder")) == (BF16, FP32)


def test_sam_takes_bf16_by_itself_only_on_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: True)
    asked = [("auto", "cuda"), ("auto", "cpu"), ("fp16", "cuda")]
    found = [sam_precision(name, torch.device(device)) for name, device in asked]
    assert found == ["bf16", "fp32", "fp32"]


def test_the_fitted_codec_and_the_student_keep_to_fp32(precisions, source, tmp_path):
    small = {"n": 1, "size": 32, "segmenter": "student"}
    changen.synthesize(source=source, out=tmp_path / "out", **small, **BRIEF)
    assert of(precisions, "student") == FP32
    assert of(precisions, "bare Conv2d") == FP32  # the codec is not called as a module
    assert of(precisions, "generator.network") == BF16


def test_a_vae_in_bf16_draws_the_same_noise_and_shuns_fp16(small_vae):
    vae, pixels = AutoencoderKL.from_pretrained(small_vae), torch.rand(1, 3, 32, 32)
    exact = Codec(vae).encode(pixels, torch.Generator().manual_seed(0)).detach()
    for dtype, tolerance in ((torch.bfloat16, 0.03), (torch.float16, 0)):
        with torch.no_grad(), torch.autocast("cpu", dtype):
            found = FrozenCodec(vae).encode(pixels, torch.Generator().manual_seed(0))
        np.testing.assert_allclose(found, exact, atol=tolerance + 1e-6)


@pytest.mark.filterwarnings("ignore:.*CUDA is not available", "ignore:.*TF32")
def test_fp32_keeps_cudnn_from_tf32_until_its_last_block_ends():
    cudnn, gpu = torch.backends.cudnn, torch.device("cuda")
    first, second = computing_in("fp32", gpu), computing_in("fp32", gpu)
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)  # as two threads do
    assert (cudnn.allow_tf32, cudnn.conv.fp32_precision) == (False, "ieee")
    second.__exit__(None, None, None)
    assert cudnn.allow_tf32
    with tf32_products(), computing_in("fp32", gpu):  # as the compiler reads them
        assert cudnn.allow_tf32
        assert torch.backends.cuda.matmul.allow_tf32
    assert torch.get_float32_matmul_precision() == "highest"
