"""Fills the report's page, within a budget of bytes."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict
from itertools import chain, islice, product
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import shapely

from changen.common.pages import css_colour, picture_uri, render
from changen.common.palette import Colour
from changen.common.tiles import Window
from changen.imagery.dates.two_dates import TwoDates
from changen.mapping.outputs.overlay import Overlay, short_names
from changen.mapping.polygons.analysis import Analysis, Answers, places
from changen.mapping.polygons.footprints import STANDING, UNSEEN, Checked
from changen.mapping.polygons.kinds import Kinds
from changen.mapping.polygons.review import FORMAT_KEY, REVIEW_FORMAT, SUFFIX, simplified
from changen.mapping.report import tables
from changen.mapping.report.tables import Figures, in_words

BUDGET = 25 * 10**6  # bytes; what the outlines and overviews leave goes to close views
CHANGE_BYTES, FOOTPRINT_BYTES, ZONE_BYTES = 8 * 10**6, 3 * 10**6, 2 * 10**6
MOST_SHAPES = 50_000  # in a layer, beyond which browsers grow slow
ROW_BYTES = 64  # of a shape's attributes
OVERVIEW_QUALITY, NO_DATA = 85, (90, 90, 90, 170)
TILE, QUALITY = 128, 85
# A close view spans `ROOM` times its change, within these sides.
ROOM, LEAST_VIEW, LARGEST_VIEW = 1.6, 96, 1536
TILES_AT_ONCE = 128  # are read from top to bottom, so that few files of a city are opened twice
KEY_BYTES = 24  # of JSON around a tile's two pictures

Cell = tuple[int, int]  # a tile's row and column


def report_page(
    path: Path,
    figures: Figures,
    analysis: Analysis,
    answers: Answers,
    overlay: Overlay,
    dates: TwoDates,
) -> str:
    kinds, found, checked = analysis.kinds, answers.reviewed.found, answers.checked
    is_settled = np.array([kind == kinds.unchanged for kind in found.columns["kind"]], bool)
    is_settled[list(answers.reviewed.verdicts)] = True
    order = by_need(shapely.area(found.shapes), found.columns["confidence"], is_settled)
    outlines = _outlines(found.shapes[order], CHANGE_BYTES)
    listed = order[: len(outlines)]
    whats, changes = _changes(answers, listed, kinds, dates)
    footprints, footprints_left_out = _footprint_layer(checked) if checked else ([], 0)
    zones = _zone_layer(figures, analysis, dates)
    data = {
        "scene": _scene(overlay, dates),
        "unit": tables.Unit.of(figures)._asdict(),
        "labels": [_label(what, kinds) for what in whats],
        "changes": changes | {"outline": outlines},
        "largest": [one["id"] for one in figures["largest"]],
        "footprints": footprints,
        "zones": list(zones.values()),
        "review": _review(path, analysis, answers, listed),
    }
    groups, choices = _filters(whats, kinds)
    legend = kinds.legend(found.columns[kinds.coloured_by])
    values = {
        "figures": figures,
        "data": data,
        "names": short_names(dates.names),
        "detector": PurePath(figures["detector"]).name,
        "unit": tables.Unit.of(figures),
        "number": "{:,}".format,
        "in_words": in_words,
        "kind_names": tables.kind_names(figures),
        "kind_colours": _css(kinds.colours if kinds.coloured_by == "kind" else {}),
        "class_colours": _css(kinds.colours),
        "legend": _css(legend),
        "choices": choices,
        "groups": groups,
        "left_out": len(order) - len(listed),
        "matrix": figures["land_cover"] and tables.transition_table(figures, [*kinds.colours]),
        "footprints": _footprint_counts(checked) if checked else [],
        "footprints_left_out": footprints_left_out,
        "zones": analysis.zones and tables.zone_table(figures),
        "drawn_zones": {zone: at for at, zone in enumerate(zones)},
    }
    template = Path(__file__).with_name("report.html")
    page = render(template, tiles={}, **values)
    if overlay.step == 1:  # the overviews are at full resolution
        return page
    room = BUDGET - len(page.encode(errors="replace"))
    return render(template, tiles=tiles_for(found.shapes[listed], dates, room), **values)


def _outlines(shapes: Any, budget: int) -> list[str]:
    """Of as many of the first shapes as fit."""
    texts = shapely.to_wkt(simplified(shapes[:MOST_SHAPES]), rounding_precision=1).tolist()
    texts = [text.replace(", ", ",") for text in texts]
    return texts[: np.searchsorted(np.cumsum([len(one) + ROW_BYTES for one in texts]), budget)]


def _scene(overlay: Overlay, dates: TwoDates) -> dict[str, Any]:
    hidden = overlay.no_data[..., None] * np.array(NO_DATA, np.uint8)
    return {
        "width": dates.width,
        "height": dates.height,
        "metres": dates.metres and dates.metres[0],
        "step": overlay.step,
        "overviews": [picture_uri(date, "jpeg", OVERVIEW_QUALITY) for date in overlay.dates],
        "no_data": picture_uri(hidden) if overlay.no_data.any() else None,
        "tile": TILE,
        "room": ROOM,
        "least_view": LEAST_VIEW,
    }


def _changes(
    answers: Answers, listed: list[int], kinds: Kinds, dates: TwoDates
) -> tuple[list[dict[str, Any]], dict[str, list[Any]]]:
    """Each distinct kind of change, and columns in which `label` counts among those."""
    found, verdicts = answers.reviewed.found, answers.reviewed.verdicts
    own = [tuple(found.columns[name][at] for name in kinds.columns) for at in listed]
    labels = {key: number for number, key in enumerate(sorted(set(own)))}
    measures = ("id", "area", "confidence")
    return [dict(zip(kinds.columns, key, strict=True)) for key in labels], {
        **{name: [found.columns[name][at] for at in listed] for name in measures},
        **places(found.shapes[listed], dates),
        "label": [labels[key] for key in own],
        "verdict": [verdicts[at].verdict if at in verdicts else "" for at in listed],
    }


def _label(what: dict[str, Any], kinds: Kinds) -> dict[str, Any]:
    return {
        "what": what,
        "text": in_words(f"{what['from']} to {what['to']}" if "from" in what else what["kind"]),
        "colour": css_colour(kinds.colours[what[kinds.coloured_by]]),
        "is_change": what["kind"] != kinds.unchanged,
    }


def _filters(
    whats: list[dict[str, Any]], kinds: Kinds
) -> tuple[dict[Any, str], list[tuple[str, str]]]:
    """The labels in each cell of the from-to table, and in each choice of the list's filter."""
    members = defaultdict(list)
    for number, what in enumerate(whats):
        if "from" in what:
            for key in ((what["from"], what["to"]), (what["from"], None), (None, what["to"])):
                members[key].append(str(number))
    groups = {key: " ".join(numbers) for key, numbers in members.items()}
    choices = [(_label(what, kinds)["text"], str(number)) for number, what in enumerate(whats)]
    choices += sorted(
        (in_words(f"all from {before}" if after is None else f"all to {after}"), labels)
        for (before, after), labels in groups.items()
        if None in (before, after)
    )
    return groups, choices


def _review(path: Path, analysis: Analysis, answers: Answers, listed: list[int]) -> dict[str, Any]:
    """Pages of the same changes have one `key`, and so share what a browser has kept."""
    assert analysis.scene is not None
    found, verdicts = answers.reviewed.found, answers.reviewed.verdicts
    shown = {id(verdicts[at]) for at in listed if at in verdicts}
    given = analysis.review.verdicts if analysis.review else []
    digest = hashlib.sha256(ascii((analysis.scene.patches, found.columns["kind"])).encode())
    digest.update(shapely.bounds(found.shapes).round(1).tobytes())
    return {
        "key": digest.hexdigest()[:24],
        "name": path.stem + SUFFIX,
        "head": {FORMAT_KEY: REVIEW_FORMAT, "scene": asdict(analysis.scene)},
        "others": [asdict(one) for one in given if id(one) not in shown],
    }


def _footprint_counts(checked: Checked) -> list[dict[str, Any]]:
    """Each with the colour in which it is drawn, if it is."""
    counts, colours = [], _css(checked.features.colours)
    for status, count in checked.counts.items():
        if status == UNSEEN:
            empty = int(checked.is_empty.sum())
            counts.append({"name": "No building found", "count": empty, "colour": colours[status]})
            counts.append({"name": "Not in the images", "count": count - empty, "colour": None})
        else:
            colour = None if status == STANDING else colours[status]
            counts.append({"name": in_words(status), "count": count, "colour": colour})
    return counts


def _footprint_layer(checked: Checked) -> tuple[list[tuple[str, str]], int]:
    """Colours and outlines, and how many are left out."""
    drawn = np.flatnonzero(~np.isin(checked.statuses, (STANDING, UNSEEN)) | checked.is_empty)
    drawn = drawn[np.argsort(-shapely.area(checked.shapes[drawn]), kind="stable")]
    outlines, colours = _outlines(checked.shapes[drawn], FOOTPRINT_BYTES), checked.features.colours
    layer = [
        (css_colour(colours[checked.statuses[at]]), outline)
        for at, outline in zip(drawn, outlines, strict=False)
    ]
    return layer, len(drawn) - len(layer)


def _zone_layer(figures: Figures, analysis: Analysis, dates: TwoDates) -> dict[int, Any]:
    """By each zone's number. Those with a row in the table come first, and have their name."""
    if not analysis.zones:
        return {}
    named = tables.listed_zones(figures)
    order = named + sorted(set(range(len(analysis.zones.shapes))) - set(named))
    frame = shapely.box(-8, -8, dates.width + 8, dates.height + 8)
    shapes = shapely.simplify(shapely.intersection(analysis.zones.shapes[order], frame), 0.5)
    layer: dict[int, Any] = {}
    for zone, shape, outline in zip(order, shapes, _outlines(shapes, ZONE_BYTES), strict=False):
        if shape.area:
            x, y = np.round(shape.point_on_surface().coords[0], 1).tolist()
            name = analysis.zones.names[zone][: tables.LONGEST_NAME] * (len(layer) < len(named))
            layer[zone] = {"name": name, "x": x, "y": y, "outline": outline}
    return layer


def _css(colours: Mapping[str, Colour]) -> dict[str, str]:
    return {name: css_colour(colour) for name, colour in colours.items()}


def by_need(areas: Any, confidences: Any, is_settled: Any) -> list[int]:
    """The least sure and the largest by turns, so that either get half of what is spent.

    What `is_settled` needs no look, and comes last.
    """
    costs = (np.clip(ROOM * np.sqrt(areas), LEAST_VIEW, LARGEST_VIEW) + TILE) ** 2
    spent = np.full(len(areas), np.inf)
    for key in (confidences, np.negative(areas)):
        order = np.lexsort((key, is_settled))
        spent[order] = np.minimum(spent[order], np.cumsum(costs[order]) - costs[order])
    return np.lexsort((spent, is_settled)).tolist()


def tiles_for(shapes: Sequence[Any], dates: TwoDates, budget: int) -> dict[str, list[str]]:
    """Both dates around as many of the first shapes as `budget` bytes allow, by 'column,row'."""
    tiles: dict[str, list[str]] = {}
    cells = _distinct(chain.from_iterable(_cells(one, dates) for one in shapes))
    while batch := list(islice(cells, TILES_AT_ONCE)):
        pictures = {cell: _pictures(cell, dates) for cell in sorted(batch)}
        for row, column in batch:
            budget -= sum(map(len, pictures[row, column])) + KEY_BYTES
            if budget < 0:
                return tiles
            tiles[f"{column},{row}"] = pictures[row, column]
    return tiles


def _cells(shape: Any, dates: TwoDates) -> Iterable[Cell]:
    ends, scene = np.reshape(shape.bounds, (2, 2)), np.array([dates.width, dates.height])
    side = np.clip(ROOM * np.ptp(ends, axis=0).max(), LEAST_VIEW, LARGEST_VIEW)
    corner = (ends.mean(0) - side / 2).clip(0, np.maximum(scene - side, 0))
    (left, top), (right, bottom) = corner // TILE, np.ceil(np.minimum(corner + side, scene) / TILE)
    return product(range(int(top), int(bottom)), range(int(left), int(right)))


def _distinct(cells: Iterable[Cell]) -> Iterator[Cell]:
    seen = set()
    for cell in cells:
        if cell not in seen:
            seen.add(cell)
            yield cell


def _pictures(cell: Cell, dates: TwoDates) -> list[str]:
    y, x = (TILE * at for at in cell)
    window = Window(x, y, min(TILE, dates.width - x), min(TILE, dates.height - y))
    return [picture_uri(date, "jpeg", QUALITY) for date in dates.read(window)[:2]]
