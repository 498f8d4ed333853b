"""A stream of samples into shards. Encoding, writing and storing go on beside the caller."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from webdataset import TarWriter

from changen.common.files.storage import naming, partial_path
from changen.common.processes.threads import behind, own_cores
from changen.shards.sample import Sample, to_members
from changen.shards.shard_set import ShardSet
from changen.shards.tar import OWNER, shard_name

MOST_ENCODERS, BATCHES_WAITING = 8, 8
SHARDS_ON_DISK = 2  # one is written while the one before is stored

Encoded = tuple[int, Future[dict[str, bytes]]]  # a sample's index and members


@contextmanager
def writing(
    shards: ShardSet, skipped: Callable[[], dict[str, str]]
) -> Iterator[Callable[[Iterable[Sample]], None]]:
    """Yields a function that takes each shard's samples in order, a batch at a time.

    The same samples give the same bytes. A shard that is not whole in the end is discarded.
    """
    kind = shards.settings["image_format"]
    with (
        closing(_Tars(shards, skipped)) as tars,
        behind(tars.store, SHARDS_ON_DISK - 1) as store,
        ThreadPoolExecutor(min(own_cores(), MOST_ENCODERS)) as encoders,
        behind(partial(tars.append, store), BATCHES_WAITING) as append,
    ):
        yield lambda samples: append(
            [(one.facts["index"], encoders.submit(to_members, one, kind)) for one in samples]
        )


class _Draft(NamedTuple):
    number: int
    path: Path
    file: BinaryIO
    tar: Any


class _Tars:
    def __init__(self, shards: ShardSet, skipped: Callable[[], dict[str, str]]) -> None:
        self.shards, self.skipped = shards, skipped
        self._drafts: dict[int, _Draft] = {}  # begun, and not yet stored
        self._next = 0

    def append(self, store: Callable[[_Draft], None], batch: Iterable[Encoded]) -> None:
        for index, members in batch:
            number = index // self.shards.settings["shard_size"]
            indices = self.shards.indices(number)
            with naming(self.shards.scratch):
                if index == indices.start:
                    self._drafts[number], self._next = self._begin(number), index
                assert index == self._next
                self._next += 1
                self._drafts[number].tar.write({"__key__": f"{index:09d}"} | members.result())
            if self._next == indices.stop:
                store(self._drafts[number])

    def store(self, draft: _Draft) -> None:
        with naming(self.shards.scratch):
            draft.tar.close()
            draft.file.flush()
            os.fsync(draft.file.fileno())
            draft.file.close()
            self.shards.add(draft.number, draft.path, self.skipped())
        del self._drafts[draft.number]

    def close(self) -> None:
        for draft in self._drafts.values():
            for layer in (draft.tar, draft.file):
                with suppress(OSError):  # a full disk fails the flush too
                    layer.close()
            draft.path.unlink(missing_ok=True)

    def _begin(self, number: int) -> _Draft:
        path = partial_path(self.shards.scratch / shard_name(number))
        # An open file, as webdataset runs a name that starts with 'pipe:' as a command.
        file = path.open("wb")
        return _Draft(number, path, file, TarWriter(file, OWNER, OWNER, encoder=False, mtime=0))
