"""A few convolutions on the latent's own grid, after the transformer's coarser one."""

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from changen.generator.network.linear import Linear


class DetailHead(nn.Module):
    """Corrects a prediction from the noisy latent itself. It adds nothing at first.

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
