"""`--report`: the figures, a map and the largest changes, as one HTML page."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import cv2
import numpy as np
import shapely

from changen.common.pages import css_colour, picture_uri, render
from changen.common.palette import Colour
from changen.common.tiles import Window
from changen.imagery.dates.two_dates import TwoDates
from changen.mapping.outputs.overlay import Overlay, scale_bar, short_names
from changen.mapping.polygons.analysis import HECTARE, LARGEST, Analysis, Answers
from changen.mapping.polygons.footprints import STANDING
from changen.mapping.polygons.kinds import Kinds

MOST_DRAWN = 20_000  # shapes in a layer of the map, beyond which browsers grow slow
LEAST_CHIP, LARGEST_READ, CHIP_SIDE = 64, 1536, 320  # pixels
NO_DATA = (90, 90, 90, 170)


def report_page(
    figures: dict[str, Any],
    analysis: Analysis,
    answers: Answers,
    overlay: Overlay,
    dates: TwoDates,
) -> str:
    kinds, changes, checked = analysis.kinds, answers.changes, answers.checked
    values, bar = changes.columns[kinds.coloured_by], scale_bar(dates.width, dates.metres)
    layers = [
        _layer("Changes", changes.shapes, values, kinds.colours, kinds.legend(values), overlay)
    ]
    status_colours = checked.features.colours if checked else {}
    if checked:
        stale = np.not_equal(checked.statuses, STANDING)
        statuses = np.array(checked.statuses)[stale].tolist()
        legend = {name: one for name, one in status_colours.items() if name != STANDING}
        layers.append(
            _layer("Footprints", checked.shapes[stale], statuses, status_colours, legend, overlay)
        )
    shown_height, shown_width = np.multiply(overlay.no_data.shape, overlay.step).tolist()
    hidden = overlay.no_data[..., None] * np.array(NO_DATA, np.uint8)
    largest = zip(changes.shapes[changes.largest(LARGEST)], figures["largest"], strict=True)
    return render(
        Path(__file__).with_name("report.html"),
        figures=figures,
        names=short_names(dates.names),
        detector=PurePath(figures["detector"]).name,
        area=lambda value: _area(value, bool(dates.metres)),
        hectares=lambda value: _hectares(value) if dates.metres else f"{value:,.0f}",
        number="{:,}".format,
        kind_colours=_css(kinds.colours if kinds.coloured_by == "kind" else {}),
        status_colours=_css(status_colours),
        matrix=_matrix(figures["transitions"], kinds),
        width=shown_width,
        height=shown_height,
        images=[picture_uri(date, "jpeg") for date in overlay.dates],
        no_data=picture_uri(hidden) if overlay.no_data.any() else None,
        layers=layers,
        zones=_zones(analysis, dates, overlay),
        bar={"share": bar.pixels / shown_width, "text": bar.text},
        chips=[_chip(shape, row, kinds, overlay, dates) for shape, row in largest],
    )


def _area(value: float, in_metres: bool) -> str:
    if not in_metres:
        return f"{value:,.0f} px"
    return f"{value / HECTARE:,.2f} ha" if value >= HECTARE else f"{value:,.0f} m²"


def _hectares(value: float) -> str:
    return "< 0.001" if 0 < value < HECTARE / 2000 else f"{value / HECTARE:,.3f}"


def _css(colours: Mapping[str, Colour]) -> dict[str, str]:
    return {name: css_colour(colour) for name, colour in colours.items()}


def _matrix(transitions: list[dict[str, Any]], kinds: Kinds) -> dict[str, Any]:
    areas = {(one["from"], one["to"]): one["area"] for one in transitions}
    rows, columns = (
        [name for name in kinds.classes if any(key[side] == name for key in areas)]
        for side in (0, 1)
    )
    cells = {row: [areas.get((row, column), 0) for column in columns] for row in rows}
    return {"columns": columns, "rows": cells, "sums": np.sum([*cells.values()], axis=0).tolist()}


def _layer(
    title: str,
    shapes: Any,
    values: Sequence[str],
    colours: Mapping[str, Colour],
    legend: Mapping[str, Colour],
    overlay: Overlay,
) -> dict[str, Any]:
    groups = defaultdict(list)
    for at in np.argsort(-shapely.area(shapes), kind="stable")[:MOST_DRAWN]:
        groups[css_colour(colours[values[at]])].append(shapes[at])
    return {
        "title": title,
        "paths": {colour: _path(group, overlay.step) for colour, group in groups.items()},
        "legend": _css(legend),
        "left_out": max(0, len(shapes) - MOST_DRAWN),
    }


def _zones(analysis: Analysis, dates: TwoDates, overlay: Overlay) -> str:
    frame = shapely.box(-8, -8, dates.width + 8, dates.height + 8)
    return (
        _path(shapely.intersection(analysis.zones.shapes, frame), overlay.step)
        if analysis.zones
        else ""
    )


def _path(shapes: Iterable[Any], step: float) -> str:
    """SVG's path, with no more detail than a picture that is reduced by `step` shows."""
    rings = shapely.get_rings(shapely.get_parts(shapely.simplify(list(shapes), step / 3)))
    points = (shapely.get_coordinates(ring)[:-1].ravel() for ring in rings)
    return "".join(f"M{' '.join(f'{one:.1f}' for one in ring)}Z" for ring in points)


def _chip(
    shape: Any, row: dict[str, Any], kinds: Kinds, overlay: Overlay, dates: TwoDates
) -> dict[str, Any]:
    ends = np.reshape(shape.bounds, (2, 2))
    scene = np.array([dates.width, dates.height])
    size = np.minimum(max(LEAST_CHIP, round(1.6 * np.ptp(ends, axis=0).max())), scene)
    corner = np.rint(ends.mean(0) - size / 2).clip(0, scene - size).astype(int)
    window = Window(*corner.tolist(), *size.tolist())
    if size.max() <= LARGEST_READ:
        images: Any = dates.read(window)[:2]
    else:
        images = overlay.dates[
            :, *Window(*(corner // overlay.step), *(size // overlay.step + 1)).slices
        ]
    shown = np.rint(size * min(1, CHIP_SIDE / size.max())).clip(1).astype(int).tolist()
    return row | {
        "title": " to ".join((row["from"], row["to"])) if "from" in row else row["kind"],
        "images": [
            picture_uri(cv2.resize(one, shown, interpolation=cv2.INTER_AREA), "jpeg")
            for one in images
        ],
        "box": " ".join(map(str, window)),
        "path": _path([shape], size.max() / CHIP_SIDE),
        "colour": css_colour(kinds.colours[row[kinds.coloured_by]]),
    }
