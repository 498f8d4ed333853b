"""A scene's look: the colour and grain of its ground, its roofs, and where its shadows fall.

Crops come in every turn and light, so a small network paints the mean of all colours, which is
grey, and of all shadows, which is none. Told the look, it only has to follow it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

DIRECTIONS = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
RINGS, REACH = ((1,), (2, 3)), 3  # in cells, from an object's edge
PLACES = 1 + 2 * len(DIRECTIONS) * len(RINGS)
ROOF_GAIN = 3.0  # a roof's colour needs less evidence than a shadow does
EVIDENCE = 10.0  # in cells; with fewer, a look stays near the one that is assumed
GROUND_WINDOW, LEAST_GRAIN = 15, 0.02
STORED_LOOKS = 256


class Look(NamedTuple):
    ground: Tensor  # (batch, 2 x channels): the latent's mean, and the logarithm of its grain
    shading: Tensor  # (batch, PLACES, channels + 1): what each place adds to the ground


class Cues(NamedTuple):
    """A look as the network takes it. They are the same at every step."""

    tokens: Tensor
    time: Tensor


class LookReader(nn.Module):
    """Adds nothing at first. It stores looks of real crops, for scenes that show none."""

    def __init__(
        self, channels: int, width: int, patch: int, time: int, objects: Sequence[int]
    ) -> None:
        super().__init__()
        self.objects, self.patch = list(objects), patch
        self.shading_to_tokens = nn.Conv2d(channels + 1, width, patch, patch, bias=False)
        self.ground_to_tokens = nn.Linear(2 * channels, width, bias=False)
        self.ground_to_time = nn.Linear(2 * channels, time, bias=False)
        for weights in self.parameters():
            nn.init.zeros_(weights)
        self.grounds: Tensor
        self.shadings: Tensor
        self.register_buffer("grounds", torch.zeros(STORED_LOOKS, 2 * channels))
        self.register_buffer("shadings", torch.zeros(STORED_LOOKS, PLACES, channels + 1))

    def forward(self, look: Look, condition: Tensor, size: Sequence[int]) -> Cues:
        dtype = self.grounds.dtype
        shading = expected_shading(look, self._share_of_objects(condition, size)).to(dtype)
        shading = F.pad(shading, (0, -size[1] % self.patch, 0, -size[0] % self.patch))
        ground = look.ground.to(dtype)
        tokens = self.shading_to_tokens(shading).permute(0, 2, 3, 1)
        tokens = tokens + self.ground_to_tokens(ground)[:, None, None]
        return Cues(tokens, self.ground_to_time(ground))

    def measure(
        self, latent: Tensor, seen: Tensor, condition: Tensor, assumed: Look | None = None
    ) -> Look:
        """From the cells that are `seen` and labelled. Where they tell little, it is `assumed`."""
        with torch.autocast(latent.device.type, enabled=False):
            latent, size = latent.float(), (latent.shape[2], latent.shape[3])
            seen = seen * F.adaptive_avg_pool2d(condition.float().sum(1, keepdim=True), size)
            objects = self._share_of_objects(condition, size)
            bare = seen * (1 - objects)
            effects = torch.cat([latent - _mean_nearby(latent, bare), objects], 1)
            ground, shading = assumed or (0.0, 0.0)
            return Look(_ground(latent, bare, ground), _shading(effects, seen, objects, shading))

    def drawn(self, noise: Tensor) -> Look:
        """A stored look for each image. Its starting noise decides which."""
        share = (1 + torch.erf(noise[:, -1, 0, 0].float() / math.sqrt(2))) / 2
        rows = (share * STORED_LOOKS).long().clamp(max=STORED_LOOKS - 1)
        return Look(self.grounds[rows].float(), self.shadings[rows].float())

    def store(self, looks: Look) -> None:
        """The shadings come from the half of the crops that show their objects best."""
        count, rows = len(looks.ground), torch.arange(STORED_LOOKS)
        clearest = looks.shading[:, 0, -1].topk(-(-count // 2)).indices
        own = torch.isin(rows % count, clearest)
        self.grounds.copy_(looks.ground[rows % count])
        lenders = (rows % count).where(own, clearest[rows % len(clearest)])
        self.shadings.copy_(looks.shading[lenders])

    def _share_of_objects(self, condition: Tensor, size: Sequence[int]) -> Tensor:
        objects = torch.zeros_like(condition[:, :1], dtype=torch.float32)
        for value in self.objects:
            objects = objects + condition[:, value, None]
        return F.adaptive_avg_pool2d(objects, (size[0], size[1]))


def expected_shading(look: Look, objects: Tensor) -> Tensor:
    """What objects add to the ground of each cell, given each cell's share of them."""
    return (look.shading.mT @ _places(objects).flatten(2)).unflatten(2, objects.shape[2:])


def _ground(latent: Tensor, bare: Tensor, assumed: Tensor | float) -> Tensor:
    amount = bare.sum((2, 3))
    mean = (latent * bare).sum((2, 3)) / amount.clamp(min=1e-3)
    grain = ((latent - mean[..., None, None]).abs() * bare).sum((2, 3)) / amount.clamp(min=1e-3)
    found = torch.cat([mean, (grain + LEAST_GRAIN).log() + 1], 1)
    return (amount * found + EVIDENCE * assumed) / (amount + EVIDENCE)


def _shading(effects: Tensor, seen: Tensor, objects: Tensor, assumed: Tensor | float) -> Tensor:
    """A ridge regression. Its last channel predicts the objects, and so tells how sure it is."""
    places = _places(objects).flatten(2)
    weighted = places * seen.flatten(2)
    gram = weighted @ places.mT + EVIDENCE * torch.eye(PLACES, device=places.device)
    # The `_ex` form does not wait for the device, and the ridge rules out a singular matrix.
    return torch.linalg.solve_ex(gram, weighted @ effects.flatten(2).mT + EVIDENCE * assumed)[0]


def _places(objects: Tensor) -> Tensor:
    """A roof; then for each direction and ring, ground by an object, and a roof by ground."""
    rows, columns = objects.shape[2:]
    padded = F.pad(objects, [REACH] * 4, mode="replicate")

    def shifted(down: int, right: int) -> Tensor:
        return padded.narrow(2, REACH + down, rows).narrow(3, REACH + right, columns)

    around = [
        torch.stack([shifted(down * far, right * far) for far in ring]).mean(0)
        for down, right in DIRECTIONS
        for ring in RINGS
    ]
    step = torch.cat(around, 1) - objects
    return torch.cat([ROOF_GAIN * objects, step.relu(), (-step).relu()], 1)


def _mean_nearby(latent: Tensor, weights: Tensor) -> Tensor:
    """Where little lies near, the mean of the whole image takes over."""
    sums, half = torch.cat([latent * weights, weights], 1), GROUND_WINDOW // 2
    near = F.avg_pool2d(F.pad(sums, [half] * 4), (GROUND_WINDOW, 1), 1)
    sums = F.avg_pool2d(near, (1, GROUND_WINDOW), 1) + 0.05 * sums.mean((2, 3), keepdim=True)
    return sums[:, :-1] / sums[:, -1:].clamp(min=1e-6)
