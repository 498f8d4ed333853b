"""SAM's own mask decoder, evaluated in an order that suits a thousand prompts on one image.

A prompt has 7 or 8 tokens and the image has 4,096 cells. So each attention layer's projections
are applied to the tokens instead of the cells, which is exact and takes a third of the work. The
upscaler then runs only for masks that can pass the filters, and in full only near their edges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from einops import einsum, rearrange
from torch import Tensor, nn

FAR_STRIDE = 4
# A cell is left coarse if it and its neighbours are this many logits on one side of the edge.
SURE_LOGIT = 2.0
UPSCALE = 4


@dataclass(frozen=True)
class Embedding:
    """What all prompts on an image share. A square of cells comes first, in row order.

    Any cells after that square are a sample of the rest of the image. They inform the decoder,
    but get no mask.
    """

    cells: Tensor  # (cells, width)
    positions: Tensor  # (cells, width)
    side: int
    details: tuple[Tensor, ...] = ()  # SAM 2's finer maps, each (cells, 4 or 16, channels)
    log_counts: Tensor | float = 0.0  # how many cells of the image each one stands for
    top: int = 0
    left: int = 0
    _projections: dict[nn.Module, Tensor] = field(default_factory=dict)

    @classmethod
    def of(
        cls, features: Tensor, no_mask: Tensor, positions: Tensor, details: tuple[Tensor, ...] = ()
    ) -> "Embedding":
        """From (1, width, side, side) maps, and the vector which says that no mask is given."""
        cells, places = (one[0].flatten(1).T.contiguous() for one in (features, positions))
        return cls(cells + no_mask, places, features.shape[-1], details)

    def projected(self, layer: nn.Module, *terms: Tensor) -> Tensor:
        """`layer` of the sum of `terms`, transposed. It is computed at its first use."""
        if layer not in self._projections:
            self._projections[layer] = layer(sum(terms)).T.contiguous()
        return self._projections[layer]

    def window(self, top: int, left: int, side: int) -> "Embedding":
        """A square in full, and one cell in 16 of the rest. Its place is in multiples of 4."""
        numbers = torch.arange(self.side**2).view(self.side, self.side)
        near = numbers[top : top + side, left : left + side].flatten()
        far = numbers[1::FAR_STRIDE, 1::FAR_STRIDE].flatten()
        far = far[~torch.isin(far, near)]
        counts = torch.cat([torch.ones(len(near)), torch.full([len(far)], FAR_STRIDE**2)])
        chosen = torch.cat([near, far]).to(self.cells.device)
        details = tuple(level[chosen[: len(near)]] for level in self.details)
        weights = counts.log().to(self.cells)
        return Embedding(
            self.cells[chosen], self.positions[chosen], side, details, weights, top, left
        )


@dataclass(frozen=True)
class Decoder:
    """The modules of either family's decoder. `transformer` is segment-anything's class."""

    transformer: Any
    output_tokens: Tensor  # they end with the quality token and four mask tokens
    upscalers: tuple[Any, Any]
    upscaler_norm: Any
    mask_heads: Sequence[nn.Module]
    quality_head: nn.Module

    def attend(self, image: Embedding, prompts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each prompt's cells, and its three masks' filters and predicted IoU."""
        first = torch.cat([self.output_tokens.expand(len(prompts), -1, -1), prompts], 1)
        tokens, cells = first, image.cells
        for layer in self.transformer.layers:
            if layer.skip_first_layer_pe:
                tokens = layer.self_attn(tokens, tokens, tokens)
            else:
                tokens = tokens + layer.self_attn(tokens + first, tokens + first, tokens)
            tokens = layer.norm1(tokens)
            read = _read(layer.cross_attn_token_to_image, tokens + first, cells, image)
            tokens = layer.norm2(tokens + read)
            tokens = layer.norm3(tokens + layer.mlp(tokens))
            attention = layer.cross_attn_image_to_token
            cells = layer.norm4(_write(attention, tokens + first, tokens, cells, image))
        last = self.transformer.final_attn_token_to_image
        tokens = tokens + _read(last, tokens + first, cells, image)
        outputs = self.transformer.norm_final_attn(tokens)[:, : len(self.output_tokens)]
        filters = [head(outputs[:, n - 4]) for n, head in enumerate(self.mask_heads) if n]
        return cells, torch.stack(filters, 1), self.quality_head(outputs[:, -5])[:, 1:]

    def logits(
        self, image: Embedding, cells: Tensor, filters: Tensor, wanted: Tensor, clicked: Tensor
    ) -> Tensor:
        """The masks where `wanted`, (prompts, 3), is true, at four times the cells' resolution.

        Args:
            clicked: The cell of each prompt, where even an object smaller than a cell is sought.
        """
        side = image.side
        cells = cells[:, : side**2]
        coarse = (filters @ self._probe(image, cells).mT).unflatten(2, (side, side))
        may_be_in = F.max_pool2d(coarse, 3, 1, 1) > -SURE_LOGIT
        may_be_out = F.max_pool2d(-coarse, 3, 1, 1) > -SURE_LOGIT
        unsure = (may_be_in & may_be_out & wanted[..., None, None]).any(1).flatten(1)
        prompt, cell = unsure.scatter(1, clicked[:, None], True).nonzero(as_tuple=True)
        fine = filters[prompt] @ self._upscale(image, cells[prompt, cell], cell).mT
        logits = coarse.flatten(2)[..., None].repeat(1, 1, 1, UPSCALE**2)
        logits[prompt, :, cell] = fine
        layout = "m (h w) (a b c d) -> m (h a c) (w b d)"
        return rearrange(logits[wanted], layout, h=side, a=2, b=2, c=2)

    def _upscale(self, image: Embedding, cells: Tensor, places: Tensor) -> Tensor:
        """(cells, 16, channels). The kernels do not overlap, so each cell stands alone."""
        values = cells
        for level, layer in enumerate(self.upscalers):
            kernel = rearrange(layer.weight, "i o a b -> (a b o) i")
            values = F.linear(values, kernel, layer.bias.repeat(4))
            values = values.view(len(cells), 4 ** (level + 1), layer.out_channels)
            if image.details:
                values += image.details[level][places]
            values = F.gelu(values if level else self._normalised(values))
        return values

    def _probe(self, image: Embedding, cells: Tensor) -> Tensor:
        """Of each cell's 16 pixels, only the one just above and to the left of its centre."""
        first, second = self.upscalers
        values = cells @ first.weight[..., 0, 0].contiguous() + first.bias
        if image.details:
            values += image.details[0][:, 0]
        values = F.linear(F.gelu(self._normalised(values)), second.weight[..., 1, 1].T, second.bias)
        if image.details:
            values += image.details[1][:, 3]
        return F.gelu(values)

    def _normalised(self, values: Tensor) -> Tensor:
        norm = self.upscaler_norm
        return F.layer_norm(values, values.shape[-1:], norm.weight, norm.bias, norm.eps)


def _heads(attention: Any, values: Tensor) -> Tensor:
    return values.unflatten(-1, (attention.num_heads, -1))


def _scores(attention: Any, tokens: Tensor, layer: Any, cells: Tensor, image: Embedding) -> Tensor:
    """(prompts, heads, tokens, cells), of projected tokens against `layer(cells + positions)`."""
    tokens = _heads(attention, tokens)
    tokens = tokens * tokens.shape[-1] ** -0.5
    shared = image.projected(layer, image.positions, *([cells] if cells is image.cells else []))
    scores = einsum(tokens, _heads(attention, shared.T), "p t h d, n h d -> p h t n")
    if cells is image.cells:
        return scores
    folded = einsum(tokens, _heads(attention, layer.weight.T), "p t h d, c h d -> p c h t")
    return scores + (cells @ folded.flatten(2)).mT.unflatten(1, folded.shape[2:])


def _read(attention: Any, tokens: Tensor, cells: Tensor, image: Embedding) -> Tensor:
    """Tokens attend to cells."""
    weights = _scores(attention, attention.q_proj(tokens), attention.k_proj, cells, image)
    weights, layer = (weights + image.log_counts).softmax(-1), attention.v_proj
    if cells is image.cells:
        values = _heads(attention, image.projected(layer, cells).T)
        return attention.out_proj(einsum(weights, values, "p h t n, n h d -> p t h d").flatten(2))
    mixed = (weights.flatten(1, 2) @ cells).unflatten(1, weights.shape[1:3])
    mixed = einsum(mixed, _heads(attention, layer.weight.T), "p h t c, c h d -> p t h d")
    return attention.out_proj(mixed.flatten(2) + layer.bias)


def _write(attention: Any, keys: Tensor, tokens: Tensor, cells: Tensor, image: Embedding) -> Tensor:
    """Cells attend to tokens. Returns the cells with the result added."""
    weights = _scores(attention, attention.k_proj(keys), attention.q_proj, cells, image).softmax(2)
    values, out = _heads(attention, attention.v_proj(tokens)), attention.out_proj
    values = einsum(values, _heads(attention, out.weight), "p t h d, c h d -> p h t c")
    values = values + out.bias / attention.num_heads  # each head's weights sum to 1
    return (weights.flatten(1, 2).mT @ values.flatten(1, 2)).add_(cells)
