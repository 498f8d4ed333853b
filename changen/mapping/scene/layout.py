"""A scene's windows, grouped into blocks that are each registered by themselves.

One file and a folder of its tiles have the same blocks, and so the same map.
"""

import logging
from collections.abc import Callable
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from changen.common.errors import require
from changen.common.progress import counted, progress
from changen.common.tiles import Window
from changen.detectors.windows import Frame, Mapper, Measured, Span
from changen.imagery.dates.registration import FARTHEST, Offsets, Verdict, register_area
from changen.imagery.dates.two_dates import TwoDates

Place = tuple[int, int]  # a block's row and column


class Block(NamedTuple):
    rows: list[Span]
    columns: list[Span]
    area: Window  # that its windows span
    windows: int  # that lie on tiles of both dates


class Layout:
    """Takes over how `dates` are registered."""

    def __init__(self, mapper: Mapper, dates: TwoDates, side: int, register: bool) -> None:
        self._dates, self.registers = dates, register
        rows, columns = (_groups(mapper, length, side) for length in (dates.height, dates.width))
        self._starts = [[group[0].kept_from for group in axis] for axis in (rows, columns)]
        self.blocks = {
            (row, column): block
            for (row, down), (column, across) in product(enumerate(rows), enumerate(columns))
            if (block := self._block(down, across))
        }
        require(bool(self.blocks), f"{dates.name} have no ground in common.")
        # What `matches` gave for the block in an earlier run.
        self.stored: Callable[[Place], Measured | None] = lambda _: None
        self._matches: dict[Place, Measured] = {}
        self._offsets = lru_cache(maxsize=32)(self._field)
        dates.offsets_at = self._offsets_at

    def frames(self, block: Block) -> list[Frame]:
        frames = (Frame.of(row, column) for row, column in product(block.rows, block.columns))
        return [frame for frame in frames if self._dates.files_under(frame.kept)]

    def matches(self, place: Place) -> Measured:
        """The block's patches that were matched, as x, y and their offset."""
        if place not in self._matches:
            self._matches[place] = self.stored(place) or self._register(self.blocks[place])
        return self._matches[place]

    def tell_offsets(self) -> tuple[float, float] | None:
        """Notes what registering has done, and returns the usual offset."""
        dates, count, found = self._dates, len(self.blocks), []
        if not self.registers:
            dates.notes.append("The dates are compared as they lie, without registering them.")
            return None
        with progress("block", count, shown=count > max(1, len(self._matches))) as advance:
            for place in self.blocks:
                if one := self._offsets(place):
                    found.append((*one.typical, one.largest, one.are_corrected))
                advance(1)

        def where(some: int) -> str:
            return f" in {some:,} of {counted(count, 'block')}" if count > 1 else ""

        if untold := count - len(found):
            dates.note(
                f"The offset between the dates cannot be told{where(untold)}, as too little on "
                "them is alike. That ground is compared as it lies.",
                logging.WARNING,
            )
        if not found:
            return None
        table = np.array(found)
        x, y = np.median(table[:, :2], axis=0).tolist()
        if moved := int(table[:, 3].sum()):
            dates.note(
                f"The later date is offset by {dates.distance(x, y)}, and up to "
                f"{table[:, 2].max():.1f} px. It is moved onto the earlier{where(moved)}."
            )
        else:
            dates.note(
                f"The offset between the dates is {dates.distance(x, y)}, which is left as it is."
            )
        return x, y

    def _block(self, rows: list[Span], columns: list[Span]) -> Block | None:
        x, y = columns[0].start, rows[0].start
        block = Block(rows, columns, Window(x, y, columns[-1].stop - x, rows[-1].stop - y), 0)
        if not self._dates.files_under(block.area) or not (frames := self.frames(block)):
            return None
        return block._replace(windows=len(frames))

    def _register(self, block: Block) -> Measured:
        dates = self._dates
        if not self.registers or not (area := dates.shared_within(block.area)):
            return {"matches": np.zeros((0, 4))}
        verdict, found = register_area(dates.read_as_they_lie, area)
        where = "" if len(self.blocks) == 1 else f" around pixel {area.x}, {area.y}"
        require(
            verdict is not Verdict.MISALIGNED,
            f"{dates.name} are not aligned{where}: both show outlines, but no shift of up to "
            f"{FARTHEST} px makes the ground fit. Check that they show the same place, and their "
            "georeferencing. To compare them as they lie, give --register off.",
        )
        matches = np.hstack([found.places, found.offsets]) if found else np.zeros((0, 4))
        return {"matches": matches, "area": np.array(area)}

    def _field(self, place: Place) -> Offsets | None:
        record = self.matches(place)
        matches, area = record["matches"], record.get("area", self.blocks[place].area)
        if not len(matches):
            return None
        return Offsets(matches[:, :2], matches[:, 2:], Window(*map(int, area)))

    def _offsets_at(self, window: Window) -> Offsets | None:
        middle = window.y + window.height // 2, window.x + window.width // 2
        row, column = (
            int(np.searchsorted(starts, at, "right")) - 1
            for starts, at in zip(self._starts, middle, strict=True)
        )
        return self._offsets((row, column)) if (row, column) in self.blocks else None


def _groups(mapper: Mapper, length: int, side: int) -> list[list[Span]]:
    """Of even sizes, as a sliver could not be registered."""
    spans = mapper.spans(length)
    count = min(len(spans), max(1, round(length / side)))
    cuts = [len(spans) * number // count for number in range(count + 1)]
    return [spans[cuts[number] : cuts[number + 1]] for number in range(count)]
