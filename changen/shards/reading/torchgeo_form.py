"""Batches in the form of torchgeo's change detection data sets."""

from collections.abc import Sequence

import torch
from torch import Tensor

from changen.common.tiles import IGNORE
from changen.shards.reading.loader import ChangeSample


def torchgeo_batch(samples: Sequence[ChangeSample], ignored_as: int = 0) -> dict[str, Tensor]:
    """A `collate_fn` for `load_shards`. A series gives a pair for each of its steps.

    `image` is float32 from 0 to 255, of (pairs, 2 dates, 3, height, width). `mask` is the change,
    int64, of (pairs, 1, height, width).

    Args:
        ignored_as: What stands for an ignored pixel. torchgeo's default loss can ignore nothing,
            so by default it is unchanged, and the later date is given the earlier one's pixels
            there to make that true. Give 255 beside `ignore_index=255`.
    """
    pairs = [one.images[date : date + 2] for one in samples for date in range(len(one.changes))]
    change = torch.cat([one.changes for one in samples])[:, None]
    images, ignored = torch.stack(pairs), change == IGNORE
    if ignored_as == 0:
        images[:, 1] = torch.where(ignored, images[:, 0], images[:, 1])
    return {"image": images.float(), "mask": change.masked_fill(ignored, ignored_as)}
