"""A perceptual loss for the generator."""

import torch
import torch.nn.functional as F
from timm.layers import Attention
from torch import Tensor, nn

from changen.detectors.encoders.dinov2 import PATCH, Dinov2
from changen.detectors.encoders.encoder import Encoder

LEVELS = 4  # of a convolutional network, whose last map is too coarse for a house
TRANSFORMER_SHARE = 0.25  # its gradients are several times as large


class Likeness(nn.Module):
    """A perceptual loss, after PixelGen (Ma et al., 2026). `backbone` may join several encoders.

    A frozen encoder finds any one roof more like the real one than their mean, which is a slab.
    """

    def __init__(self, backbone: str, weights: str, device: torch.device) -> None:
        super().__init__()
        encoders = [Encoder(name, weights, LEVELS).freeze() for name in backbone.split("+")]
        self.encoders = nn.ModuleList(encoders).to(device).to(memory_format=torch.channels_last)
        for module in self.modules():
            if isinstance(module, Attention) and device.type == "cpu":
                vars(module)["fused_attn"] = False  # its backward pass is slow there

    def forward(
        self, painted: Tensor, real: Tensor, where: Tensor, generator: torch.Generator
    ) -> Tensor:
        """The cosine distance of their features. Pixels are in -1..1, and `where` weighs them."""
        painted, real, where = _shifted_cut([painted, real, where], generator)
        total = painted.new_zeros(())
        for encoder in self.encoders:
            with torch.no_grad():
                wanted = encoder((real + 1) / 2)
            distances = []
            for made, true in zip(encoder((painted + 1) / 2), wanted, strict=True):
                distance = 1 - F.cosine_similarity(made.float(), true.float(), eps=1e-2)
                weights = F.adaptive_avg_pool2d(where, (made.shape[2], made.shape[3]))
                distances.append((distance[:, None] * weights).mean())
            share = TRANSFORMER_SHARE if isinstance(encoder.body, Dinov2) else 1.0
            total = total + share * torch.stack(distances[-3:]).mean()
        return total


def _shifted_cut(maps: list[Tensor], generator: torch.Generator) -> list[Tensor]:
    """A random window, so that no pattern that suits the encoder's own grid can be learned."""
    size, device = maps[0].shape[-1], maps[0].device
    side = max(PATCH, (size - PATCH // 2) // PATCH * PATCH)
    corner = torch.randint(size - side + 1, (2, 1), generator=generator, device=device)
    rows, columns = corner + torch.arange(side, device=device)
    cuts = (one.index_select(2, rows).index_select(3, columns) for one in maps)
    return [one.contiguous(memory_format=torch.channels_last) for one in cuts]
