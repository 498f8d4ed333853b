"""Masked change diffusion (Changen2, Eq. 5 and 6), on latents."""

import math

import torch
from torch import Tensor

from changen.generator.objectives import Denoiser, Objective


def sample(
    denoise: Denoiser,
    objective: Objective,
    noise: Tensor,
    steps: int,
    before: Tensor | None = None,
    change: Tensor | None = None,
    guidance_ratio: float = 0.0,
) -> Tensor:
    """Denoises `noise`. For the first floor(ratio x steps), unchanged cells follow `before`.

    `before` is perturbed with the starting noise at every step, so that kept and painted cells
    lie on one trajectory of the deterministic solver.
    """
    scheduler, levels = objective.schedule(steps)
    guided_steps = math.floor(guidance_ratio * steps + 1e-9)
    # The scheduler indexes with the host's copy, so that no step waits for the device.
    on_device = scheduler.timesteps.to(noise.device)
    latent = noise
    for step, (signal, noise_level) in enumerate(levels):
        if step < guided_steps and before is not None and change is not None:
            latent = torch.where(change, latent, signal * before + noise_level * noise)
        output = denoise(latent, on_device[step].expand(len(latent)))
        prediction = output[:, : latent.shape[1]].float()
        latent = scheduler.step(prediction, scheduler.timesteps[step], latent).prev_sample
    return latent
