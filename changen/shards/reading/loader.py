"""Shards as a PyTorch data set, shared correctly among ranks and workers."""

import os
import tarfile
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from changen.common.errors import require
from changen.common.processes.ranks import launched_share
from changen.common.randomness import stream
from changen.common.tiles import IGNORE
from changen.shards.marks import read_marks
from changen.shards.reading.locations import (
    Location,
    Shard,
    find_shards,
    without_marked,
)
from changen.shards.sample import from_members
from changen.shards.tar import reporting_damage, stored_samples

Members = dict[str, bytes]


class ChangeSample(NamedTuple):
    """A pair is a series of two dates. In masks and changes, 255 is ignore."""

    images: Tensor  # uint8, (dates, 3, height, width)
    masks: Tensor  # int64, (dates, height, width)
    changes: Tensor  # int64, (dates - 1, height, width)
    number: int  # the sample's index in its set
    source: str
    padding: bool  # a repeat that evens out the ranks; leave it out of scores


def load_shards(
    location: Location,
    *,
    shuffle: bool = False,
    seed: int = 0,
    pad: bool = True,
    buffer: int = 256,
    rank: int | None = None,
    world_size: int | None = None,
    leave_out: Location = (),
) -> "ShardDataset":
    """A data set of `ChangeSample`s. Over all ranks and workers, an epoch holds each one once.

    It shares the samples out by itself, so keep its loader out of `accelerator.prepare`.

    Args:
        location: A set's folder or URL; a pattern such as `{000000..000009}.tar`; or a list.
        shuffle: Mix the shards, and the samples within `buffer`. Call `set_epoch` for a new order.
        seed: The same on every rank.
        pad: Give every rank as many samples, with at most one repeat, so that none waits for ever.
        rank: With `world_size`; by default, those of `torch.distributed` or the launcher.
        leave_out: The .json file of `changen inspect`, whose marked samples are passed over; or
            one for each of several sets.
    """
    require((rank is None) == (world_size is None), "rank and world_size go together.")
    if rank is None or world_size is None:
        rank, world_size, _ = launched_share()
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            rank, world_size = torch.distributed.get_rank(), torch.distributed.get_world_size()
    require(0 <= rank < world_size, f"rank must be from 0 to {world_size - 1}, not {rank}.")
    require(buffer > 0 and seed >= 0, "buffer must be above 0, and seed cannot be negative.")
    shards = find_shards(location)
    if files := [leave_out] if isinstance(leave_out, str | os.PathLike) else leave_out:
        shards = without_marked(shards, [read_marks(file) for file in files])
        require(any(shard.kept for shard in shards), f"Every sample of {location} is marked.")
    return ShardDataset(shards, buffer if shuffle else 0, seed, pad, rank, world_size)


class ShardDataset(IterableDataset[ChangeSample]):
    """Each reader takes one stretch of the epoch's samples, so any number of shards will do."""

    def __init__(
        self, shards: list[Shard], buffer: int, seed: int, pad: bool, rank: int, ranks: int
    ) -> None:
        self.shards, self.buffer, self.seed, self.rank = shards, buffer, seed, rank
        self.ranks = ranks
        self.total = sum(shard.kept for shard in shards)
        self._own = _stretch(range(self.total), rank, ranks)
        self._length = -(-self.total // ranks) if pad else len(self._own)
        self._epoch = torch.zeros((), dtype=torch.int64).share_memory_()  # for persistent workers

    def __len__(self) -> int:
        return self._length

    def set_epoch(self, epoch: int) -> None:
        self._epoch.fill_(epoch)

    def worker_shares(self, workers: int) -> list[range]:
        return [_stretch(range(self._length), worker, workers) for worker in range(workers)]

    def __iter__(self) -> Iterator[ChangeSample]:
        info, epoch, shards = get_worker_info(), int(self._epoch), self.shards
        worker, workers = (info.id, info.num_workers) if info else (0, 1)
        if self.buffer:
            shards = [
                shards[n] for n in stream(self.seed, "shards", epoch).permutation(len(shards))
            ]
        places = self.worker_shares(workers)[worker]
        own = self._own[places.start : places.stop]
        found = _read(shards, own)
        if self.buffer:
            found = _mixed(found, self.buffer, stream(self.seed, "mix", epoch, self.rank, worker))
        yield from (_decoded(*one, padding=False) for one in found)
        if len(own) < len(places):
            yield _decoded(*next(_read(shards, range(1))), padding=True)


def _stretch(whole: range, number: int, parts: int) -> range:
    return whole[len(whole) * number // parts : len(whole) * (number + 1) // parts]


def _read(shards: list[Shard], wanted: range) -> Iterator[tuple[str, Members]]:
    start = 0
    for shard in shards:
        url, count = shard.url, shard.kept
        first, last = max(0, wanted.start - start), min(count, wanted.stop - start)
        start += count
        if first >= last:
            continue
        with reporting_damage(url):
            fields = None
            kept = (one for at, one in enumerate(stored_samples(url)) if at not in shard.left_out)
            for stored in islice(kept, first, last):
                members = stored.members()
                if members.keys() != (fields := fields or members.keys()):
                    break
                first += 1
                yield url, members
            if first < last:  # a tar that is cut between members reads without an error
                raise tarfile.ReadError(f"it ends after {first} of {count} samples")


def _mixed(
    items: Iterator[tuple[str, Members]], size: int, generator: np.random.Generator
) -> Iterator[tuple[str, Members]]:
    held = list(islice(items, size))
    for item in items:
        place = generator.integers(size)
        yield held[place]
        held[place] = item
    yield from (held[place] for place in generator.permutation(len(held)))


def _decoded(url: str, members: Members, padding: bool) -> ChangeSample:
    with reporting_damage(url):
        sample = from_members(members)
    images, masks, changes = (
        torch.from_numpy(np.stack(part)) for part in (sample.images, sample.masks, sample.changes)
    )
    facts = sample.facts["index"], sample.facts["source"]
    return ChangeSample(
        images.permute(0, 3, 1, 2).contiguous(), masks.long(), changes.long(), *facts, padding
    )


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
