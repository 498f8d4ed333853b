"""The figures of an inspection, and whether they leave a set fit to train on."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from changen.common.frechet import Features, frechet_distance
from changen.inspection.findings import Findings

LEAST_FIT = 0.2  # masks of other images have about 0, and sound ones 0.5 or more
LEAST_KEPT_FIT, POOR_KEPT_FIT = 0.5, 0.8  # of the later dates' fit, over the first dates'
FEWEST_OBJECTS = 20  # for a share of them to decide anything
UNFIT_SHARE, POOR_SHARE, HIGH_LEAK = 0.5, 0.2, 0.9
# The mean difference of unchanged ground, of 255: the 10th and 90th percentile of 573 NAIP pairs.
REAL_REVISITS, NEAR_COPY = (16, 32), 6


@dataclass(frozen=True)
class Share:
    count: int
    of: int

    @property
    def value(self) -> float | None:
        return self.count / self.of if self.of else None

    def __str__(self) -> str:
        return f"{self.value:.0%} of {self.of:,}" if self.of else "-"


@dataclass(frozen=True)
class ClassFigures:
    fit: float | None  # of the masks to the first dates: a correlation, from -1 to 1
    later_fit: float | None
    real_found: Share  # the judge's own recall, which bounds what the next can mean
    created_shown: Share
    ghosts: Share
    kept_surviving: Share


@dataclass(frozen=True)
class Distances:
    """From real first dates, in DINOv2's class tokens. Both are biased by how few `images` are."""

    images: int
    frechet: float
    frechet_of_real: float  # of as many other real dates
    kernel: float
    kernel_of_real: float


@dataclass(frozen=True)
class Figures:
    samples: int
    without_change: int
    fit: float | None
    later_fit: float | None
    classes: dict[str, ClassFigures]
    visibility: float | None  # the dates' difference in changed pixels, over that in the others
    faint: Share  # of the changed areas
    unchanged_difference: int | None  # the median over samples, of 255
    near_copies: Share  # of the pairs of dates
    sides: dict[str, list[int]]  # of objects, by their fate: the 5th, 50th and 95th percentile
    distances: Distances | None
    leak: float | None


def figures_of(findings: Findings, distances: Distances | None, leak: float | None) -> Figures:
    fits, later_fits = findings.fit(later=False), findings.fit(later=True)
    classes = {
        name: _class_figures(fits[value], later_fits[value], findings.objects[value])
        for value, name in enumerate(findings.classes)
        if fits[value] is not None or later_fits[value] is not None
    }
    changed, unchanged = (
        _mean_level(findings.differences[one]) for one in ("changed", "unchanged")
    )
    counts, days = findings.counts, findings.days
    return Figures(
        counts["samples"],
        counts["without_change"],
        _mean_fit(fits, findings.coverage(later=False)),
        _mean_fit(later_fits, findings.coverage(later=True)),
        classes,
        None if changed is None or unchanged is None else changed / max(unchanged, 0.5),
        Share(counts["faint_areas"], counts["changed_areas"]),
        _percentiles(days)[1] if days else None,
        Share(sum(count for level, count in days.items() if level < NEAR_COPY), days.total()),
        {fate: _percentiles(sides) for fate, sides in sorted(findings.sides.items())},
        distances,
        leak,
    )


def distances_of(later: Features, real: Features) -> Distances:
    """Half of the real dates are the yardstick, so that no date is compared with its own past."""
    count = min(len(later), len(real)) // 2
    later, others, real = later[: 2 * count : 2], real[: 2 * count : 2], real[1 : 2 * count : 2]
    figures = (
        measure(one, real)
        for measure in (frechet_distance, kernel_distance)
        for one in (later, others)
    )
    return Distances(count, *figures)


def weigh(figures: Figures, unchanged_share: float = 0) -> tuple[dict[str, str], dict[str, str]]:
    """The faults that make a set unfit, and the lesser ones, each under a name that stays."""
    faults: dict[str, str] = {}
    warnings: dict[str, str] = {}
    fit, later_fit = figures.fit, figures.later_fit
    if figures.without_change == figures.samples:
        faults["no_change"] = "No sample has any change."
    elif figures.without_change > (unchanged_share + POOR_SHARE) * figures.samples:
        without = Share(figures.without_change, figures.samples)
        warnings["no_change"] = f"{without} samples have no change."
    if fit is not None and fit < LEAST_FIT:
        faults["masks"] = (
            f"The masks fit the first dates by {fit:.2f}, and {LEAST_FIT} is needed. "
            "Check that each mask of the source belongs to its image, and lies on it."
        )
    elif fit is not None:  # otherwise the judge has learned nothing to judge objects by
        if later_fit is not None and later_fit < POOR_KEPT_FIT * fit:
            (faults if later_fit < LEAST_KEPT_FIT * fit else warnings)["later_dates"] = (
                f"The later dates fit their masks by {later_fit:.2f}, and the first by {fit:.2f}."
            )
        for name, (share, what) in _failures(figures).items():
            if share.of >= FEWEST_OBJECTS and (share.value or 0) > POOR_SHARE:
                (faults if (share.value or 0) > UNFIT_SHARE else warnings)[name] = (
                    f"{share} {what}."
                )
    if (figures.faint.value or 0) > POOR_SHARE:
        (faults if (figures.faint.value or 0) > UNFIT_SHARE else warnings)["faint"] = (
            f"{figures.faint} changed areas look the same on both dates."
        )
    if (figures.near_copies.value or 0) > UNFIT_SHARE:
        warnings["near_copies"] = (
            f"In {figures.near_copies} pairs, unchanged ground is a near copy, so a detector will "
            "mark any difference. Make the set with --another-day 1, or augment it in training."
        )
    if figures.leak is not None and figures.leak > HIGH_LEAK:
        warnings["leak"] = (
            f"The later date alone tells where the change is (leak {figures.leak:.2f}), so a "
            "detector may learn the generator's marks."
        )
    return faults, warnings


def _failures(figures: Figures) -> dict[str, tuple[Share, str]]:
    """Over all classes. A created object is missed only beyond the real ones that are missed."""
    rows = figures.classes.values()
    created, removed, kept = (
        sum(getattr(row, name).of for row in rows)
        for name in ("created_shown", "ghosts", "kept_surviving")
    )
    expected = sum(row.created_shown.of * (row.real_found.value or 0) for row in rows)
    shown = sum(row.created_shown.count for row in rows)
    absent = round(created * max(0.0, 1 - shown / expected)) if expected else 0
    lost = kept - sum(row.kept_surviving.count for row in rows)
    return {
        "absent": (Share(absent, created), "created objects do not show as real ones do"),
        "ghosts": (
            Share(sum(row.ghosts.count for row in rows), removed),
            "removed objects still show",
        ),
        "lost": (Share(lost, kept), "kept objects are gone from the later date"),
    }


def _class_figures(fit: float | None, later: float | None, counts: Counter[str]) -> ClassFigures:
    shares = (
        Share(counts[f"{name}_found"], counts[name])
        for name in ("earlier", "created", "removed", "kept")
    )
    return ClassFigures(fit, later, *shares)


def _mean_fit(fits: list[float | None], coverage: list[float]) -> float | None:
    known = [(fit, share) for fit, share in zip(fits, coverage, strict=True) if fit is not None]
    return sum(fit * share for fit, share in known) / sum(s for _, s in known) if known else None


def _mean_level(histogram: np.ndarray) -> float | None:
    return float(np.average(np.arange(256), weights=histogram)) if histogram.any() else None


def _percentiles(counts: Counter[int]) -> list[int]:
    found = np.percentile(
        list(counts), [5, 50, 95], weights=list(counts.values()), method="inverted_cdf"
    )
    return [int(side) for side in found]


def kernel_distance(first: Features, second: Features) -> float:
    """The unbiased squared MMD under the kernel (x . y / features + 1)^3."""

    def kernel(rows: Features, columns: Features) -> Features:
        return (rows.astype(np.float64) @ columns.T / rows.shape[1] + 1) ** 3

    def within(rows: Features) -> float:
        similarities = kernel(rows, rows)
        return (similarities.sum() - similarities.trace()) / (len(rows) * (len(rows) - 1))

    return float(within(first) + within(second) - 2 * kernel(first, second).mean())
