"""Masked change diffusion (Changen2, Eq. 5 and 6), on latents."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from changen.generator.sampling.objectives import Denoiser, Objective

# Shapes are settled while noise is above this share of the latent; steering later only costs time.
STEERED_NOISE_SHARE = 0.45


def sample(
    denoise: Denoiser,
    objective: Objective,
    noise: Tensor,
    steps: int,
    before: Tensor | None = None,
    change: Tensor | None = None,
    guidance_ratio: ArrayLike = 0.0,
    steered: Denoiser | None = None,
    fast: bool = False,
) -> Tensor:
    """Denoises `noise`. For the first floor(ratio x steps), unchanged cells follow `before`.

    `before` is perturbed with the starting noise at every step, so that kept and painted cells
    lie on one trajectory of the deterministic solver. `steered` takes over the noisy steps.
    Each image may have a ratio of its own.
    """
    scheduler, times, levels, guided_from = objective.schedule(steps, fast)
    ratios = np.reshape(guidance_ratio, (-1, 1, 1, 1))
    guided_steps = np.searchsorted(guided_from, ratios + 1e-9, side="right")
    released_at = torch.from_numpy(guided_steps).to(noise.device, torch.float32)
    # The scheduler indexes with the host's copy, so that no step waits for the device.
    on_device = times.to(noise.device)
    latent, previous = noise, None
    for step, (signal, noise_level) in enumerate(levels):
        if step < guided_steps.max() and before is not None and change is not None:
            free = change | (released_at <= step)
            latent = torch.where(free, latent, signal * before + noise_level * noise)
        early = noise_level > STEERED_NOISE_SHARE * (signal + noise_level)
        network = steered if steered and early else denoise
        output = network(latent, on_device[step].expand(len(latent)))
        prediction = direction = output[:, : latent.shape[1]].float()
        if objective.extrapolates and previous is not None:
            direction = 1.5 * prediction - 0.5 * previous  # two-step Adams-Bashforth
        # The first prediction is made from pure noise, and is no guide to the trend.
        previous = prediction if step else None
        latent = scheduler.step(direction, scheduler.timesteps[step], latent).prev_sample
    return latent
