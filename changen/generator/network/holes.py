"""What a network that fills holes is told of the cells around them."""

import torch
import torch.nn.functional as F
from torch import Tensor

LEVELS = 5  # the light reaches 2 ** 5 cells into a hole, whatever the size of the image


def with_guide(latent: Tensor, guide: Tensor, known: Tensor) -> Tensor:
    """The input of a network that takes a guide. `known` is from 0 to 1 for each cell."""
    known = known.to(latent.dtype)
    return torch.cat([latent, guide * known, known], 1)


def spread_into_holes(guide: Tensor, known: Tensor, levels: int = LEVELS) -> Tensor:
    """Continues `guide`, which is zero where it is not `known`, with the mean of what lies near.

    A small network would otherwise spend its few blocks on carrying the light into a hole.
    """
    if not levels:
        return guide / known.clamp(min=1e-3)
    coarse, cover = (F.avg_pool2d(one, 2, ceil_mode=True) for one in (guide, known))
    coarse = spread_into_holes(coarse, cover, levels - 1)
    coarse = F.interpolate(coarse, scale_factor=2.0, mode="bilinear")
    return guide + (1 - known) * coarse[..., : guide.shape[-2], : guide.shape[-1]]
