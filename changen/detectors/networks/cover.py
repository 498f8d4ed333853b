"""A head that gives one date's land cover from a frozen backbone's maps, or says `unknown`."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.detectors.networks.network import (
    ChangeNetwork,
    Ensemble,
    Logits,
    Residual,
    by_date,
    convolution,
)

DROPOUT = 0.15
LEAST_BELIEF = 0.35  # of a new detector; below it, the likeliest class is mostly wrong


class CoverHead(nn.Module):
    """It learns from single images, apart from the networks that find the change."""

    def __init__(self, widths: list[int], width: int, classes: int) -> None:
        super().__init__()
        finest, fine, cells = widths[:3]
        narrow = width // 3
        self.cells = nn.Sequential(nn.Dropout(DROPOUT), convolution(cells, width, 1))
        self.context = nn.Sequential(
            nn.Conv2d(width, width, 5, padding=2, groups=width), convolution(width, width, 1)
        )
        self.narrowed = nn.Conv2d(width, 2 * narrow, 1)
        self.fine = convolution(fine, 2 * narrow, 1)
        self.middle = nn.Sequential(convolution(2 * narrow, narrow), Residual(narrow))
        self.finest = convolution(finest, narrow, 1)
        self.edges = nn.Sequential(convolution(narrow, narrow), nn.Conv2d(narrow, classes, 1))
        self.coarse = nn.Conv2d(width, classes, 1)

    def forward(self, maps: list[Tensor]) -> Tensor:
        """The logits of the named classes, at the stride of the finest map."""
        finest, fine, cells = maps[:3]
        cells = self.cells(cells)
        cells = cells + self.context(cells)
        middle = self.middle(self.fine(fine) + _like(self.narrowed(cells), fine))
        edges = self.edges(self.finest(finest) + _like(middle, finest))
        return edges + _like(self.coarse(cells), finest)


class WithCover(Ensemble):
    """Its members find the change, and its head gives the classes, of which the first is `unknown`.

    The classes' logits are logarithms of probabilities, and that of `unknown` is a constant. So it
    is the largest wherever the head is unsure, or its mirrored views disagree.
    """

    def __init__(self, members: list[ChangeNetwork], cover: CoverHead) -> None:
        super().__init__(members)
        self.cover = cover
        self.least_belief: Tensor
        self.register_buffer("least_belief", torch.tensor(LEAST_BELIEF))

    def decode(self, maps: list[Tensor]) -> Logits:
        named = self.cover(maps).float().log_softmax(1)
        unknown = self.least_belief.log().expand_as(named[:, :1])
        return Logits(super().decode(maps).change, by_date(torch.cat([unknown, named], 1)))


def _like(coarse: Tensor, fine: Tensor) -> Tensor:
    return F.interpolate(coarse, fine.shape[-2:], mode="bilinear")
