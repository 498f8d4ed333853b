"""The program that `Worker` starts. It answers each line of JSON on its input with one."""

import copy
import json
import logging
import os
import platform
import socket
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import torch
from accelerate.utils import gather_object

from changen import __version__
from changen.common.devices import computing_in, pick_device, pick_precision
from changen.common.errors import ChangenError, require
from changen.common.processes.allocator import keep_freed_memory
from changen.common.processes.threads import own_cores
from changen.common.progress import counted
from changen.common.randomness import stream
from changen.common.tiles import BUILDING_CLASSES
from changen.diagnosis.findings import Choices
from changen.diagnosis.jobs import Jobs
from changen.diagnosis.run import OUT_OF_MEMORY
from changen.generator.engine import Engine, usual_batch_size
from changen.generator.patch_autoencoder import PatchAutoencoder
from changen.generator.pipeline import ChangenPipeline
from changen.generator.rsdit import PRESETS, RSDiT
from changen.generator.sampling.objectives import OBJECTIVES, objective_of
from changen.imagery.drawn_masks import draw_mask
from changen.imagery.rasters import jpeg_parts
from changen.training.generator.new_model import FITTED_CHANNELS, FLOW_NETWORK
from changen.training.generator.settings import MASK_REUSE, TrainSettings
from changen.training.processes import StopRequest, start_accelerator
from changen.training.settings import LoopSettings

PAINTING_STEPS, LEAST_CALLS, LEAST_SECONDS = 4, 2, 0.5
LIBRARIES = ("torch", "accelerate", "diffusers", "transformers", "timm", "xformers", "triton")
TIMEOUT_MINUTES, SUMMED_VALUES = 1.0, 2**22
FRAMES_SHOWN = 3
# After any other error, a GPU may refuse all further work in this process.
HARMLESS = (ChangenError, torch.OutOfMemoryError)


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


def describe(device: str) -> dict[str, Any]:
    """A bug report's facts, which name no user, host or folder, and the precisions to try."""
    found = pick_device(device)
    usual = pick_precision("auto", found)
    facts = {
        "changen": __version__,
        "python": platform.python_version(),
        "system": platform.platform(),
        "libraries": ", ".join(filter(None, map(_version, LIBRARIES))),
        "gdal": rasterio.__gdal_version__,
        "large JPEGs": "read in part"
        if jpeg_parts.library()
        else f"read whole. {jpeg_parts.ADVICE}",
        "cores": f"{own_cores()} of {os.cpu_count()}, {torch.backends.cpu.get_cpu_capability()}",
        "device": _device(found),
        "precision": f"'auto' is {usual}",
    }
    precisions = ["fp32", *["tf32"] * (found.type == "cuda"), *["bf16"] * (usual == "bf16")]
    precisions += ["fp16"] * (found.type != "cpu")  # Accelerate does not train in it on a CPU
    return {"facts": facts, "device": str(found), "precisions": precisions, "usual": usual}


def _version(name: str) -> str | None:
    try:
        return f"{name} {metadata.version(name)}"
    except metadata.PackageNotFoundError:
        return None


def _device(device: torch.device) -> str:
    if device.type == "cpu" and (built := torch.accelerator.current_accelerator()):
        return (
            f"cpu (PyTorch is built for {built.type}, and sees {torch.accelerator.device_count()})"
        )
    if device.type != "cuda":
        return str(device)
    gpu = torch.cuda.get_device_properties(device)
    return (
        f"{device} of {torch.cuda.device_count()}, {gpu.name}, {gpu.total_memory / 1e9:.0f} GB, "
        f"capability {gpu.major}.{gpu.minor}, runtime {torch.version.cuda or torch.version.hip}"
    )


def talk(device: str, ranks: int) -> str:
    """Tries each means by which training's ranks talk, and tells how they are joined."""
    if device == "cpu":
        os.environ["ACCELERATE_USE_CPU"] = "true"
    settings = LoopSettings(batch_size=ranks, precision="fp32", timeout_minutes=TIMEOUT_MINUTES)
    accelerator = start_accelerator(settings)
    own, rank = accelerator.device, accelerator.process_index
    require(
        accelerator.num_processes == ranks,
        f"The launcher started {ranks} processes, and {accelerator.num_processes} have met.",
    )
    accelerator.wait_for_everyone()
    machines = set(gather_object([socket.gethostname()]))
    StopRequest(ranks, TIMEOUT_MINUTES).agreed()

    layer = torch.nn.Linear(1, 1, bias=False)
    shared = accelerator.prepare_model(layer)
    accelerator.backward(shared(torch.full((1,), float(rank), device=own)).sum())
    assert layer.weight.grad is not None
    mean = float(layer.weight.grad)
    require(abs(mean - (ranks - 1) / 2) < 1e-3, f"The ranks' gradients were not averaged: {mean}.")

    values, start = torch.ones(SUMMED_VALUES, device=own), time.perf_counter()
    require(bool((accelerator.reduce(values, "sum") == ranks).all()), "A sum came back wrong.")
    speed = values.nbytes / (time.perf_counter() - start) / 1e6
    backend = torch.distributed.get_backend()
    accelerator.end_training()
    return f"{ranks} on {counted(len(machines), 'machine')} over {backend}, {speed:,.0f} MB/s"


def explained(error: Exception) -> str:
    """With the last places in the code, by their files' names alone."""
    if isinstance(error, torch.OutOfMemoryError):
        return OUT_OF_MEMORY
    if isinstance(error, ChangenError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)[-FRAMES_SHOWN:]
    places = " < ".join(f"{Path(one.filename).name}:{one.lineno}" for one in reversed(frames))
    lines = str(error).strip().splitlines()[:FRAMES_SHOWN]
    return "\n".join([f"{type(error).__name__} at {places}", *(line[:300] for line in lines)])


def serve(folder: Path) -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # libraries print too
    logging.disable(logging.WARNING)
    keep_freed_memory()
    jobs = Jobs(folder)
    probes: dict[str, Callable[..., Any]] = {
        "describe": describe,
        "talk": talk,
        "check": lambda *given: asdict(jobs.check(*given)),
        "usual_batches": usual_batches,
        "synth": synth,
        "train": train,
    }
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        try:
            answer = {"result": probes[name](*arguments)}
        except Exception as error:
            answer = {"error": explained(error), "harmless": isinstance(error, HARMLESS)}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
