"""The networks, codecs and scenes that speed.py times. All weights are random."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers import AutoencoderKL

from changen import ChangenPipeline, EventSimulator, RSDiT
from changen.common.devices import pick_device
from changen.common.tiles import BUILDING_CLASSES
from changen.generator.rsdit import PRESETS, grown
from changen.generator.sampling.objectives import NoisePrediction
from changen.synthesis.planning import make_plan
from changen.synthesis.settings import SynthSettings
from changen.training.add_ons.codec import new_codec
from changen.training.add_ons.distillation import as_few_step
from changen.training.add_ons.settings import CodecSettings, DistillSettings

DEVICE = pick_device()
VAE_BLOCKS = {"down": "DownEncoderBlock", "up": "UpDecoderBlock"}
STUDENT_STEPS: int = DistillSettings.model_fields["student_steps"].default


def seconds(work: Callable[[], Any]) -> float:
    wait = torch.accelerator.synchronize if DEVICE.type != "cpu" else lambda: None
    wait()
    start = time.perf_counter()
    work()
    wait()
    return time.perf_counter() - start


def our_network(preset: str = "B") -> RSDiT:
    torch.manual_seed(0)
    network = RSDiT(condition_channels=2, **PRESETS[preset]).eval()
    for weights in network.parameters():
        if not weights.any():  # modulation and output start at zero, which would hide any error
            weights.data.normal_(0, 0.02)
    return network


def stable_diffusion_vae() -> Any:
    torch.manual_seed(0)
    blocks = {f"{way}_block_types": (f"{kind}2D",) * 4 for way, kind in VAE_BLOCKS.items()}
    return AutoencoderKL(
        **blocks, block_out_channels=(128, 256, 512, 512), layers_per_block=2
    ).eval()


def our_pipeline(vae: Any) -> ChangenPipeline:
    return ChangenPipeline(our_network(), vae, NoisePrediction().scheduler, BUILDING_CLASSES)


def our_student(teacher: ChangenPipeline) -> ChangenPipeline:
    """Of the shape that `changen train-codec` and `changen distill` give it by default."""
    small = new_codec(teacher.vae, CodecSettings.model_fields["width"].default).eval()
    student = as_few_step(
        teacher, grown(teacher.transformer, takes_guide=True).eval(), STUDENT_STEPS, 1.0
    )
    return student.replace(fast_vae=small)


def scenes(data: Path, size: int, indices: range) -> tuple[Any, Any, Any]:
    """A batch of images, their masks after an event, and the change."""
    source = data / "buildings-open"
    name = str(source) if source.is_dir() else "layouts"
    settings = SynthSettings(source=name, n=1, size=size, zoom_out=1, object_focus=0)
    reader, found = make_plan(settings).reader(), []
    for index in indices:
        tile = reader.tile(index)
        event = EventSimulator()(tile.mask, np.random.default_rng(index))
        image = np.zeros((size, size, 3), np.uint8) if tile.image is None else tile.image
        found.append((image, event.mask, event.change == 1))
    images, masks, change = map(np.stack, zip(*found, strict=True))
    return images, masks, change
