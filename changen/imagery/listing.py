"""The files under a folder, and their pairing by name. No pixel is read."""

import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from changen.common.errors import ChangenError, UnreadableScene
from changen.imagery.rasters.raster import RASTER_SUFFIXES
from changen.imagery.rasters.vrt import vrt_sources

VECTOR_SUFFIXES = (".geojson", ".json")
MAX_LIST_BYTES = 64 * 2**20
STRAY_FOLDERS = ("__macosx", "@eadir", "__pycache__")


class Scene(NamedTuple):
    """Paths are relative to the source's root, with forward slashes."""

    image: str
    labels: str | None = None  # empty for an image that has no objects, and so no file
    archive: tuple[str, int, int] | None = None  # tar, offset and length of an archived image


def fold(name: str) -> str:
    """Names compare without regard to case, or to how their accents are encoded."""
    return name.lower() if name.isascii() else unicodedata.normalize("NFC", name).casefold()


class File(NamedTuple):
    """All but `path` are folded. Files sort by name, whatever their format or case."""

    folders: tuple[str, ...]
    stem: str
    suffix: str
    path: str

    @property
    def is_raster(self) -> bool:
        return self.suffix in RASTER_SUFFIXES


@dataclass(frozen=True)
class Listing:
    root: Path
    files: list[File]
    folders: dict[tuple[str, ...], str]  # folded parts to the relative path
    memo: dict[str, Any] = field(default_factory=dict)  # what readers have found out about it

    @cached_property
    def rasters(self) -> list[File]:
        return [file for file in self.files if file.suffix in RASTER_SUFFIXES]

    def with_only(self, files: list[File]) -> "Listing":
        used = {file.folders[:depth] for file in files for depth in range(len(file.folders) + 1)}
        return Listing(self.root, files, {parts: self.folders[parts] for parts in used | {()}})


def list_files(root: Path) -> Listing:
    """Follows links, but not in circles. Hidden files and archive litter are left out."""
    files: dict[tuple[str, ...], list[File]] = defaultdict(list)
    folders: dict[tuple[str, ...], str] = {}
    pending: list[tuple[tuple[str, ...], str, frozenset[tuple[int, int]]]] = [((), "", frozenset())]
    while pending:
        parts, prefix, above = pending.pop()
        try:
            status = os.stat(f"{root}/{prefix}")
            if (identity := (status.st_dev, status.st_ino)) in above:
                continue
            entries = list(os.scandir(f"{root}/{prefix}"))
        except OSError as error:
            raise ChangenError(f"{root / prefix} cannot be listed: {error.strerror}.") from error
        folders[parts] = prefix
        for entry in entries:
            name = fold(entry.name)
            if name.startswith(".") or name in STRAY_FOLDERS:
                continue
            if entry.is_dir():
                pending.append(((*parts, name), f"{prefix}{entry.name}/", above | {identity}))
            else:
                stem, dot, suffix = name.rpartition(".")
                files[parts].append(File(parts, stem, dot + suffix, prefix + entry.name))
    found = [file for parts in sorted(files) for file in sorted(files[parts])]
    return Listing(root, _without_doubles(root, found), folders)


def listing_of(root: Path, paths: Iterable[str]) -> Listing:
    """Of files that are known by name alone, such as an archive's members."""
    files = []
    for path in paths:
        *folders, name = fold(path).split("/")
        stem, dot, suffix = name.rpartition(".")
        files.append(File(tuple(folders), stem, dot + suffix, path))
    return Listing(root, files, {file.folders: file.path.rpartition("/")[0] for file in files})


def _without_doubles(root: Path, files: list[File]) -> list[File]:
    """A VRT shows other files' pixels again, so either it or they are left out.

    A mosaic gives way to its tiles, unless a mask is named after it. A stack of single bands
    takes their place.
    """
    vrts = [file for file in files if file.suffix == ".vrt"]
    if not vrts:
        return files
    by_path = {(root / file.path).resolve(): file for file in files if file.is_raster}
    doubles: set[File] = set()
    for vrt in vrts:
        with suppress(UnreadableScene):  # reported when its turn comes
            bands = [{path.resolve() for path in band} for band in vrt_sources(root / vrt.path)]
            parts = {by_path[path] for band in bands for path in band if path in by_path}
            named = (one.stem.startswith(vrt.stem) for one in by_path.values() if one not in parts)
            stands_in = any(band != bands[0] for band in bands) or sum(named) > 1
            doubles |= parts if stands_in else {vrt} if parts else set()
    return [file for file in files if file not in doubles]


Key = Callable[[File], Hashable]


def pair(
    root: Path, images: Sequence[File], labels: Sequence[File], keys: Iterable[Key]
) -> tuple[list[Scene], dict[str, str]]:
    """Pairs by the first key that matches. Returns the scenes, and what is left out and why."""
    matched: dict[File, File] = {}
    left_out: dict[str, str] = {}
    lone_images, lone_labels = list(images), list(labels)
    for key in keys:
        groups: dict[Hashable, tuple[list[File], list[File]]] = defaultdict(lambda: ([], []))
        for side, files in enumerate((lone_images, lone_labels)):
            for file in files:
                groups[key(file)][side].append(file)
        lone_images, lone_labels = [], []
        for its_images, its_labels in groups.values():
            if not its_images or not its_labels:
                lone_images += its_images
                lone_labels += its_labels
            elif len(its_images) == len(its_labels) == 1:
                matched[its_images[0]] = its_labels[0]
            else:
                rivals = ", ".join(file.path for file in its_images + its_labels)
                for file in its_images:
                    left_out[file.path] = f"{root / file.path} pairs ambiguously among {rivals}."
    left_out |= {file.path: f"{root / file.path} has no mask." for file in lone_images}
    left_out |= {file.path: f"{root / file.path} has no image." for file in lone_labels}
    scenes = [Scene(image.path, matched[image].path) for image in images if image in matched]
    return scenes, left_out
