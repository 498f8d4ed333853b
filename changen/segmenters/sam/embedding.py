"""An image as SAM's encoder gives it: a square grid of cells, each a vector."""

from dataclasses import dataclass, field

import torch
from torch import Tensor, nn

FAR_STRIDE = 4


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
