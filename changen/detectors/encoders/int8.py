"""DINOv2's blocks with products of 8-bit integers, for inference on a CPU that has those."""

import math
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.detectors.encoders.dinov2 import Dinov2

PROBE_SIDE, LEAST_GELU = 154, -0.17


def has_int8() -> bool:
    has_avx = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    return has_avx and torch.backends.mkldnn.is_available()


def _largest_weight() -> int:
    """Without VNNI, two products are summed in 16 bits, which larger weights would overflow."""
    return 127 if getattr(torch.cpu, "_is_vnni_supported", bool)() else 64


@torch.no_grad()
def to_int8(encoder: Dinov2, attention: torch.dtype) -> None:
    """In place. A drawn picture shows which channels run high, so no user's image sets that."""
    blocks, seen = encoder.model.blocks, {}
    norms = [norm for block in blocks for norm in (block.norm1, block.norm2)]
    for norm in norms:
        norm.register_forward_hook(lambda layer, _, rows: seen.update({layer: rows[0]}))
    encoder(_probe())
    encoder.model.blocks = nn.Sequential(*(_Block(block, seen, attention) for block in blocks))
    encoder.positions = lru_cache(encoder.positions)  # type: ignore[method-assign]


def _probe() -> Tensor:
    """Noise of every scale, as ground has."""
    generator, size = np.random.default_rng(0), (PROBE_SIDE, PROBE_SIDE)
    scales = (
        generator.normal(0, 0.4, (side, side, 3)) + generator.normal(0, 0.4, (side, side, 1))
        for side in (4, 12, 36, 108)
    )
    picture = np.sum([cv2.resize(one, size) for one in scales], axis=0)
    return torch.from_numpy(picture).float().permute(2, 0, 1)[None]


class _Linear:
    """Weights have a scale for each output, and inputs one that is taken anew at each call."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self._scales = weight.abs().amax(1).clamp(min=1e-12) / _largest_weight()
        whole = (weight / self._scales[:, None]).round().to(torch.int8)
        self._packed = torch.ops.onednn.qlinear_prepack(whole, None)
        self._zeros, self._bias = torch.zeros(len(weight), dtype=torch.long), bias

    def __call__(
        self, rows: Tensor, dtype: torch.dtype = torch.float32, gelu: bool = False, ends: Any = None
    ) -> Tensor:
        low, high = ends or map(float, torch.aminmax(rows))
        if not math.isfinite(high - low):
            return torch.full((len(rows), len(self._scales)), torch.nan, dtype=dtype)
        low = min(low, 0)
        scale = max(high - low, 1e-12) / 254
        zero = int(1 - low / scale)
        whole = torch.from_numpy(cv2.convertScaleAbs(rows.numpy(), alpha=1 / scale, beta=zero))
        inputs = whole, scale, zero, self._packed, self._scales, self._zeros, self._bias
        then: Any = ("gelu", [], "none") if gelu else ("none", [], "")
        return torch.ops.onednn.qlinear_pointwise(*inputs, 1.0, 0, dtype, *then)


class _NormedLinear:
    """The norm evens out its channels' ranges, and the weights undo that, as in SmoothQuant."""

    def __init__(self, norm: Any, weight: Tensor, bias: Tensor, seen: Tensor) -> None:
        middle = seen.mean(0)
        ranges = (seen - middle).abs().amax(0).clamp(min=1e-3)
        evening = (ranges / weight.abs().amax(0).clamp(min=1e-4)).sqrt()
        self._norm = norm.weight / evening, (norm.bias - middle) / evening, norm.eps
        self._linear = _Linear(weight * evening, bias + weight @ middle)

    def __call__(self, rows: Tensor, **options: Any) -> Tensor:
        return self._linear(F.layer_norm(rows, rows.shape[1:], *self._norm), **options)


class _Block(nn.Module):
    def __init__(self, block: Any, seen: dict[nn.Module, Tensor], attention: torch.dtype) -> None:
        super().__init__()
        qkv, out, widen, narrow = block.attn.qkv, block.attn.proj, block.mlp.fc1, block.mlp.fc2
        self._heads, self._dtype, width = block.attn.num_heads, attention, out.in_features
        factors = torch.tensor([block.attn.scale, 1, 1]).repeat_interleave(width)
        weight, bias = qkv.weight * factors[:, None], qkv.bias * factors
        # What all keys share changes no attention, and would use up the few digits of bf16.
        bias[width : 2 * width] = -weight[width : 2 * width] @ seen[block.norm1].mean(0)
        self._qkv = _NormedLinear(block.norm1, weight, bias, seen[block.norm1])
        self._out = _Linear(out.weight * block.ls1.gamma[:, None], out.bias * block.ls1.gamma)
        self._widen = _NormedLinear(block.norm2, widen.weight, widen.bias, seen[block.norm2])
        self._narrow = _Linear(narrow.weight * block.ls2.gamma[:, None], None)
        self._bias = narrow.bias * block.ls2.gamma

    def forward(self, tokens: Tensor) -> Tensor:
        rows = tokens.float().flatten(0, 1)
        parts = self._qkv(rows, dtype=self._dtype).view(*tokens.shape[:2], 3, self._heads, -1)
        mixed = torch.empty_like(parts[:, :, 0], dtype=rows.dtype)
        for image, into in zip(parts.permute(0, 2, 3, 1, 4), mixed.transpose(1, 2), strict=True):
            into.copy_(_attended(*image))
        rows = self._out(mixed.reshape(rows.shape)).add_(rows)
        hidden = self._widen(rows, gelu=True)
        peaks = hidden.amax(1, keepdim=True).clamp_(min=1)  # a few tokens run far above the rest
        narrowed = self._narrow(hidden.div_(peaks), ends=(LEAST_GELU, 1))
        return rows.addcmul_(narrowed, peaks).add_(self._bias).view(tokens.shape)


def _attended(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    if queries.dtype == torch.bfloat16:  # for which the fused kernel takes twice as long
        return (queries @ keys.mT).softmax(-1) @ values
    return F.scaled_dot_product_attention(queries[None], keys[None], values[None], scale=1)[0]
