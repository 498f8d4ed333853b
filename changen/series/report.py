"""The tables and the plot of a ranking."""

import csv
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from changen.common.files.ownership import SOFTWARE, is_signed, open_picture, require_replaceable
from changen.common.files.storage import atomic_path
from changen.series.orderer import Scored
from changen.series.reading import Collection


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


RANKING_NAME, PATCHES_NAME, PLOT_NAME = "ranking.csv", "patches.csv", "ranking.png"
HEADING = RankedSeries._fields
PLOTTED_ROWS, BOXES = 8, 3
PLOT_INCHES = 12


def require_own_report(out: Path) -> None:
    """The tables are told by their headings, and the plot by its signature."""
    heading = ",".join(HEADING)
    require_replaceable(out / RANKING_NAME, lambda path: _heading(path) == heading)
    patches = f"round,{heading},x,y,width,height"
    require_replaceable(out / PATCHES_NAME, lambda path: _heading(path) == patches)
    require_replaceable(out / PLOT_NAME, lambda path: is_signed(open_picture(path)))


def _heading(table: Path) -> str:
    with table.open(encoding="utf-8") as file:
        return file.readline(1024).strip()


def write_report(
    data: Collection, rounds: Sequence[Sequence[Scored]], out: Path
) -> list[RankedSeries]:
    out.mkdir(parents=True, exist_ok=True)
    table = [_row(data, *ranked) for ranked in enumerate(rounds[0], 1)]
    _write_table(out / RANKING_NAME, [list(HEADING), *(row.cells() for row in table)])
    patches = [
        [str(number), *_row(data, rank, one).cells(), *map(str, one.patch.window)]
        for number in range(1, len(rounds))
        for rank, one in enumerate(rounds[number], 1)
    ]
    _write_table(out / PATCHES_NAME, [["round", *HEADING, "x", "y", "width", "height"], *patches])
    with atomic_path(out / PLOT_NAME) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _plot(data, rounds).savefig(partial, format="png", metadata={"Software": SOFTWARE})
    return table


def _row(data: Collection, rank: int, one: Scored) -> RankedSeries:
    series = data.series[one.patch.series]
    labels = series.dates or [str(frame + 1) for frame in range(series.length)]
    before, after = labels[one.last_before :][:2]
    scores = float(one.pivot), float(one.spearman)
    return RankedSeries(rank, series.name, *scores, series.length, before, after)


def _write_table(path: Path, rows: list[list[str]]) -> None:
    name = rows[0].index("series")
    with (
        atomic_path(path) as partial,
        partial.open("w", -1, "utf-8", "backslashreplace", "") as file,
    ):
        for row in map(list, rows):
            if row[name].startswith(("=", "+", "-", "@", "\t", "\r")):  # a spreadsheet's formula
                row[name] = "'" + row[name]
            csv.writer(file).writerow(row)


def _plot(data: Collection, rounds: Sequence[Sequence[Scored]]) -> Figure:
    """The highest series and the lowest two: both ends, the best patches, and the nearness."""
    ranked = list(enumerate(rounds[0], 1))
    shown = ranked if len(ranked) <= PLOTTED_ROWS else ranked[: PLOTTED_ROWS - 2] + ranked[-2:]
    figure = Figure(figsize=(PLOT_INCHES, 2.6 * len(shown)), layout="constrained")
    rows = figure.subplots(len(shown), 3, squeeze=False, width_ratios=(1, 1, 2))
    for (rank, one), (first, last, curve) in zip(shown, rows, strict=True):
        number = one.patch.series
        series = data.series[number]
        for axes, frame in ((first, 0), (last, series.length - 1)):
            axes.imshow(data.read(number, [frame])[0])
            axes.set_title(series.dates[frame] if series.dates else f"frame {frame + 1}")
            axes.set_axis_off()
        patches = [found.patch for found in rounds[-1] if found.patch.series == number]
        for _, (x, y, width, height) in patches[: BOXES if len(rounds) > 1 else 0]:
            last.add_patch(Rectangle((x - 0.5, y - 0.5), width, height, fill=False, color="red"))
        curve.plot(range(1, series.length + 1), one.nearness, marker=".")
        curve.axvline(one.last_before + 1.5, color="grey", linestyle=":")
        curve.set(ylim=(-0.03, 1.03), xlabel="frame", ylabel="nearness to the end")
        name = series.name.encode(errors="backslashreplace").decode()[-40:]
        title = f"{rank}. {name}: pivot {one.pivot:.2f}, Spearman {one.spearman:.2f}"
        curve.set_title(title, parse_math=False)
    return figure
