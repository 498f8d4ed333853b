"""Layers that show the same things at other times, of which an image must get only its own."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np
import shapely

from changen.common.errors import UnreadableScene
from changen.common.files.typed_text import plain_name
from changen.common.randomness import evenly_spaced
from changen.imagery.labels.polygons.layers import Layer
from changen.imagery.labels.polygons.placing import Placed

MONTH, DAY = "0[1-9]|1[0-2]", r"0[1-9]|[12]\d|3[01]"
DATE = re.compile(rf"(?<!\d)((?:19|20)\d\d)(?:[_.]?({MONTH})(?:[_.]?({DAY}))?)?(?!\d)")
TURN = re.compile(r"(?<![^\W_])(?:(pre|before|old|t1)|post|after|new|t2)(?![^\W_])")
DATE_FIELD = re.compile(r"(\w+_)?(year|date|month|time|timestamp|datetime|epoch|period)")
MOST_DATES, COMPARED, LEAST_REPEATED = 400, 500, 0.3

Period = tuple[str, ...]  # a year, and maybe its month and day; or 'before' or 'after'


class Version(NamedTuple):
    """A layer with what tells it from its rivals."""

    layer: Layer
    names: Any  # its polygons' classes
    file: str
    period: Period
    subject: str  # only layers of one subject are rivals
    image: str  # the name of the image that it is named after, if any


def period_of(*names: str) -> Period:
    """By the last of the names that states one. A date counts before a word."""
    parts = [plain_name(part) for name in names for part in name.split("/")][::-1]
    if found := next(filter(None, map(DATE.search, parts)), None):
        return tuple(filter(None, found.groups()))
    found = next(filter(None, map(TURN.search, parts)), None)
    return ("before" if found[1] else "after",) if found else ()


def undated(name: str) -> str:
    """A large layer may also come in numbered parts."""
    return plain_name(TURN.sub("", DATE.sub("", re.sub(r"^part_\d.*", "", name))))


def image_name(path: str) -> str:
    return plain_name(PurePosixPath(path).stem)


def named_image(name: str, images: Collection[str]) -> str:
    """`site_a_buildings` is named after the image `site_a`."""
    words = name.split("_")
    runs = ["_".join(run) for at in range(len(words)) for run in (words[: at + 1], words[at:])]
    return max((run for run in runs if run in images), key=len, default="")


def by_date(layer: Layer) -> list[tuple[Layer, Period]]:
    """Takes a layer apart if it repeats its polygons for each date in an attribute.

    A year of construction, or of the photograph that was traced, repeats none.
    """
    for field in filter(DATE_FIELD.fullmatch, layer.columns):
        values, codes = np.unique(list(map(str, layer.columns[field])), return_inverse=True)
        if not 1 < len(values) <= MOST_DATES:
            continue
        periods = [period_of(value.replace("/", "_")) for value in values]
        if all(periods) and _repeats(layer, codes):
            return [(_part(layer, codes == code), one) for code, one in enumerate(periods)]
    return [(layer, ())]


def _repeats(layer: Layer, codes: Any) -> bool:
    rows = np.array(evenly_spaced(range(len(codes)), COMPARED))
    boxes = shapely.envelope(layer.polygons[rows])
    own, other = layer.index.query(boxes)
    theirs = shapely.envelope(layer.polygons[other])
    shared = shapely.area(shapely.intersection(boxes[own], theirs))
    same = shared > 0.7 * np.maximum(shapely.area(boxes[own]), shapely.area(theirs))
    return len(set(own[same & (codes[rows[own]] != codes[other])])) >= LEAST_REPEATED * len(rows)


def _part(layer: Layer, rows: Any) -> Layer:
    columns = {key: values[rows] for key, values in layer.columns.items()}
    return replace(layer, polygons=layer.polygons[rows], columns=columns)


def of_image(versions: Sequence[Version], placed: Sequence[Placed], image: str) -> list[int]:
    """Which of the layers label the image at that path. `placed` is each one laid over it."""
    kept, name, period = [], image_name(image), period_of(image)
    for subject in dict.fromkeys(one.subject for one in versions):
        every = {at: one for at, one in enumerate(versions) if one.subject == subject}
        near = {undated(one.layer.name) for at, one in every.items() if placed[at].covers}
        # The layer of its own date or folder counts even from afar, lest another stand in for it.
        rivals = {
            at: one
            for at, one in every.items()
            if placed[at].covers
            or one.image == name
            or (undated(one.layer.name) in near and _is_meant_for(one, image, period))
        }
        if any(one.image == name for one in rivals.values()):
            rivals = {at: one for at, one in rivals.items() if one.image in (name, "")}
        kept += _of_its_time(_nearest(rivals, image), placed, image)
    return sorted(kept)


def _is_meant_for(version: Version, image: str, period: Period) -> bool:
    return _fits(version.period, period) if version.period else _shares(version, image) > 0


def _fits(one: Period, other: Period) -> bool:
    return bool(one and other) and one[: len(other)] == other[: len(one)]


def _shares(version: Version, image: str) -> int:
    """How many folders, from the root on, the two files have in common."""
    folders = zip(version.file.split("/")[:-1], image.split("/")[:-1], strict=False)
    return [*(a == b for a, b in folders), False].index(False)


def _nearest(rivals: dict[int, Version], image: str) -> dict[int, Version]:
    """Of layers of one name in several folders, those that lie with the image."""
    best: dict[str, int] = {}
    for one in rivals.values():
        best[one.layer.name] = max(best.get(one.layer.name, 0), _shares(one, image))
    return {at: one for at, one in rivals.items() if _shares(one, image) == best[one.layer.name]}


def _of_its_time(rivals: dict[int, Version], placed: Sequence[Placed], image: str) -> list[int]:
    dated, own = {at: one for at, one in rivals.items() if one.period}, period_of(image)
    if len(periods := {one.period for one in dated.values()}) < 2:
        return list(rivals)
    if len({undated(one.layer.name) for one in dated.values()}) == len(dated):
        polygons = np.concatenate([placed[at].polygons for at in dated])
        codes = np.repeat(list(dated), [len(placed[at].rows) for at in dated])
        if not len(codes) or not _repeats(Layer("", polygons, {}, None), codes):
            return list(rivals)  # neighbouring districts, which were mapped in other years
    fitting = {own} & periods or {one for one in periods if _fits(one, own)}
    if len(fitting) != 1:
        files = ", ".join(list(dict.fromkeys(one.file for one in rivals.values()))[:4])
        dates = ", ".join(map("-".join, sorted(periods)[:8]))
        raise UnreadableScene(
            f"{image} has footprints of several dates in {files}: {dates}. Put the date of one "
            "into the image's name, or keep the footprints of one date alone."
        )
    return [at for at, one in rivals.items() if not one.period or one.period in fitting]
