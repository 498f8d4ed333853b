"""Masked change diffusion for a few-step model, whose every step spans several.

A cell may stop following the earlier date in the middle of a span. Up to there its path is known,
so the model only paints the rest. That keeps every guidance ratio, even in a single step.
"""

from itertools import pairwise

import torch
from torch import Tensor

from changen.generator.network.holes import with_guide
from changen.generator.sampling.objectives import Denoiser, Schedule
from changen.generator.sampling.sampler import Guidance


class FewStepSampler:
    """The teacher's schedule, cut into `count` spans of steps.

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
        before, steps = guidance or (noise * 0, torch.zeros_like(noise[:, :1], dtype=torch.long))
        start, stop, guided = self.sigmas[first], self.sigmas[end], steps > first
        released = self._sigmas[(steps - self._free_steps).clamp(first, end)]
        known = (start - released) / (start - stop)  # the share of the span
        state = torch.where(guided, before.lerp(noise, start), latent / self.scales[first])
        shown = with_guide(state * self.scales[first], before, known)
        output = denoise(shown, self._times[first].expand(len(latent)))[:, : latent.shape[1]]
        # A cell that is released late keeps nearly to the guide's own velocity.
        velocity = output.float().lerp(noise - before, known)
        state = torch.where(guided, before.lerp(noise, released), state)
        return (state + (stop - released) * velocity) * self.scales[end]
