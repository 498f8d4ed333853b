"""A city, mapped in blocks of windows. Blocks are the unit of resuming and of `--part`.

The windows are those of one large image, and nothing is decided or traced until the blocks are
joined. So neither a tile's edge nor a block's shows in the result.
"""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path

from changen.common.errors import ChangenError
from changen.common.files.storage import atomic_path
from changen.common.processes.ranks import WorkShare
from changen.common.progress import Advance, progress
from changen.detectors.windows import Frame, Mapper, Measured, Piece, read_measured, write_measured
from changen.imagery.dates.two_dates import TwoDates
from changen.mapping.city.block_folder import BlockFolder
from changen.mapping.scene.layout import Layout, Place


class Blocks:
    def __init__(
        self, mapper: Mapper, dates: TwoDates, layout: Layout, folder: BlockFolder
    ) -> None:
        self._mapper, self._dates, self._layout, self._folder = mapper, dates, layout, folder
        self._paths: dict[Place, Path] = {}
        layout.stored = self._head

    @property
    def remaining(self) -> int:
        """While any block has no file at all, the others' pixels are not read to check theirs."""
        places = list(self._layout.blocks)
        return len(set(places) - self._folder.begun()) or len(self._lacking(places))

    @property
    def windows(self) -> int:
        return sum(block.windows for block in self._layout.blocks.values())

    def measure(self, share: WorkShare) -> None:
        blocks = self._layout.blocks
        own = list(blocks)[share.first :: share.step]
        lacking = self._lacking(own)
        total, undone = (sum(blocks[one].windows for one in some) for some in (own, lacking))
        with progress("window", total, total - undone, shown=bool(lacking)) as advance:
            for place in lacking:
                frames = self._layout.frames(blocks[place])
                measured = self._mapper.measure_all(self._dates, frames, advance)
                records = chain([self._layout.matches(place)], measured)
                with atomic_path(self._path(place)) as partial:
                    write_measured(partial, records)

    def pieces(self, advance: Advance) -> Iterator[Piece]:
        for piece in self._mapper.decide(self._dates, self._measured):
            advance(1)
            yield piece

    def _lacking(self, places: list[Place]) -> list[Place]:
        begun = self._folder.begun()
        unread = [one for one in places if one in begun and one not in self._paths]
        with progress("stored block", len(unread), shown=bool(unread)) as advance:
            for place in unread:
                self._path(place)
                advance(1)
        return [one for one in places if one not in begun or not self._path(one).exists()]

    def _path(self, place: Place) -> Path:
        if place not in self._paths:
            self._paths[place] = self._folder.path_of(place, self._layout.blocks[place])
        return self._paths[place]

    def _head(self, place: Place) -> Measured | None:
        """A block's first record tells how it was registered."""
        if not (path := self._path(place)).exists():
            return None
        with _reading(path) as records:
            return next(records)

    def _measured(self) -> Iterator[tuple[Frame, Measured]]:
        for place, block in self._layout.blocks.items():
            with _reading(self._path(place)) as records:
                next(records)
                yield from zip(self._layout.frames(block), records, strict=True)


@contextmanager
def _reading(path: Path) -> Iterator[Iterator[Measured]]:
    try:
        with closing(read_measured(path)) as records:  # type: ignore[type-var]
            yield records
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, StopIteration, ValueError) as error:
        raise ChangenError(
            f"{path} is damaged ({error}). Delete it, and run the same command again."
        ) from error
