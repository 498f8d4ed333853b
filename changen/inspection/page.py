"""An inspection as one HTML page."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from changen.common.pages import css_colour, picture_uri, plot_uri, render
from changen.common.palette import IGNORE_COLOUR, Colour, class_colour, colour_mask
from changen.common.tiles import BUILDING_CLASSES, Image, Region
from changen.inspection.choice import Choice
from changen.inspection.findings import ABSENT, DISPUTED, FAINT, GHOST, Findings, Verdict
from changen.inspection.run import Inspection
from changen.inspection.wording import class_table, summary

CHANGE, CREATED, REMOVED = "other change", "created", "removed"
OUTLINES: dict[str, Colour] = {
    CREATED: (90, 255, 60),
    REMOVED: (90, 140, 255),
    CHANGE: (255, 255, 255),
    DISPUTED: (255, 200, 0),
    GHOST: (255, 40, 200),
    ABSENT: (255, 50, 30),
    FAINT: (0, 220, 255),
}
MASK_OPACITY, OUTLINED_SIDE = 130, 256
PLOT_INCHES = (5.2, 2.8)


def inspection_page(found: Inspection, next_step: str) -> str:
    choice, manifest = found.choice, found.choice.manifest
    classes = {name: class_colour(value, name) for value, name in enumerate(choice.classes)}
    method = manifest["model"]["name"] or manifest["settings"]["method"]
    return render(
        Path(__file__).with_name("inspection.html"),
        name=choice.folder.name or str(choice.folder),
        origin=f"{choice.available:,} samples of {manifest['settings']['size']} px, made by "
        f"{method} from {manifest['source']['name']}.",
        faults=list(found.faults.values()),
        warnings=list(found.warnings.values()),
        advice=found.advice,
        next_step=next_step,
        marked=len(found.marked),
        summary=summary(found.figures, len(found.marked)),
        table=class_table(found.figures),
        plots=_plots(found.findings),
        legends=[
            {label: css_colour(colour) for label, colour in legend.items()}
            for legend in (OUTLINES, classes | {"ignored": IGNORE_COLOUR})
        ],
        samples=[_sample(verdict, choice) for verdict in found.worst],
    )


def _plots(findings: Findings) -> dict[str, str]:
    sizes = {fate: (list(one), list(one.values())) for fate, one in sorted(findings.sides.items())}
    levels = {name: (range(256), one) for name, one in findings.differences.items() if one.any()}
    return {
        "The sizes of objects, by what happens to them.": _histogram(
            sizes, np.geomspace(8, 512, 25), "Side of a square of the object's area (px)", True
        ),
        "How much the dates differ. Changed pixels should lie to the right of the others.": (
            _histogram(levels, np.arange(0, 161, 4), "Difference between the dates (of 255)", False)
        ),
    }


def _histogram(series: Mapping[str, Any], edges: Any, label: str, logarithmic: bool) -> str:
    figure = Figure(PLOT_INCHES, layout="constrained")
    axes = figure.subplots()
    for name, (values, counts) in series.items():
        heights, _ = np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=counts)
        axes.stairs(heights / heights.sum(), edges, label=name, linewidth=1.8)
    if logarithmic:
        axes.set_xscale("log", base=2)
        axes.xaxis.set(major_formatter="{x:.0f}", minor_formatter=NullFormatter())
    axes.set(xlabel=label, ylabel="Share")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.spines[["top", "right"]].set_visible(False)
    if series:
        axes.legend(frameon=False)
    return plot_uri(figure)


def _sample(verdict: Verdict, choice: Choice) -> dict[str, Any]:
    sample, step = verdict.sample, verdict.step
    classes, changed = choice.classes, sample.changes[step] == 1
    has_objects = classes[0] == BUILDING_CLASSES[0] and not choice.has_contours
    created, removed = (
        changed & (mask == 0) & has_objects for mask in sample.masks[step : step + 2]
    )
    change = {CHANGE: changed & ~created & ~removed, CREATED: created, REMOVED: removed}
    later = {name: where for name, where in verdict.faults.items() if name != DISPUTED}
    outlined = change | {DISPUTED: verdict.faults[DISPUTED]}, change | later
    dates, last = [], sample.facts.get("real_date", 1)
    numbers = [last - date if sample.is_reversed else date + 1 for date in (step, step + 1)]
    for date, regions in enumerate(outlined, step):
        coloured = colour_mask(sample.masks[date], classes)
        opacity = np.full(coloured.shape[:2], MASK_OPACITY, np.uint8)
        dates.append(
            {
                "name": f"Date {numbers[date - step]}, "
                + ("real" if date == 0 and choice.has_real_dates else "painted"),
                "image": picture_uri(sample.images[date], "jpeg"),
                "mask": picture_uri(np.dstack([coloured, opacity])),
                "faults": picture_uri(_outlines(regions)),
            }
        )
    marks = f"Marked: {', '.join(verdict.reasons)}." if verdict.reasons else "Not marked."
    place = f"Sample {sample.facts['index']:,}"
    return {"dates": dates, "caption": f"{marks} {place}, from {sample.facts['source']}."}


def _outlines(regions: Mapping[str, Region]) -> Image:
    """They lie just outside the regions, so that they hide nothing of what is wrong."""
    side = max(OUTLINED_SIDE, len(regions[CHANGE]))
    drawn = np.zeros((side, side, 4), np.uint8)
    for name, region in regions.items():
        inside = cv2.resize(region.view(np.uint8), (side, side), interpolation=cv2.INTER_NEAREST)
        reach = 3 if name in (CHANGE, CREATED, REMOVED) else 5
        drawn[cv2.dilate(inside, np.ones((reach, reach), np.uint8)) > inside] = *OUTLINES[name], 255
    return drawn
