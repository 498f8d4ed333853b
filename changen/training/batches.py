"""Batches from data workers, of which no two decode the same scene."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, islice, tee
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from changen.common.processes.signals import obey_only_the_parent


class Grouping(NamedTuple):
    """Of a data set that makes many examples at once, which then lie in several batches."""

    group_of: Callable[[int], int]
    span: int  # no group crosses a multiple of this many examples


def load_batches(
    examples: Dataset[Any], batches: Iterable[Sequence[int]], workers: int, pinned: bool = False
) -> Iterator[list[Tensor]]:
    """The same for any number of workers. A data set may have a `grouping`.

    Each group then goes to one worker, and the batches are put together here.
    """
    grouping: Grouping | None = getattr(examples, "grouping", None)
    options: dict[str, Any] = {"num_workers": workers, "worker_init_fn": obey_only_the_parent}
    if grouping is None or not workers:
        yield from DataLoader(
            examples, batch_sampler=map(list, batches), pin_memory=pinned, **options
        )
        return
    spans = (list(own) for _, own in groupby(batches, lambda batch: batch[0] // grouping.span))
    first, asked, awaited = tee(((own, _groups(own, grouping)) for own in spans), 3)
    # So that a whole span is being made while the one before is used.
    ahead = 1 + max((len(groups) for _, groups in islice(first, 2)), default=0) // workers
    del first  # or `tee` would keep every span for it
    wanted = (group for _, groups in asked for group in groups)
    made = iter(DataLoader(examples, batch_sampler=wanted, prefetch_factor=ahead, **options))
    for own, groups in awaited:
        rows: dict[int, tuple[Tensor, ...]] = {}
        for group in groups:
            rows |= zip(group, zip(*next(made), strict=True), strict=True)
        for batch in own:
            parts = [torch.stack(part) for part in zip(*map(rows.pop, batch), strict=True)]
            yield [part.pin_memory() for part in parts] if pinned else parts


def _groups(batches: list[Sequence[int]], grouping: Grouping) -> list[list[int]]:
    groups = defaultdict(list)
    for batch in batches:
        for index in batch:
            groups[grouping.group_of(index)].append(index)
    return list(groups.values())
