"""Masked change diffusion (Changen2, Eq. 5 and 6), on latents."""

from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from changen.generator.network.layers import with_guide
from changen.generator.sampling.objectives import Denoiser, Objective, Schedule

# Shapes are settled while noise is above this share of the latent; steering later only costs time.
CFG_NOISE_SHARE = 0.45


class Guidance(NamedTuple):
    before: Tensor
    steps: Tensor  # (batch, 1, rows, columns): for how many steps each cell follows `before`
    idle: int = 0  # the first steps, in which every cell does, and a network has nothing to add


class Sketch(NamedTuple):
    """Cells in which `before` shows roughly what is wanted. They start from it, partly noised."""

    cells: Tensor
    noise_share: float


def guidance_for(
    schedule: Schedule,
    before: Tensor | None,
    change: Tensor | None,
    ratio: ArrayLike,
    sketch: Sketch | None = None,
    may_idle: bool = False,
) -> Guidance | None:
    """Unchanged cells are guided for floor(ratio x steps). Each image may have its own ratio.

    `may_idle` says that no cell is changed, which the caller knows without asking the device.
    """
    if before is None or change is None:
        return None
    ratios = np.reshape(ratio, (-1, 1, 1, 1))
    counts = np.searchsorted(schedule.guided_from, ratios + 1e-9, side="right")
    steps, fewest = torch.from_numpy(counts).to(before.device) * ~change, int(counts.min())
    if sketch:
        noisier = [
            one / (signal + one) > sketch.noise_share + 1e-6 for signal, one in schedule.levels
        ]
        held = min(sum(noisier), len(noisier) - 1)  # the least noise still gives one step
        steps, fewest = steps.where(~sketch.cells, steps.clamp(max=held)), min(fewest, held)
    return Guidance(before, steps, fewest * may_idle)


def sample(
    denoise: Denoiser,
    objective: Objective,
    noise: Tensor,
    steps: int,
    before: Tensor | None = None,
    change: Tensor | None = None,
    guidance_ratio: ArrayLike = 0.0,
    with_cfg: Denoiser | None = None,
    fast: bool = False,
    fills_holes: bool = False,
    sketch: Sketch | None = None,
    may_idle: bool = False,
) -> Tensor:
    schedule = objective.schedule(steps, fast)
    guidance = guidance_for(schedule, before, change, guidance_ratio, sketch, may_idle)
    path = trajectory(denoise, objective, schedule, noise, guidance, with_cfg, fills_holes)
    return deque(path, 1).pop()


def trajectory(
    denoise: Denoiser,
    objective: Objective,
    schedule: Schedule,
    noise: Tensor,
    guidance: Guidance | None,
    with_cfg: Denoiser | None = None,
    fills_holes: bool = False,
) -> Iterator[Tensor]:
    """What the network is shown at each step, and then the result.

    The guide is perturbed with the starting noise at every step, so that kept and painted cells
    lie on one trajectory of the deterministic solver. `with_cfg` takes over the noisy steps.
    A network that `fills_holes` sees the guided cells clean, and predicts only the others.
    """
    scheduler, times, levels, _ = schedule
    # The scheduler indexes with the host's copy, so that no step waits for the device.
    on_device = times.to(noise.device, non_blocking=True)
    latent, previous = noise, None
    for step, (signal, noise_level) in enumerate(levels):
        if guidance is not None:
            guided = guidance.steps > step
            latent = torch.where(guided, signal * guidance.before + noise_level * noise, latent)
        yield latent
        early = noise_level > CFG_NOISE_SHARE * (signal + noise_level)
        network = with_cfg if with_cfg and early else denoise
        time = on_device[step].expand(len(latent))
        if fills_holes and guidance is not None:
            output = objective.target(guidance.before, noise)
            if step >= guidance.idle:
                predicted = network(with_guide(latent, guidance.before, guided), time)
                output = torch.where(guided, output, predicted[:, : latent.shape[1]])
        else:
            output = network(latent, time)
        prediction = direction = output[:, : latent.shape[1]].float()
        if objective.extrapolates and previous is not None:
            direction = 1.5 * prediction - 0.5 * previous  # two-step Adams-Bashforth
        # The first prediction is made from pure noise, and is no guide to the trend.
        previous = prediction if step else None
        latent = scheduler.step(direction, scheduler.timesteps[step], latent).prev_sample
    yield latent


class FewStepSampler:
    """The teacher's schedule, cut into `count` spans of steps.

    A cell may stop following the earlier date within a span. Up to there its path is known, so
    the model only paints the rest. That keeps every guidance ratio, even in a single step.

    Divided by the sum of its two weights, a latent of either objective lies on the straight line
    from noise to signal. The model predicts the mean velocity along that line.
    """

    def __init__(
        self, schedule: Schedule, count: int, device: torch.device, fills_holes: bool = False
    ) -> None:
        # A teacher that fills holes keeps a cell on its guide through the last guided step.
        self._free_steps = 0 if fills_holes else 1
        levels, steps = [*schedule.levels, (1.0, 0.0)], len(schedule.levels)
        self.spans = list(pairwise(steps * span // count for span in range(count + 1)))
        self.scales = [signal + noise for signal, noise in levels]
        self.sigmas = [noise / (signal + noise) for signal, noise in levels]
        self._sigmas, self._times = torch.tensor(self.sigmas).to(device), schedule.times.to(device)

    def sample(self, denoise: Denoiser, noise: Tensor, guidance: Guidance | None) -> Tensor:
        latent = noise
        for first, end in self.spans:
            latent = self.step(denoise, latent, noise, guidance, first, end)
        return latent

    def step(
        self,
        denoise: Denoiser,
        latent: Tensor,
        noise: Tensor,
        guidance: Guidance | None,
        first: int,
        end: int,
    ) -> Tensor:
        """From the teacher's latent at step `first` to that at step `end`."""
        before, steps, idle = guidance or Guidance(noise * 0, noise[:, :1].long() * 0)
        start, stop, guided = self.sigmas[first], self.sigmas[end], steps > first
        released = self._sigmas[(steps - self._free_steps).clamp(first, end)]
        known = (start - released) / (start - stop)  # the share of the span
        state = torch.where(guided, before.lerp(noise, start), latent / self.scales[first])
        velocity = noise - before
        if idle - self._free_steps < end:
            shown = with_guide(state * self.scales[first], before, known)
            output = denoise(shown, self._times[first].expand(len(latent)))[:, : latent.shape[1]]
            # A cell that is released late keeps nearly to the guide's own velocity.
            velocity = output.float().lerp(velocity, known)
        state = torch.where(guided, before.lerp(noise, released), state)
        return (state + (stop - released) * velocity) * self.scales[end]
