"""Self-attention over a token grid, global or within square windows."""

from typing import Protocol

import torch.nn.functional as F
from einops import rearrange
from torch import Tensor, nn

from changen.common.errors import ChangenError, first_line, require_choice
from changen.generator.network.layers import Linear

SMALL_GRID = 256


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
