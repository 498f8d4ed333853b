"""An inspection's figures in words, for the terminal and for the page alike."""

import shlex
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from pathlib import Path

from changen.common.progress import counted
from changen.inspection.figures import (
    HIGH_LEAK,
    POOR_KEPT_FIT,
    POOR_SHARE,
    REAL_REVISITS,
    Figures,
)

Marked = Mapping[int, Sequence[str]]

GOOD_FIT, FEW_MARKED = "0.5 or more", "5% or less"
FEW, MOST = f"{POOR_SHARE:.0%} or less", f"{1 - POOR_SHARE:.0%} or more"
GOOD_BY_CLASS = {
    "fit": GOOD_FIT,
    "later fit": "near fit",
    "real found": "50% or more",
    "created shown": "near real found",
    "ghosts": FEW,
    "kept surviving": MOST,
}


def summary(figures: Figures, marked: int) -> dict[str, tuple[str, str]]:
    """Each figure, and what would be good."""
    lines = {
        "marked": (f"{marked:,} of {figures.samples:,} judged", FEW_MARKED),
        "without change": (f"{figures.without_change:,}", "about --unchanged-share"),
        "fit of first dates": (_number(figures.fit), GOOD_FIT),
        "fit of later dates": (_number(figures.later_fit), f"{POOR_KEPT_FIT:.0%} of that or more"),
        "unchanged ground differs": (
            f"by {_number(figures.unchanged_difference, 0)} of 255",
            "{} to {}, as real revisits".format(*REAL_REVISITS),
        ),
        "visibility": (_number(figures.visibility, 1), "well above 1"),
        "faint changes": (str(figures.faint), FEW),
        "leak": (_number(figures.leak), f"near 0.5, and at most {HIGH_LEAK}"),
    }
    if found := figures.distances:
        real = "near {}, as real tiles".format
        lines["Fréchet distance"] = f"{found.frechet:,.0f}", real(f"{found.frechet_of_real:,.0f}")
        lines["kernel distance"] = f"{found.kernel:.2f}", real(f"{found.kernel_of_real:.2f}")
    for fate, (small, usual, large) in figures.sides.items():
        lines[f"side of {fate} objects"] = f"{usual} px ({small} to {large})", "as in your images"
    return lines


def class_table(figures: Figures) -> list[tuple[str, ...]]:
    return [
        ("class", *GOOD_BY_CLASS),
        *(
            (
                name,
                *map(_number, (row.fit, row.later_fit)),
                *map(str, (row.real_found, row.created_shown, row.ghosts, row.kept_surviving)),
            )
            for name, row in figures.classes.items()
        ),
        ("(good)", *GOOD_BY_CLASS.values()),
    ]


def next_step(
    marked: Marked, judged: int, available: int, is_fit: bool, folder: Path, marks: Path
) -> str:
    """What the marks mean, and what to do about them. A command is indented."""
    reasons = Counter(chain(*marked.values())).most_common()
    told = ", ".join(f"{reason} {count:,}" for reason, count in reasons)
    lines = [
        "A sample is marked if its images do not show what its labels say. "
        + (f"Marked: {counted(len(marked), 'sample')} ({told})." if marked else "None is marked.")
    ]
    if judged < available:
        lines.append(
            f"Only {judged:,} of {available:,} were judged. To judge all, add --n {available}."
        )
    if not is_fit:
        lines.append("Leaving samples out does not mend an unfit set. Remove the fault's cause.")
    elif marked:
        flags = shlex.join(["--data", str(folder), "--leave-out", str(marks)])
        lines.append("To train without the marked ones, run this. 'export' takes --leave-out too.")
        lines.append(f"  changen train-detector {flags} --out detector")
    return "\n".join(lines)


def _number(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}f}"
