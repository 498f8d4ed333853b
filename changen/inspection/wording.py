"""An inspection's figures in words, for the terminal and for the page alike."""

from changen.inspection.figures import REAL_REVISITS, Figures

HEADINGS = ("class", "fit", "later fit", "real found", "created shown", "ghosts", "kept surviving")


def summary(figures: Figures, marked: int) -> dict[str, str]:
    lines = {
        "judged": f"{figures.samples:,} samples",
        "marked": f"{marked:,}",
        "without change": f"{figures.without_change:,}",
        "fit of first dates": _number(figures.fit),
        "fit of later dates": _number(figures.later_fit),
        "unchanged ground differs": "by {} of 255 (real revisits {} to {})".format(
            _number(figures.unchanged_difference, 0), *REAL_REVISITS
        ),
        "visibility": _number(figures.visibility, 1),
        "faint changes": str(figures.faint),
        "leak": _number(figures.leak),
    }
    if found := figures.distances:
        lines["Fréchet distance"] = (
            f"{found.frechet:,.0f} (real tiles {found.frechet_of_real:,.0f})"
        )
        lines["kernel distance"] = f"{found.kernel:.2f} (real tiles {found.kernel_of_real:.2f})"
    for fate, (small, usual, large) in figures.sides.items():
        lines[f"side of {fate} objects"] = f"{usual} px ({small} to {large})"
    return lines


def class_table(figures: Figures) -> list[tuple[str, ...]]:
    return [
        HEADINGS,
        *(
            (
                name,
                *map(_number, (row.fit, row.later_fit)),
                *map(str, (row.real_found, row.created_shown, row.ghosts, row.kept_surviving)),
            )
            for name, row in figures.classes.items()
        ),
    ]


def _number(value: float | None, digits: int = 2) -> str:
    return "-" if value is None else f"{value:.{digits}f}"
