from functools import partial

import numpy as np
import pytest
import torch
from builders import manifest, scene, small_pipeline

from changen import ChangenError
from changen.generator.engine import Engine
from changen.generator.rsdit import RSDiT

CPU = torch.device("cpu")


def paint(engine):
    images, masks = map(np.stack, zip(*(scene(seed, 32, 32) for seed in range(5)), strict=True))
    noise = [torch.Generator().manual_seed(seed) for seed in range(5)]
    ratios = [0, 1, 0.5, 1, 0]
    return engine.paint(images, masks, masks > 0, noise, guidance_ratio=ratios).astype(int)


def with_memory_for(monkeypatch, images):
    denoise, tried = RSDiT.denoise, []

    def limited(network, latent, *rest):
        tried.append(len(latent))
        if len(latent) > images:
            raise torch.OutOfMemoryError
        return denoise(network, latent, *rest)

    monkeypatch.setattr(RSDiT, "denoise", limited)
    return tried


def test_a_batch_that_does_not_fit_is_painted_in_parts(monkeypatch):
    engine = Engine(small_pipeline(), CPU, "fp32")
    whole, tried = paint(engine), with_memory_for(monkeypatch, 3)
    assert np.abs(paint(engine) - whole).max() <= 1
    paint(engine)
    assert tried.count(5) == 1


def test_too_little_memory_for_one_image_is_named(monkeypatch):
    with_memory_for(monkeypatch, 0)
    with pytest.raises(ChangenError, match="too little memory"):
        paint(Engine(small_pipeline(), CPU, "fp32"))


@pytest.mark.parametrize("precision", ["tf32", "bf16", "fp16"])
def test_each_precision_paints_the_same_picture(precision):
    exact, reduced = (paint(Engine(small_pipeline(), CPU, name)) for name in ("fp32", precision))
    assert np.abs(exact - reduced).mean() < 3
    assert not torch.backends.cuda.matmul.allow_tf32


@pytest.mark.parametrize("callers", ["tf32", "ieee"])
@pytest.mark.parametrize("precision", ["tf32", "fp32"])
def test_a_callers_choice_of_products_is_no_error_and_stands(request, callers, precision):
    matmul, seen = torch.backends.cuda.matmul, set()
    request.addfinalizer(partial(setattr, matmul, "fp32_precision", matmul.fp32_precision))
    matmul.fp32_precision = callers
    engine = Engine(small_pipeline(), CPU, precision)
    first = engine.pipeline.transformer.x_embedder
    first.register_forward_hook(lambda *_: seen.add(matmul.fp32_precision))
    paint(engine)
    assert seen == {"tf32" if precision == "tf32" else callers}
    assert matmul.fp32_precision == callers


def test_blocks_compile_once_whatever_the_masks_hold(monkeypatch):
    monkeypatch.setattr("changen.generator.network.equal_parts.WORTH_SHARING", 0)
    expected, compile_function, traced = (
        paint(Engine(small_pipeline(), CPU, "fp32")),
        torch.compile,
        [],
    )

    def tracing(graph, _):
        traced.append(graph)
        return graph

    monkeypatch.setattr(
        torch, "compile", partial(compile_function, backend=tracing, fullgraph=True)
    )
    compiled = Engine(small_pipeline(), CPU, "tf32", compiled=True)
    assert np.abs(paint(compiled) - expected).max() <= 1
    for share in (0, 0.02, 0.5):
        compiled.paint(
            None, (np.random.default_rng(0).random((5, 32, 32)) < share).view(np.uint8), None
        )
    assert len(traced) == 2  # blocks with windows, and global ones


def test_fast_is_a_setting_of_the_set(synth, tmp_path):
    synth(tmp_path / "out", "--fast")
    assert {"fast": True, "steps": 1}.items() <= manifest(tmp_path / "out")["settings"].items()
    assert "fast" in synth(tmp_path / "out", "--no-fast", "--steps", 1, code=2).err
