"""What goes into RS-DiT: latent patches, the diffusion time and the dense condition."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.generator.network.equal_parts import Distinct, convolve, distinct_pixels

TIME_FEATURES = 256
LAYERS_A_CONVOLUTION = 3


class PatchEmbedder(nn.Module):
    def __init__(self, channels: int, width: int, patch: int) -> None:
        super().__init__()
        self.proj = nn.Conv2d(channels, width, patch, stride=patch)

    def forward(self, latent: Tensor) -> Tensor:
        return self.proj(latent).permute(0, 2, 3, 1).contiguous()


class TimeEmbedder(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.mlp = nn.Sequential(
            nn.Linear(TIME_FEATURES, width), nn.SiLU(), nn.Linear(width, width)
        )

    def forward(self, timestep: Tensor) -> Tensor:
        half = TIME_FEATURES // 2
        orders = torch.arange(half, dtype=torch.float32, device=timestep.device)
        angles = timestep.float()[:, None] * torch.exp(-math.log(10_000) * orders / half)
        features = torch.cat([angles.cos(), angles.sin()], dim=-1)
        return self.mlp(features.to(next(self.parameters()).dtype))


class ChannelNorm(nn.LayerNorm):
    """LayerNorm over the channels of a (batch, channels, rows, columns) map."""

    def __init__(self, channels: int) -> None:
        super().__init__(channels, eps=1e-6)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class ConditionEmbedder(nn.Module):
    """Convolutions, each followed by a norm and, but for the last, by SiLU."""

    def __init__(self, convolutions: list[nn.Conv2d]) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for conv in convolutions:
            layers += [conv, ChannelNorm(conv.out_channels), nn.SiLU()]
        self.convs = nn.Sequential(*layers[:-1])

    def forward(self, condition: Tensor, grid: tuple[int, int]) -> Tensor:
        return self._from(0, condition, grid)

    def once_for_equal_parts(self, condition: Tensor, grid: tuple[int, int]) -> Distinct | Tensor:
        """The paper's embedder, with each layer's repeating cells computed once while they pay."""
        layers: list[Any] = list(self.convs)
        found = distinct_pixels(condition)
        for at in range(0, len(layers), LAYERS_A_CONVOLUTION):
            conv, norm, *activation = layers[at : at + LAYERS_A_CONVOLUTION]
            fits = activation or found.ids.shape[1:] == (2 * grid[0], 2 * grid[1])
            made = convolve(found, conv, conv.stride[0] if activation else 2) if fits else None
            if made is None:
                return self._from(at, found.spread().permute(0, 3, 1, 2), grid)
            vectors = nn.LayerNorm.forward(norm, made.vectors)
            found = Distinct(F.silu(vectors) if activation else vectors, made.ids)
        return found

    def _from(self, first: int, features: Tensor, grid: tuple[int, int]) -> Tensor:
        layers: list[Any] = list(self.convs)
        *early, last, norm = layers[first:]
        features = features.contiguous(memory_format=torch.channels_last)
        for layer in early:
            features = layer(features)
        if features.shape[-2:] == (2 * grid[0], 2 * grid[1]) and last.padding_mode == "zeros":
            # The resize would keep just the cells that a stride of 2 computes.
            features = norm(F.conv2d(features, last.weight, last.bias, stride=2, padding=1))
        else:
            features = norm(last(features))
        if features.shape[-2:] != grid:
            features = F.interpolate(features, size=grid, mode="nearest")
        return features.permute(0, 2, 3, 1).contiguous()


def dense_embedder(channels: int, width: int) -> ConditionEmbedder:
    """The paper's: eight 3x3 convolutions with an overall stride of 8."""
    widths = [channels] + [width // divisor for divisor in (8, 8, 4, 4, 2, 2, 1, 1)]
    strides = (1, 1, 2, 1, 2, 1, 2, 1)
    return ConditionEmbedder(
        [nn.Conv2d(widths[i], widths[i + 1], 3, stride, 1) for i, stride in enumerate(strides)]
    )


def strided_embedder(channels: int, width: int, token_pixels: int) -> ConditionEmbedder:
    """Goes straight to the token grid, where a small network cannot afford full resolution."""
    return ConditionEmbedder(
        [
            nn.Conv2d(channels, width, token_pixels, stride=token_pixels),
            nn.Conv2d(width, width, 3, padding=1, padding_mode="replicate"),
        ]
    )
