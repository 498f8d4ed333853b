"""The figures of `detect` in words and tables, for the page and for the terminal alike."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Figures = Mapping[str, Any]

HECTARE = 10_000
MOST_ZONES = 500  # that get a row of their own
LONGEST_NAME = 200
# A patch of land cover is no building, so it is measured and not counted.
COVER_KINDS = {
    "built": "Became built-up",
    "demolished": "No longer built-up",
    "changed": "Other change",
}
UNLISTED_STATUSES = ("standing", "no_damage", "unseen")


class Unit(NamedTuple):
    """The one unit of all areas in a report."""

    name: str
    size: int  # in the figures' `area_unit`
    digits: int

    @classmethod
    def of(cls, figures: Figures) -> "Unit":
        if figures["area_unit"] == "px":
            return cls("px", 1, 0)
        return cls("ha", HECTARE, 3) if figures["land_cover"] else cls("m²", 1, 0)

    def number(self, area: float) -> str:
        least = 10**-self.digits
        if 0 < area / self.size < least / 2:
            return f"< {least:g}"
        return f"{area / self.size:z,.{self.digits}f}"

    def __call__(self, area: float) -> str:
        return f"{self.number(area)} {self.name}"


class Row(NamedTuple):
    name: str
    cells: list[str]
    zone: int | None = None


class Table(NamedTuple):
    headings: list[str]
    rows: list[Row]
    sums: list[Row]


def in_words(name: str) -> str:
    return (name[:1].upper() + name[1:]).replace("_", " ")


def kind_names(figures: Figures) -> dict[str, str]:
    kinds = figures["kinds"]
    own = COVER_KINDS if figures["land_cover"] and len(kinds) > 1 else {}
    return {kind: own.get(kind, in_words(kind)) for kind in kinds}


def zone_table(figures: Figures) -> Table:
    """Each column adds up to the scene's total."""
    unit, names, zones = Unit.of(figures), kind_names(figures), figures["zones"]
    statuses = [one for one in figures.get("footprints", ()) if one not in UNLISTED_STATUSES]
    measures = ("area",) if figures["land_cover"] else ("count", "area")
    columns = [(kind, measure) for kind in names for measure in measures]

    def row(name: str, parts: Sequence[Figures], sign: int = 1) -> Row:
        cells = [""]
        for kind, measure in columns:
            total = sign * sum(one["kinds"][kind][measure] for one in parts)
            cells.append(unit.number(total) if measure == "area" else f"{total:,}")
        counts = (sign * sum(one["footprints"][status] for one in parts) for status in statuses)
        return Row(name, [*cells, *(f"{count:,}" for count in counts)])

    listed = listed_zones(figures)
    rows = []
    for at in listed:
        name, cells, _ = row(zones[at]["name"][:LONGEST_NAME], [zones[at]])
        rows.append(Row(name, [f"{zones[at]['seen_share']:.0%}", *cells[1:]], at))
    if rest := [zones[at] for at in set(range(len(zones))) - set(listed)]:
        rows.append(row(f"{len(rest):,} other zones, with less change", rest))
    sums = [row("Outside all zones", [figures["zones_outside"]])]
    repeated = row("Counted again where zones overlap", [figures["zones_repeated"]], -1)
    if any(cell.strip("0.") for cell in repeated.cells):
        sums.append(repeated)
    headings = [
        "Zone",
        "Seen",
        *(names[kind] + (f", {unit.name}" if by == "area" else "") for kind, by in columns),
        *(f"Footprints {status.replace('_', ' ')}" for status in statuses),
    ]
    return Table(headings, rows, [*sums, row("Total", [figures])])


def listed_zones(figures: Figures) -> list[int]:
    """Those with the most change, in the order of their file."""
    areas = [sum(one["area"] for one in zone["kinds"].values()) for zone in figures["zones"]]
    return sorted(sorted(range(len(areas)), key=lambda at: -areas[at])[:MOST_ZONES])


def transition_table(figures: Figures, classes: Sequence[str]) -> dict[str, Any]:
    """Areas from each class to each other. `None` stands for any class, and so for a total."""
    areas: dict[tuple[str | None, str | None], float] = {}
    for one in figures["transitions"]:
        for key in ((one["from"], one["to"]), (one["from"], None), (None, one["to"]), (None, None)):
            areas[key] = areas.get(key, 0) + one["area"]
    return {
        "rows": [name for name in classes if (name, None) in areas],
        "columns": [name for name in classes if (None, name) in areas],
        "areas": areas,
    }
