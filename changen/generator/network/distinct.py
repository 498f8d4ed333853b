"""Convolutions over a map that holds few different vectors, such as a mask and its features.

Two cells with equal neighbourhoods have equal outputs, whatever the weights. So each kind of
neighbourhood is computed once, and both the result and the weights' gradients stay as they are.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

MOST_DISTINCT = 0.75  # above this share of the cells, a plain convolution is quicker
MIXER = -0x61C8864680B583EB  # odd, and its powers spread over all 64 bits


class Distinct(NamedTuple):
    vectors: Tensor  # (kinds, channels)
    ids: Tensor  # (batch, rows, columns), into the vectors

    def spread(self) -> Tensor:
        """(batch, rows, columns, channels)."""
        return F.embedding(self.ids, self.vectors)


def kinds_of(parts: list[Tensor]) -> tuple[Tensor, Tensor]:
    """An id for each cell, shared by those whose whole numbers all agree; and one cell of each id.

    Cells are compared by a hash of 64 bits. It waits for the device.
    """
    keys = torch.zeros_like(parts[0], dtype=torch.long)
    for part in parts:
        keys = (keys + part) * MIXER
        keys ^= keys >> 31
    distinct, ids = keys.unique(return_inverse=True)
    places = torch.arange(ids.numel(), device=ids.device)
    firsts = torch.zeros_like(distinct).scatter_reduce(
        0, ids.flatten(), places, "amin", include_self=False
    )
    return ids, firsts


def distinct_pixels(maps: Tensor) -> Distinct:
    """From (batch, channels, rows, columns)."""
    ids, firsts = kinds_of(list(maps.float().contiguous().view(torch.int32).unbind(1)))
    return Distinct(maps.permute(0, 2, 3, 1).flatten(0, 2)[firsts], ids)


def convolve(given: Distinct, layer: nn.Conv2d, stride: int) -> Distinct | None:
    """By a 3 x 3 kernel with zero padding. `None` if too few neighbourhoods repeat."""
    rows, columns = given.ids.shape[1:]
    padded = F.pad(given.ids + 1, (1, 1, 1, 1))
    neighbours = [
        padded[:, y : y + rows : stride, x : x + columns : stride]
        for y in range(3)
        for x in range(3)
    ]
    ids, firsts = kinds_of(neighbours)
    if len(firsts) > MOST_DISTINCT * ids.numel():
        return None
    patches = torch.stack([one.flatten()[firsts] for one in neighbours], 1)
    inputs = F.embedding(patches, F.pad(given.vectors, (0, 0, 1, 0))).flatten(1)
    return Distinct(F.linear(inputs, layer.weight.permute(0, 2, 3, 1).flatten(1), layer.bias), ids)
