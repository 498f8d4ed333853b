"""The small parts of RS-DiT: a quick linear layer, the detail head, and the input for holes."""

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
LEVELS = 5  # the light reaches 2 ** 5 cells into a hole, whatever the size of the image


class Linear(nn.Linear):
    """PyTorch gives fp32 products to MKL, which is well behind oneDNN on AMD processors."""

    def forward(self, x: Tensor) -> Tensor:
        if (
            _ONEDNN
            and x.is_cpu
            and not torch.compiler.is_compiling()
            and torch.backends.mkldnn.enabled
            and x.dtype == self.weight.dtype == torch.float32
            and not (torch.is_grad_enabled() or torch.is_autocast_enabled("cpu"))
        ):
            return torch.ops.mkldnn._linear_pointwise(x, self.weight, self.bias, "none", [], "")
        return super().forward(x)


class DetailHead(nn.Module):
    """Convolutions that correct a prediction from the noisy latent. They add nothing at first.

    Without it, the noise of every cell has to pass through the narrow tokens, and their borders
    show in the texture.
    """

    def __init__(self, channels: int, token_width: int, patch: int, time: int, width: int) -> None:
        super().__init__()
        self.patch = patch
        self.from_tokens = Linear(token_width, patch * patch * width)
        self.from_cells = nn.Conv2d(2 * channels, width, 3, padding=1)
        self.from_time = nn.Linear(time, 2 * width + channels)
        self.hidden = nn.Conv2d(width, width, 3, padding=1)
        self.out = nn.Conv2d(width, 2 * channels, 1)
        for weights in (*self.from_time.parameters(), *self.out.parameters()):
            nn.init.zeros_(weights)

    def forward(self, prediction: Tensor, latent: Tensor, tokens: Tensor, time: Tensor) -> Tensor:
        width = self.hidden.in_channels
        by_time = self.from_time(F.silu(time))[:, :, None, None]
        shift, scale, gain = by_time.split([width, width, latent.shape[1]], 1)
        cells = torch.cat([prediction, latent], 1).contiguous(memory_format=torch.channels_last)
        unfolded = rearrange(
            self.from_tokens(F.layer_norm(tokens, tokens.shape[-1:])),
            "b y x (h w c) -> b (y h) (x w) c",
            h=self.patch,
            w=self.patch,
        ).permute(0, 3, 1, 2)
        features = F.silu(torch.addcmul(shift, self.from_cells(cells) + unfolded, 1 + scale))
        added, gate = self.out(features + F.silu(self.hidden(features))).chunk(2, 1)
        return torch.addcmul(prediction + added, gain + gate, latent)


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
