"""What the network learns to predict, and how a sampler steps with the prediction."""

import copy
import math
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from diffusers import DDIMScheduler, DPMSolverMultistepScheduler, FlowMatchEulerDiscreteScheduler
from torch import Tensor

from changen.common.errors import ChangenError
from changen.generator.catalog import PAPER_SAMPLING

TRAIN_TIMESTEPS = 1000
FLOW_SCHEDULER = FlowMatchEulerDiscreteScheduler.__name__  # as a model's index names it


class Denoiser(Protocol):
    def __call__(self, latent: Tensor, timestep: Tensor, /) -> Tensor: ...


class Schedule(NamedTuple):
    scheduler: Any  # a fresh one
    times: Tensor  # what the network is told at each step
    levels: list[tuple[float, float]]  # the weights of signal and noise at each step
    guided_from: list[float]  # the least guidance ratio at which each step is guided


def _even_shares(steps: int) -> list[float]:
    return [(step + 1) / steps for step in range(steps)]


class Objective(Protocol):
    scheduler: Any
    learns_variance: bool
    extrapolates: bool  # whether a step continues the trend of the last two predictions

    def loss(self, denoise: Denoiser, clean: Tensor, generator: torch.Generator) -> Tensor:
        """The loss of each latent element, at times and noise drawn from `generator`."""

    def schedule(self, steps: int, fast: bool = False) -> Schedule:
        """`fast` asks for the solver that does best in few steps."""

    def denoised(self, noisy: Tensor, prediction: Tensor, signal: Any, noise_level: Any) -> Tensor:
        """The clean latent that a prediction stands for."""

    def target(self, clean: Tensor, noise: Tensor) -> Tensor:
        """What a perfect network predicts."""


def _noise_like(clean: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(clean.shape, generator=generator, device=clean.device)


def _stratified(clean: Tensor, generator: torch.Generator) -> Tensor:
    """Uniform draws, one from each equal part of 0..1: a small batch still sees all times."""
    count, device = len(clean), clean.device
    parts = torch.randperm(count, generator=generator, device=device)
    return ((parts + torch.rand(count, generator=generator, device=device)) / count).clamp(
        1e-5, 1 - 1e-5
    )


class RectifiedFlow:
    """Predicts the velocity, noise minus signal, along the straight line between the two."""

    learns_variance = False
    extrapolates = True  # ten plain Euler steps would smooth texture away
    LOGIT_MEAN, LOGIT_DEVIATION = 0.4, 1.25

    def __init__(self, scheduler: Any = None) -> None:
        self.scheduler = scheduler or FlowMatchEulerDiscreteScheduler(TRAIN_TIMESTEPS)

    def loss(self, denoise: Denoiser, clean: Tensor, generator: torch.Generator) -> Tensor:
        # The normal quantile. Apple's MPS lacks `ndtri`.
        normal = math.sqrt(2) * torch.erfinv(2 * _stratified(clean, generator) - 1)
        sigma = torch.sigmoid(self.LOGIT_MEAN + self.LOGIT_DEVIATION * normal)
        noise = _noise_like(clean, generator)
        noisy = torch.lerp(clean, noise, sigma[:, None, None, None])
        return (denoise(noisy, sigma * TRAIN_TIMESTEPS).float() - (noise - clean)).square()

    def schedule(self, steps: int, fast: bool = False) -> Schedule:
        scheduler = copy.deepcopy(self.scheduler)
        # The scheduler's own grid ends at 1/1000, which wastes one of a few steps.
        scheduler.set_timesteps(sigmas=np.linspace(1, 1 / steps, steps).tolist())
        scheduler.set_begin_index(0)
        levels = [(1 - sigma, sigma) for sigma in scheduler.sigmas[:-1].tolist()]
        return Schedule(scheduler, scheduler.timesteps, levels, _even_shares(steps))

    def denoised(self, noisy: Tensor, prediction: Tensor, signal: Any, noise_level: Any) -> Tensor:
        return noisy - noise_level * prediction.float()

    def target(self, clean: Tensor, noise: Tensor) -> Tensor:
        return noise - clean


class NoisePrediction:
    """The paper's: Eq. 4, plus the variational bound for the variance. Sampled by DDIM."""

    learns_variance = True
    extrapolates = False
    FAST_CURVE = 1.5  # above 1, the steps crowd toward low noise, where the path bends most

    def __init__(self, scheduler: Any = None) -> None:
        self.scheduler = scheduler or DDIMScheduler(
            TRAIN_TIMESTEPS, clip_sample=False, timestep_spacing="trailing"
        )
        self._table = _posterior_table(self.scheduler.betas.double()).float()

    def loss(self, denoise: Denoiser, clean: Tensor, generator: torch.Generator) -> Tensor:
        timestep = (_stratified(clean, generator) * len(self._table)).long()
        self._table = self._table.to(clean.device)
        row = self._table[timestep][:, :, None, None, None].unbind(1)
        signal, noise_level, mean_gain, log_posterior, log_beta = row
        noise = _noise_like(clean, generator)
        output = denoise(signal * clean + noise_level * noise, timestep).float()
        predicted, variance_mix = output.chunk(2, dim=1)
        error = (predicted - noise).square()

        # The bound trains the variance alone (Nichol and Dhariwal, 2021), hence the detach.
        log_variance = torch.lerp(log_posterior, log_beta, (variance_mix + 1) / 2)
        misfit = mean_gain**2 * error.detach() * torch.exp(-log_variance)
        divergence = log_variance - log_posterior + torch.exp(log_posterior - log_variance) - 1
        last_step = math.log(2 * math.pi) + log_variance
        spread = torch.where(timestep[:, None, None, None] == 0, last_step, divergence)
        return error + (spread + misfit) / (2 * math.log(2))

    def schedule(self, steps: int, fast: bool = False) -> Schedule:
        if fast and 1 < steps < PAPER_SAMPLING["steps"]:
            scheduler, guided_from = self._multistep(steps)
            times = scheduler.timesteps
        else:
            (scheduler, times), guided_from = self._ddim(steps), _even_shares(steps)
        kept = scheduler.alphas_cumprod[scheduler.timesteps].tolist()
        levels = [(math.sqrt(share), math.sqrt(1 - share)) for share in kept]
        return Schedule(scheduler, times, levels, guided_from)

    def denoised(self, noisy: Tensor, prediction: Tensor, signal: Any, noise_level: Any) -> Tensor:
        return (noisy - noise_level * prediction.float()) / signal

    def target(self, clean: Tensor, noise: Tensor) -> Tensor:
        return noise

    def _ddim(self, steps: int) -> tuple[Any, Tensor]:
        """A scheduler whose table holds only the times that are visited, and those times.

        diffusers' own grid can end with an extra time of -1, and it takes every step to be of one
        length, which is wrong unless `steps` divides 1,000.
        """
        scheduler = copy.deepcopy(self.scheduler)
        scheduler.set_timesteps(steps)
        times = scheduler.timesteps[:steps].clamp(max=len(self._table) - 1)
        scheduler.alphas_cumprod = scheduler.alphas_cumprod[times.flip(0)]
        scheduler.register_to_config(num_train_timesteps=steps)
        scheduler.timesteps = torch.arange(steps - 1, -1, -1)
        return scheduler, times

    def _multistep(self, steps: int) -> tuple[Any, list[float]]:
        """DPM-Solver++ (2M) over the times of the paper's 50 steps, guided wherever they are."""
        scheduler = DPMSolverMultistepScheduler(
            len(self._table), trained_betas=self.scheduler.betas.tolist()
        )
        last = 1 / PAPER_SAMPLING["steps"]
        times = last + (1 - last) * np.linspace(1, 0, steps) ** self.FAST_CURVE
        scheduler.set_timesteps(timesteps=(np.rint(times * len(self._table)) - 1).tolist())
        scheduler.set_begin_index(0)
        return scheduler, (1 + last - times).tolist()


def _posterior_table(betas: Tensor) -> Tensor:
    """For each timestep: signal, noise, d(mean)/d(noise), and the two ends of log variance."""
    kept = torch.cumprod(1 - betas, 0)
    kept_before = torch.cat([kept.new_ones(1), kept[:-1]])
    posterior = betas * (1 - kept_before) / (1 - kept)
    posterior[0] = posterior[1]  # zero in theory, which has no logarithm
    mean_gain = betas / ((1 - kept) * (1 - betas)).sqrt()
    return torch.stack([kept.sqrt(), (1 - kept).sqrt(), mean_gain, posterior.log(), betas.log()], 1)


OBJECTIVES: dict[str, type[RectifiedFlow] | type[NoisePrediction]] = {
    "flow": RectifiedFlow,
    "noise": NoisePrediction,
}


def objective_of(scheduler: Any) -> Objective:
    if isinstance(scheduler, FlowMatchEulerDiscreteScheduler):
        return RectifiedFlow(scheduler)
    if isinstance(scheduler, DDIMScheduler):
        return NoisePrediction(scheduler)
    raise ChangenError(f"{type(scheduler).__name__} is not a scheduler that changen samples with.")
