"""A source is a list of scenes under one root. A scene is an image and its labels."""

import hashlib
import logging
import os
from array import array
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from changen.common.errors import ChangenError, UnreadableScene
from changen.imagery.contents import digest_of_contents
from changen.imagery.labels.legend import Legend
from changen.imagery.labels.polygons.shapes import ShapeReader
from changen.imagery.listing import Scene
from changen.imagery.rasters.georeferencing import pixel_metres
from changen.imagery.rasters.raster import Raster

log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from changen.imagery.scene import Labels, OpenScene


ABSENT = (-1, -1)
ENOUGH_TO_JUDGE = 50
SURVEYED_SCENES = 32

Metres = tuple[float, float]


class Reading(NamedTuple):
    """How a source's images are read."""

    bands: tuple[str, ...] | None = None
    gsd: float | None = None
    side_files: bool = True  # whether any world file or the like lies among them


@dataclass(frozen=True)
class Source:
    kind: str
    root: Path
    scenes: list[Scene]
    legend: Legend | None = None
    unpaired: dict[str, str] = field(default_factory=dict)  # files left out, and why
    shapes: ShapeReader | None = None  # for labels that are polygons
    reading: Reading = field(default_factory=Reading)
    placing_files: tuple[str, ...] = ()  # world files and the like
    # For one image of each place that has several dates, the others. They may be scenes too.
    revisits: dict[str, tuple[str, ...]] = field(default_factory=dict)
    labeller: "Callable[[OpenScene], Labels] | None" = None  # stands in for files of labels

    @property
    def labelled(self) -> bool:
        return self.labeller is not None or self.scenes[0].labels is not None

    @cached_property
    def told_of(self) -> set[str]:
        """The unreadable images that a reader has warned of, so that no other does."""
        return set()

    @cached_property
    def place_of(self) -> dict[str, str]:
        """For each of a place's other dates, the image that the place is known by."""
        return {one: own for own, others in self.revisits.items() for one in others}

    @property
    def _other_images(self) -> list[str]:
        scenes = {scene.image for scene in self.scenes} if self.revisits else set()
        return sorted(self.place_of.keys() - scenes)

    def open_image(self, scene: Scene) -> Raster:
        path = self.root / scene.image
        if not scene.archive:
            return Raster(path, side_files=self.reading.side_files)
        tar, offset, length = scene.archive
        member = f"/vsisubfile/{offset}_{length},{(self.root / tar).absolute()}"
        return Raster(member, name=path, side_files=False)

    def fingerprint(self) -> str:
        """Of names and sizes: it survives a copy to another disk, and opens no file."""
        digest = hashlib.sha256()
        for number, scene in enumerate(self.scenes):
            for place, name in enumerate(filter(None, (scene.image, scene.labels))):
                size = scene.archive[2] if scene.archive else self.stamps[4 * number + 2 * place]
                digest.update(os.fsencode(f"{name}\0{size}\0"))
        for name in (*(self.shapes.other_files if self.shapes else ()), *self._other_images):
            digest.update(os.fsencode(f"{name}\0{self._stamp(name)[0]}\0"))
        return digest.hexdigest()

    def content_fingerprint(self) -> str:
        """Of what the files hold, whatever their sizes. It too survives a copy to another disk."""
        return self._content_fingerprint

    @cached_property
    def _content_fingerprint(self) -> str:
        images = [image for image, _ in map(_files, self.scenes)] + self._other_images
        labels = [scene.labels for scene in self.scenes if scene.labels]
        labels += self.shapes.other_files if self.shapes else ()
        # What places a file that is not read, such as a Shapefile that is set aside, is no input.
        read = {stem for name in (*images, *labels) for stem in (name, os.path.splitext(name)[0])}
        placing = (name for name in self.placing_files if os.path.splitext(name)[0] in read)
        return digest_of_contents(self.root, images, [*labels, *placing])

    def require_unchanged(self, number: int) -> None:
        """Skipping such a scene would give shards that no rerun could give again."""
        for place, name in enumerate(_files(self.scenes[number])):
            start, now = 4 * number + 2 * place, self._stamp(name)
            if tuple(self.stamps[start : start + 2]) != now:
                raise ChangenError(
                    f"{self.root / str(name)} has {'vanished' if now == ABSENT else 'changed'} "
                    "since the run began. Restore it, and run the same command to go on."
                )

    @cached_property
    def stamps(self) -> "array[int]":
        """The size and time of each scene's two files, when first asked for."""
        names = chain.from_iterable(map(_files, self.scenes))
        return array("q", chain.from_iterable(map(lru_cache(2)(self._stamp), names)))

    def _stamp(self, name: str | None) -> tuple[int, int]:
        if name is not None:
            with suppress(OSError):  # reported as unreadable when its turn comes
                status = os.stat(f"{self.root}/{name}")
                return status.st_size, status.st_mtime_ns
        return ABSENT


def _files(scene: Scene) -> tuple[str, str | None]:
    return scene.archive[0] if scene.archive else scene.image, scene.labels or None


class SkipList:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.reasons: dict[str, str] = {}
        self._tried: set[int] = set()

    @contextmanager
    def guard(self, number: int) -> Iterator[None]:
        """Swallows the failure to read scene `number`, unless most have failed."""
        self._tried.add(number)
        try:
            yield
        except UnreadableScene as error:
            name = self.source.scenes[number].image
            if name not in self.source.told_of:
                self.source.told_of.add(name)
                log.warning("Skipped: %s", error)
            self.reasons[name] = str(error)
            enough = len(self._tried) >= ENOUGH_TO_JUDGE
            if 2 * len(self.reasons) > len(self._tried if enough else self.source.scenes):
                raise self.verdict() from error

    def verdict(self) -> ChangenError:
        examples = "\n  ".join(list(self.reasons.values())[:3])
        return ChangenError(
            f"Most scenes in {self.source.root} are unreadable: {len(self.reasons)} of the "
            f"{len(self._tried)} tried. Mend or remove them.\n  {examples}"
        )


def stated_range(count: int, sides_of: Callable[[int], Metres | None]) -> Metres | None:
    """The finest and coarsest of some evenly spread scenes. `None` if one of them does not say."""
    sides: list[float] = []
    for number in np.unique(np.linspace(0, count - 1, SURVEYED_SCENES, dtype=int)).tolist():
        with suppress(UnreadableScene):  # it is reported when its turn comes
            if (own := sides_of(number)) is None:
                return None
            sides += own
    return rounded(min(sides), max(sides)) if sides else None


def source_range(source: Source) -> Metres | None:
    """Of the files' own pixels, however they are rescaled on reading."""

    def sides_of(number: int) -> Metres | None:
        image = source.open_image(source.scenes[number])
        return pixel_metres(image.crs, image.transform, image.width, image.height)

    return stated_range(len(source.scenes), sides_of)


def rounded(finest: float, coarsest: float) -> Metres:
    return float(f"{finest:.3g}"), float(f"{coarsest:.3g}")
