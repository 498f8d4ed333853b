"""Lets one of the processes that start together list a source for them all.

The listing lies in the cache folder. It counts only for processes that were waiting while it was
made, or that belong to the same Slurm job, so a later run never sees a stale one.
"""

import base64
import hashlib
import json
import logging
import os
from array import array
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from filelock import FileLock

from changen import __version__
from changen.common.errors import ChangenError
from changen.common.files.storage import atomic_path, default_cache_folder
from changen.imagery.labels.legend import Legend
from changen.imagery.open_source import open_source, source_root
from changen.imagery.settings import SourceSettings
from changen.imagery.source import Reading, Scene, Source
from changen.imagery.splits import ALL

log = logging.getLogger(__name__)

LONGEST_WAIT_SECONDS = 3600


def open_shared_source(
    settings: SourceSettings, processes: int, begun_with: str | None = None
) -> Source:
    """`begun_with` is the fingerprint of the source of a run that is being resumed.

    Runs once took held-out splits too by default, and such a run goes on with them.
    """
    source = _shared(settings, processes)
    if begun_with and not settings.split and source.fingerprint() != begun_with:
        with suppress(ChangenError):
            whole = _shared(settings.replace(split=(ALL,)), processes)
            if whole.fingerprint() == begun_with:
                log.warning("This run was begun with the held-out images too, and keeps them.")
                return whole
    return source


def _shared(settings: SourceSettings, processes: int) -> Source:
    def list_it() -> Source:
        return open_source(settings)

    if processes == 1:
        return list_it()
    chosen = settings.model_dump(mode="json", include=set(SourceSettings.model_fields))
    key = json.dumps(
        [__version__, str(source_root(settings).absolute()), chosen, settings.labels_aside]
    )
    name = hashlib.sha256(key.encode()).hexdigest()[:24]
    path = (settings.cache_dir or default_cache_folder()) / "listings" / f"{name}.json"
    return _through(path, list_it) or list_it()


def _through(path: Path, list_it: Callable[[], Source]) -> Source | None:
    """`None` if this process has to list for itself, which it then does without the lock."""
    before = _version(path)
    with ExitStack() as locked:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            locked.enter_context(FileLock(path.with_suffix(".lock"), LONGEST_WAIT_SECONDS))
        except (OSError, NotImplementedError):  # a read-only cache, or a file system without locks
            return None
        if _version(path) == before and not _is_this_jobs(path):
            source = list_it()
            with suppress(OSError), atomic_path(path) as partial:
                partial.write_text(f"{_job()}\n{json.dumps(_packed(source))}")
            return source
    with suppress(OSError, ValueError, KeyError, TypeError):
        return _unpacked(json.loads(path.read_text().partition("\n")[2]))
    return None


def _version(path: Path) -> tuple[int, int] | None:
    # Opening a file, unlike asking after it, makes NFS look anew.
    with suppress(OSError):
        os.listdir(path.parent)
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
        return status.st_ino, status.st_mtime_ns
    return None


def _job() -> str:
    """An array's tasks may start hours apart."""
    if array_job := os.environ.get("SLURM_ARRAY_JOB_ID"):
        return f"{os.environ.get('SLURM_CLUSTER_NAME')} {array_job}"
    return ""


def _is_this_jobs(path: Path) -> bool:
    with suppress(OSError), path.open() as file:
        return file.readline().strip() == _job() != ""
    return False


def _packed(source: Source) -> dict[str, Any] | None:
    if source.shapes:  # each process reads polygons for itself
        return None
    return {
        "kind": source.kind,
        "root": str(source.root),
        "scenes": source.scenes,
        "legend": source.legend and asdict(source.legend),
        "unpaired": source.unpaired,
        "reading": source.reading,
        "stamps": base64.b64encode(source.stamps.tobytes()).decode(),
        "placing_files": source.placing_files,
        "revisits": source.revisits,
        "content_fingerprint": source.content_fingerprint(),
    }


def _unpacked(stored: dict[str, Any] | None) -> Source | None:
    if stored is None:
        return None

    def frozen(value: Any) -> Any:
        return tuple(value) if isinstance(value, list) else value

    scenes = [Scene(image, labels, frozen(archive)) for image, labels, archive in stored["scenes"]]
    legend = stored["legend"] and Legend(
        **{key: frozen(one) for key, one in stored["legend"].items()}
    )
    reading = Reading(*map(frozen, stored["reading"]))
    root, placing = Path(stored["root"]), tuple(stored["placing_files"])
    revisits = {own: tuple(others) for own, others in stored["revisits"].items()}
    source = Source(
        stored["kind"], root, scenes, legend, stored["unpaired"], None, reading, placing, revisits
    )
    vars(source)["_content_fingerprint"] = stored["content_fingerprint"]
    vars(source)["stamps"] = array("q", base64.b64decode(stored["stamps"]))
    return source
