"""A stream of samples into shards."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from webdataset import TarWriter

from changen.common.files.full_disk import naming
from changen.common.files.storage import partial_path
from changen.shards.sample import Sample, to_members
from changen.shards.shard_set import ShardSet
from changen.shards.tar import OWNER, shard_name


class ShardWriter:
    """Takes each shard's samples in order. The same samples give the same bytes."""

    def __init__(self, shards: ShardSet, skipped: Callable[[], dict[str, str]]) -> None:
        self.shards, self.skipped = shards, skipped
        self._open: tuple[Path, BinaryIO, Any] | None = None
        self._next = 0

    def write(self, samples: Iterable[Sample]) -> None:
        with naming(self.shards.scratch):
            self._write(samples)

    def _write(self, samples: Iterable[Sample]) -> None:
        for sample in samples:
            index = sample.facts["index"]
            number = index // self.shards.settings["shard_size"]
            indices = self.shards.indices(number)
            if self._open is None:
                path = partial_path(self.shards.scratch / shard_name(number))
                # An open file, as webdataset runs a name that starts with 'pipe:' as a command.
                file: BinaryIO = path.open("wb")
                self._open = (
                    path,
                    file,
                    TarWriter(file, OWNER, OWNER, encoder=False, mtime=0),
                )
                self._next = indices.start
            assert index == self._next
            self._next += 1
            path, file, tar = self._open
            members = to_members(sample, self.shards.settings["image_format"])
            tar.write({"__key__": f"{index:09d}"} | members)
            if self._next == indices.stop:
                tar.close()
                file.flush()
                os.fsync(file.fileno())
                file.close()
                self.shards.add(number, path, self.skipped())
                self._open = None

    def close(self) -> None:
        """Discards a shard that is not whole."""
        if self._open:
            path, file, tar = self._open
            for layer in (tar, file):
                with suppress(OSError):  # a full disk fails the flush too
                    layer.close()
            path.unlink(missing_ok=True)
