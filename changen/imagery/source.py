"""A source is a list of scenes under one root. A scene is an image and its labels."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from changen.imagery.legend import Legend


class Scene(NamedTuple):
    """Paths are relative to the source's root, with forward slashes."""

    image: str
    labels: str | None = None
    archive: tuple[str, int, int] | None = None  # tar, offset and length of an archived image


@dataclass(frozen=True)
class Source:
    kind: str
    root: Path
    scenes: list[Scene]
    legend: Legend | None = None
    unpaired: dict[str, str] = field(default_factory=dict)  # files left out, and why

    @property
    def labelled(self) -> bool:
        return self.scenes[0].labels is not None

    def fingerprint(self) -> str:
        """Of names and sizes: it survives a copy to another disk, and opens no file."""
        digest = hashlib.sha256()
        for scene in self.scenes:
            for name in filter(None, (scene.image, scene.labels)):
                size = scene.archive[2] if scene.archive else self._size(name)
                digest.update(os.fsencode(f"{name}\0{size}\0"))
        return digest.hexdigest()

    def _size(self, name: str) -> int:
        try:
            return os.stat(f"{self.root}/{name}").st_size
        except OSError:
            return -1  # reported as unreadable when its turn comes
