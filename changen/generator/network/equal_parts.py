"""The equal parts of a mask, whose embedding and modulation are computed once.

Two cells with equal neighbourhoods have equal outputs, whatever the weights. So both the result and
the weights' gradients stay as they are.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

MOST_DISTINCT = 0.75  # above this share of the cells, a plain convolution is quicker
MIXER = -0x61C8864680B583EB  # odd, and its powers spread over all 64 bits
WORTH_SHARING = 128  # below this width, spreading a result costs as much as computing it again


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


class Context(NamedTuple):
    """A vector for each token; or each image's distinct vectors, and each token's row in them."""

    tables: tuple[Tensor, ...]
    rows: Tensor | None = None  # (batch, rows, columns), into the joined tables
    owners: Tensor | None = None  # the image of each vector, where all share one table

    def at(self, times: Tensor) -> "Context":
        """With each image's time embedding added, as every modulation takes it."""
        if self.rows is None:
            return Context((F.silu(self.tables[0] + times[:, None, None]),))
        if self.owners is not None:
            return Context((F.silu(self.tables[0] + F.embedding(self.owners, times)),), self.rows)
        tables = zip(self.tables, times, strict=True)
        return Context(tuple(F.silu(table + time) for table, time in tables), self.rows)

    def through(self, layer: Callable[[Tensor], Tensor]) -> Tensor:
        """(batch, rows, columns, outputs)."""
        if self.rows is None:
            return layer(self.tables[0])
        # Image by image, so that rounding does not depend on the rest of the batch.
        return F.embedding(self.rows, torch.cat([layer(table) for table in self.tables]))


def pooled_context(tokens: Distinct) -> Context:
    """One table for a whole batch, which suits training. Its gradients are those of all tokens."""
    ids = tokens.ids
    images = torch.arange(len(ids), device=ids.device)[:, None, None].expand_as(ids)
    rows, firsts = kinds_of([ids, images])
    table = F.embedding(ids.flatten()[firsts], tokens.vectors)
    return Context((table,), rows, images.flatten()[firsts])


def shared_context(embedding: Tensor) -> Context:
    """From (batch, rows, columns, width). It waits for the device, so call it outside loops."""
    if embedding.shape[-1] < WORTH_SHARING:
        return Context((embedding,))
    tables: list[Tensor] = []
    rows = []
    for image in embedding:
        tokens = image.flatten(0, 1)
        keys = (tokens * torch.linspace(1, 2, tokens.shape[1], device=image.device)).sum(1)
        distinct, row = keys.unique(return_inverse=True)
        table = tokens.new_empty(len(distinct), tokens.shape[1]).index_copy_(0, row, tokens)
        if not torch.equal(table[row], tokens):  # two different tokens had one key
            table, row = tokens.unique(dim=0, return_inverse=True)
        rows.append(row.view(image.shape[:2]) + sum(map(len, tables)))
        tables.append(table)
    return Context(tuple(tables), torch.stack(rows))
