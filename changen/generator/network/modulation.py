"""The vectors that modulate RS-DiT's tokens. Most tokens of a mask have the same one."""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from changen.generator.network.distinct import Distinct, kinds_of

WORTH_SHARING = 128  # below this width, spreading a result costs as much as computing it again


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
