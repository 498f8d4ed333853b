"""How quickly a network of a preset paints and trains, under one choice of flags."""

import copy
import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from changen.common.devices import computing_in, pick_precision
from changen.common.randomness import stream
from changen.common.tiles import BUILDING_CLASSES
from changen.diagnosis.findings import Choices
from changen.generator.codecs.patch_autoencoder import PatchAutoencoder
from changen.generator.engine import Engine, usual_batch_size
from changen.generator.network.rsdit import PRESETS, RSDiT
from changen.generator.pipeline import ChangenPipeline
from changen.generator.sampling.objectives import OBJECTIVES, objective_of
from changen.imagery.drawn_masks import draw_mask
from changen.training.generator.new_model import FITTED_CHANNELS, FLOW_NETWORK
from changen.training.generator.settings import MASK_REUSE, TrainSettings

PAINTING_STEPS, LEAST_CALLS, LEAST_SECONDS = 4, 2, 0.5


@lru_cache(1)
def _model(preset: str) -> ChangenPipeline:
    """Its codec is linear, as no flag that is timed bears on the codec."""
    tiny = preset == "tiny"
    channels, stride = (FITTED_CHANNELS, 4) if tiny else (4, 8)
    parts = PRESETS[preset] | (FLOW_NETWORK if tiny else {})
    network = RSDiT(channels, 2, learn_variance=not tiny, latent_stride=stride, **parts)
    scheduler = OBJECTIVES["flow" if tiny else "noise"]().scheduler
    return ChangenPipeline(network, PatchAutoencoder(channels, stride), scheduler, BUILDING_CLASSES)


def _masks(count: int, size: int) -> np.ndarray:
    return np.stack([draw_mask(size, stream(0, "timing", number)) for number in range(count)])


def _calls_a_second(call: Callable[[], Any], device: torch.device) -> float:
    """The first call warms up, or compiles."""

    def finish() -> None:
        call()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)

    finish()
    calls, start = 0, time.perf_counter()
    while calls < LEAST_CALLS or time.perf_counter() - start < LEAST_SECONDS:
        finish()
        calls += 1
    return calls / (time.perf_counter() - start)


def usual_batches(preset: str, size: int, device: str) -> dict[str, int]:
    training = TrainSettings.gather(None, {"source": "-", "out": "-", "preset": preset}).batch_size
    return {"synth": usual_batch_size(torch.device(device), size), "train": training}


def synth(preset: str, size: int, device: str, choices: Choices) -> float:
    """Images a second, in a few steps each."""
    own, chosen = torch.device(device), {"precision": "auto", "attention": "torch"} | choices
    count = chosen.get("batch_size") or usual_batch_size(own, size)
    model = _model(preset).replace(transformer=copy.deepcopy(_model(preset).transformer))
    engine = Engine(model, own, chosen["precision"], chosen["attention"], "compile" in chosen)
    masks = _masks(int(count), size)
    rate = _calls_a_second(lambda: engine.paint(None, masks, None, steps=PAINTING_STEPS), own)
    if engine.most_images:
        raise torch.OutOfMemoryError
    return len(masks) * rate


def train(preset: str, size: int, device: str, choices: Choices) -> float:
    """Crops a second, through the loss and its gradients."""
    own, model = torch.device(device), _model(preset)
    network, objective = copy.deepcopy(model.transformer).to(own), objective_of(model.scheduler)
    network.use_attention(choices.get("attention", "torch"))
    network.reuses_mask_work = MASK_REUSE[choices.get("mask_reuse", "auto")]
    for block in network.blocks if "compile" in choices else ():
        block.compile_fixed_part()
    count = usual_batches(preset, size, device)["train"] // choices.get("accumulation", 1)
    condition = model.encode_condition(torch.from_numpy(_masks(count, size)).to(own))
    side, generator = size // model.vae.stride, torch.Generator(own)
    clean = torch.randn(count, model.vae.config["latent_channels"], side, side, device=own)
    precision = pick_precision(choices.get("precision", "auto"), own)

    def step() -> None:
        with computing_in(precision, own):
            loss = objective.loss(lambda x, at: network(x, at, condition), clean, generator)
        loss.mean().backward()

    return count * _calls_a_second(step, own)
