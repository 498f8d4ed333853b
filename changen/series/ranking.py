"""One row of a ranking."""

from typing import NamedTuple


class RankedSeries(NamedTuple):
    rank: int
    series: str
    pivot: float  # the largest gap in nearness to the end between the frames before and after a cut
    spearman: float  # the rank correlation of that nearness with time
    frames: int
    last_before: str  # the dates, or else the frames' numbers, on either side of the cut
    first_after: str

    def cells(self) -> list[str]:
        return [f"{cell:.4f}" if isinstance(cell, float) else str(cell) for cell in self]
