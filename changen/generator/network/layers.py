"""The small parts of RS-DiT: linear layers, attention, the detail head, and the input for holes."""

from typing import Protocol

import torch
import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from changen.common.errors import ChangenError, first_line, require_choice

_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
LEVELS = 5  # the light reaches 2 ** 5 cells into a hole, whatever the size of the image
SMALL_GRID = 256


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


class Kernel(Protocol):
    """Attention on tensors shaped (batch, tokens, heads, head width)."""

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, /) -> Tensor: ...


def fused_kernel(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    query, key, value = (tensor.transpose(1, 2) for tensor in (query, key, value))
    if query.is_cpu and query.requires_grad and query.shape[2] <= SMALL_GRID:
        # The fused kernel's backward pass is slow on a CPU, and these few scores fit in cache.
        scores = (query * query.shape[-1] ** -0.5) @ key.transpose(-1, -2)
        return (scores.softmax(-1) @ value).transpose(1, 2)
    return F.scaled_dot_product_attention(query, key, value).transpose(1, 2)


def find_kernel(name: str) -> Kernel:
    require_choice("attention", name, ("torch", "xformers"))
    if name == "torch":
        return fused_kernel
    try:
        from xformers.ops import memory_efficient_attention
    except (ImportError, OSError) as error:
        absent = isinstance(error, ModuleNotFoundError) and (error.name or "").startswith(
            "xformers"
        )
        cause = (
            "xformers is not installed. Install changen's 'xformers' extra"
            if absent
            else f"it does not load here ({first_line(error)}). It needs a GPU, and "
            "builds of xformers and mslk for this very version of PyTorch. Install those"
        )
        raise ChangenError(
            f"xformers attention was asked for, but {cause}, or use --attention torch, whose fused "
            "kernel is the same method."
        ) from error
    return memory_efficient_attention


class Attention(nn.Module):
    """Maps (batch, rows, columns, width) to the same shape. `window=None` is global."""

    def __init__(self, width: int, heads: int, window: int | None) -> None:
        super().__init__()
        self.heads = heads
        self.window = window
        self.kernel: Kernel = fused_kernel
        self.qkv = Linear(width, 3 * width)
        self.proj = Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        _, rows, columns, _ = x.shape
        tall, wide = (self.window, self.window) if self.window else (rows, columns)
        if rows % tall or columns % wide:
            # The authors' weights were trained with this padding left unmasked.
            x = F.pad(x, (0, 0, 0, -columns % wide, 0, -rows % tall))
        grid = {"y": x.shape[1] // tall, "x": x.shape[2] // wide, "h": tall, "w": wide}
        windows = rearrange(x, "b (y h) (x w) d -> (b y x) (h w) d", **grid)
        query, key, value = self.qkv(windows).unflatten(-1, (3, self.heads, -1)).unbind(2)
        mixed = self.proj(self.kernel(query, key, value).flatten(2))
        return rearrange(mixed, "(b y x) (h w) d -> b (y h) (x w) d", **grid)[:, :rows, :columns]
