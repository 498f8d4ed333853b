"""A digest of what many files hold, which a copy on another disk shares.

Labels are read whole where that is affordable, as an edit of one building must show. An image is
replaced as a whole, so in a large source a few blocks from all over it are enough.
"""

import hashlib
import logging
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock

from changen.common.errors import ChangenError, UnreadableScene
from changen.common.files.storage import atomic_path, default_cache_folder
from changen.imagery.rasters.vrt import vrt_files

log = logging.getLogger(__name__)

# Stored runs hold digests, so these four must never change.
BUDGET_BYTES = 2**31  # for the images, and again for the labels, in equal shares
LEAST_IMAGE_BYTES, LEAST_LABEL_BYTES = 2**15, 2**21
BLOCK_BYTES = 2**13

UNCACHED_FILES, UNCACHED_BYTES = 256, 2**26
THREADS, FILES_A_TASK = 16, 64  # a network disk is slow to answer, not to deliver
LONGEST_WAIT_SECONDS = 3600

Share = tuple[str, int]  # a file's path, and how many of its bytes are read at most


def digest_of_contents(root: Path, images: Iterable[str], labels: Iterable[str]) -> str:
    """A large source is read once, by one process, until a file's size or times change."""
    shares = _shares(root, images, LEAST_IMAGE_BYTES) + _shares(root, labels, LEAST_LABEL_BYTES)
    if len(shares) <= UNCACHED_FILES and sum(map(_size, shares)) <= UNCACHED_BYTES:
        return _combined(map(digest_of_share, shares))
    key = _combined(_in_threads(_stamp, shares))
    kept = default_cache_folder() / "contents" / key
    with ExitStack() as locked:
        with suppress(OSError, NotImplementedError):  # a read-only cache, or one without locks
            kept.parent.mkdir(parents=True, exist_ok=True)
            locked.enter_context(FileLock(kept.with_suffix(".lock"), LONGEST_WAIT_SECONDS))
        with suppress(OSError, ValueError):
            if len(digest := bytes.fromhex(kept.read_text())) == hashlib.sha256().digest_size:
                return digest.hex()
        log.info("Reading %s files once, to notice later changes to them.", f"{len(shares):,}")
        digests = list(_in_threads(digest_of_share, shares))
        found = _combined(digests)
        if all(digests):  # a file that failed to open may open next time
            with suppress(OSError, ChangenError), atomic_path(kept) as partial:
                partial.write_text(found)
        return found


def _shares(root: Path, names: Iterable[str], least: int) -> list[Share]:
    paths: list[str] = []
    folder = root.absolute()
    for name in dict.fromkeys(names):
        if name.lower().endswith(".vrt"):
            with suppress(UnreadableScene):  # reported when its turn comes
                paths += map(str, vrt_files(folder / name))
        paths.append(f"{folder}/{name}")
    most = max(least, BUDGET_BYTES // max(1, len(paths)))
    return [(path, most) for path in paths]


def _size(share: Share) -> int:
    with suppress(OSError):
        return os.stat(share[0]).st_size
    return 0


def _stamp(share: Share) -> bytes:
    """Tools can restore a file's time of modification, but not its time of change."""
    with suppress(OSError):
        status = os.stat(share[0])
        return os.fsencode(f"{share} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}")
    return b""


def digest_of_share(share: Share) -> bytes:
    """Empty for a file that cannot be read, which is reported when its turn comes."""
    path, most = share
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        size, blocks = os.fstat(file.fileno()).st_size, most // BLOCK_BYTES
        if size <= most:
            return hashlib.file_digest(file, "sha256").digest()
        digest = hashlib.sha256(str(size).encode())
        for number in range(blocks):
            file.seek((size - BLOCK_BYTES) * number // (blocks - 1))
            digest.update(file.read(BLOCK_BYTES))
        return digest.digest()
    return b""


def _in_threads(look: Callable[[Share], bytes], shares: list[Share]) -> Iterator[bytes]:
    batches = [shares[at : at + FILES_A_TASK] for at in range(0, len(shares), FILES_A_TASK)]
    with ThreadPoolExecutor(THREADS) as threads:
        for found in threads.map(lambda batch: list(map(look, batch)), batches):
            yield from found


def _combined(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part + b"\0")
    return digest.hexdigest()
