"""The authors' RS-DiT, fetched from PyPI for comparison alone."""

import importlib.util
import subprocess
import sys
from typing import Any

import torch
from diffusers import DDIMScheduler
from torch import Tensor

from changen.common.files.storage import default_cache_folder

RELEASE = "torchange==0.0.4"


def authors_network(label_channels: int) -> Any:
    """RS-DiT-B/2. Its file is loaded alone, as the package imports many other libraries."""
    folder = default_cache_folder() / "benchmarks" / RELEASE
    path = folder / "torchange/models/changen2/rsdit.py"
    if not path.is_file():
        install = ["install", "--quiet", "--no-deps", "--target", str(folder), RELEASE]
        subprocess.run([sys.executable, "-m", "pip", *install], check=True, stdout=sys.stderr)
    spec = importlib.util.spec_from_file_location("authors_rsdit", path)
    assert spec is not None
    assert spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.RSDiT_B_2(label_channels=label_channels)


@torch.no_grad()
def plain_ddim(network: Any, noise: Tensor, condition: Tensor, steps: int, taken: int) -> Tensor:
    """The first `taken` of `steps` steps."""
    scheduler = DDIMScheduler(clip_sample=False, timestep_spacing="trailing")
    scheduler.set_timesteps(steps)
    latent, on_device = noise, scheduler.timesteps.to(noise.device)
    for step in range(taken):
        output = network(latent, on_device[step].expand(len(latent)), condition)
        predicted = output[:, : latent.shape[1]].float()
        latent = scheduler.step(predicted, scheduler.timesteps[step], latent).prev_sample
    return latent
