"""A user's list of classes: from `--classes`, or a class file beside the data."""

import csv
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from changen.common.errors import ChangenError, require
from changen.common.files.storage import atomic_path
from changen.common.files.typed_text import (
    is_table_furniture,
    is_total,
    plain_name,
    read_text,
    read_yaml,
    split_list,
)
from changen.common.tiles import IGNORE
from changen.imagery.labels.legend import NAMED_LEGENDS, Legend

log = logging.getLogger(__name__)

COLOUR = re.compile(r"#[0-9a-fA-F]{6}")
WHOLE = re.compile(r"\d{1,9}([.,]0*)?|\d[.,]\d*[eE]\+0?[0-2]")
QUOTED_CELL = re.compile(r'(?<![^,;\t\n])"[^"]*"(?![^,;\t\n])')
# Headings, in the order in which they are trusted.
NAME_KEYS = (
    *("name", "class_name", "classname", "label_name", "title", "class", "label", "classes"),
    *("category", "category_name", "description"),
)
ID_KEYS = (
    *("pixel_value", "class_id", "classid", "label_id", "category_id", "value", "id", "code"),
    *("class_value", "gridcode", "dn", "pixel", "class_index", "index", "idx", "number"),
)
COLOUR_KEYS = ("color", "colour", "hex", "rgb", "color_rgb", "colour_rgb", "hex_color", "color_hex")
CHANNEL_KEYS = (("r", "g", "b"), ("red", "green", "blue"))

Rows = list[list[str]]
TABLE_SUFFIXES = (".txt", ".csv", ".tsv", ".names")
CLASS_FILE_SUFFIXES = (*TABLE_SUFFIXES, ".json", ".yaml", ".yml")
# Ours first, then what LabelMe, DeepGlobe, CVAT and Roboflow write.
CLASS_FILE_STEMS = ("classes", "class_names", "class_dict", "labelmap", "label_map", "_classes")
LABELME_IGNORE = "__ignore__"  # it heads LabelMe's lists, and has no id


class Entry(NamedTuple):
    name: str
    value: int | None = None
    colour: int | None = None


def table_entries(path: Path) -> list[Entry]:
    """Under a row of headings, columns are read by heading. Otherwise cells are told by form."""
    # A spreadsheet quotes a cell that holds a line break.
    text = QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", " "), read_text(path))
    lines = [line for line in text.splitlines() if not is_table_furniture(line)]
    headed = [line.lstrip("# ") if re.match(r"#\s*label:color", line) else line for line in lines]
    lines = [line for line in headed if not re.match(r"\s*\"?#(?![0-9a-fA-F]{6}|[,;\t])", line)]
    for number, line in enumerate(lines[:6]):
        delimiter = next((mark for mark in "\t;|,:" if mark in line), ",")
        header = [plain_name(cell) for cell in _cells(line, delimiter)]
        if set(header) & set(NAME_KEYS) and not any(map(WHOLE.fullmatch, header)):
            rows = [_cells(one, delimiter) for one in lines[number + 1 :]]
            rows = [row for row in rows if any(row) and list(map(plain_name, row)) != header]
            return _by_heading(header, [row for row in rows if not is_total(row)], path)
    if lines and all(line.strip().isdecimal() for line in lines):  # classes named by number
        return [Entry(line.strip()) for line in lines]
    rows = [_loose_cells(line) for line in lines]
    return [entry_of(row, str(path)) for row in rows if any(row) and not is_total(row)]


def entry_of(cells: list[str], place: str) -> Entry:
    """From a name, and maybe an id and a colour (#RRGGBB, or three numbers), in any order."""
    cells = list(filter(None, cells))
    numbers = [_whole(cell) for cell in cells if WHOLE.fullmatch(cell)]
    codes = [int(cell[1:], 16) for cell in cells if COLOUR.fullmatch(cell)]
    words = [cell for cell in cells if not WHOLE.fullmatch(cell) and not COLOUR.fullmatch(cell)]
    if len(words) != 1 or len(numbers) not in (0, 1, 3, 4) or max(numbers, default=0) > 255:
        raise ChangenError(
            f"{place}: cannot read the class '{', '.join(cells)}'. Give one class a line: its "
            "name, and if you like its id (up to 255) and its colour (#RRGGBB)."
        )
    value = numbers.pop(0) if len(numbers) in (1, 4) else None
    colour = codes[0] if codes else int.from_bytes(bytes(numbers)) if numbers else None
    return Entry(words[0], value, colour)


def entry_by_heading(row: dict[str, str], place: str) -> Entry:
    """For one item of a JSON or YAML list."""
    return _by_heading(list(row), [list(row.values())], place)[0]


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip(" \t'") for cell in cells]


def _loose_cells(line: str) -> list[str]:
    line = re.sub(r"^\s*[-*•] +", "", line).strip(" ")
    marks = r"[,;:=\t|]|(?<=^\d)\.? |(?<=^\d\d)\.? |(?<=^\d{3}) |(?<=^\d\.0) |(?<=\w) (?=#)"
    return [cell.strip(" \"'") for cell in re.split(marks, line)]


def _by_heading(header: list[str], rows: Rows, place: Path | str) -> list[Entry]:
    for row in rows:
        require(
            not any(row[len(header) :]),
            f"{place}: the row '{', '.join(row)}' has more cells than there are headings.",
        )
    padded = [row + [""] * (len(header) - len(row)) for row in rows]
    columns = {key: [row[at] for row in padded] for at, key in reversed(list(enumerate(header)))}
    numeric = [
        key
        for key, cells in columns.items()
        if any(cells) and all(map(WHOLE.fullmatch, filter(None, cells)))
    ]
    name = next((key for key in NAME_KEYS if key in columns and key not in numeric), None)
    name = name or ("name" if "name" in columns and columns.keys() & set(ID_KEYS) else None)
    require(name is not None, f"{place} has no column of names. Head one 'name'.")
    # A column headed 'class' or 'label' holds the ids if another holds the names.
    keys = (key for key in (*ID_KEYS, *NAME_KEYS) if key in columns and key != name)
    value = next((key for key in keys if key in ID_KEYS or key in numeric), None)
    channels = next((keys for keys in CHANNEL_KEYS if set(keys) <= columns.keys()), ())
    colour = next((key for key in COLOUR_KEYS if key in columns), None)
    if value is None:
        _refuse_unknown_ids(
            {key: columns[key] for key in numeric if key not in (*channels, colour)}, place
        )
    entries = []
    for cells in zip(*columns.values(), strict=True):
        cell = dict(zip(columns, cells, strict=True))
        where = f"{place}: the row '{', '.join(cell[key] for key in dict.fromkeys(header))}'"
        require(bool(plain_name(cell[str(name)])), f"{where} has no name.")
        shade = ",".join(cell[key] for key in channels) if channels else cell.get(colour or "", "")
        number = _number(cell[value], f"{where} needs an id") if value else None
        entries.append(Entry(cell[str(name)], number, _colour(shade, where)))
    return entries


def _refuse_unknown_ids(columns: dict[str, list[str]], place: Path | str) -> None:
    """Numbers that could be ids, and that disagree with the order of the rows."""
    for key, cells in columns.items():
        values = [_whole(cell) for cell in filter(None, cells)]
        possible = len(set(values)) == len(cells) > 1 and max(values) <= len(cells)
        require(
            not possible or values == list(range(len(cells))),
            f"{place}: if the column '{key}' holds ids, head it 'id'. If not, remove it.",
        )


def _whole(cell: str) -> int:
    return round(float(cell.replace(",", ".")))


def _number(cell: str, need: str) -> int:
    fits = bool(WHOLE.fullmatch(cell)) and _whole(cell) <= 255
    require(fits, f"{need} from 0 to 255, not '{cell}'.")
    return _whole(cell)


def _colour(text: str, where: str) -> int | None:
    if not text.strip(", "):
        return None
    if found := re.fullmatch(r"(?:#|0x)?([0-9a-f]{6})(?:ff)?", text.lower()):
        return int(found[1], 16)
    parts = re.split(r"\s*[,;]\s*|\s+", re.sub(r"^(rgb)?[(\[]\s*|\s*[)\]]$", "", text.lower()))
    require(len(parts) == 3, f"{where} needs a colour as #RRGGBB or three numbers, not '{text}'.")
    return int.from_bytes(
        bytes(_number(part, f"{where} needs red, green and blue") for part in parts)
    )


def parse_classes(text: str) -> Legend:
    """A known scheme's name, a file, or names in the order of their ids."""
    if text.lower() in NAMED_LEGENDS:
        return NAMED_LEGENDS[text.lower()]
    if text.lower().endswith(CLASS_FILE_SUFFIXES):
        return read_class_file(Path(text).expanduser())
    return _legend([entry_of([name], "--classes") for name in split_list(text)], "--classes")


def read_class_file(path: Path) -> Legend:
    return _legend(class_entries(path), str(path))


def write_class_file(folder: Path, names: Sequence[str]) -> Path:
    """One name a line, unless a name could be read as a heading, a comment or several cells."""
    words = (re.fullmatch(r"[a-z]\w*", name, re.ASCII) for name in names)
    plain = all(words) and not any(name in NAME_KEYS or is_total([name]) for name in names)
    lines, quoted = folder / "classes.txt", folder / "classes.yaml"
    if plain:
        text = "".join(f"{name}\n" for name in names)
    else:
        entries = [{"id": value, "name": name} for value, name in enumerate(names)]
        text = yaml.safe_dump({"classes": entries})
    with atomic_path(lines if plain else quoted) as partial:
        partial.write_text(text, encoding="utf-8")
    return lines if plain else quoted


def class_entries(path: Path) -> list[Entry]:
    if path.suffix.lower() in TABLE_SUFFIXES:
        return [entry for entry in table_entries(path) if entry.name != LABELME_IGNORE]
    content = read_yaml(path)
    if isinstance(content, dict):
        sections = {key.lower(): value for key, value in content.items()}
        content = sections.get("classes", sections.get("names", content))
    if isinstance(content, dict):
        return [_entry(item, str(path), key) for key, item in content.items()]
    require(isinstance(content, list), f"{path} must hold a list of classes.")
    return [_entry(item, str(path)) for item in content]


def _entry(item: Any, place: str, key: str | None = None) -> Entry:
    """`key` is what the item stands under: its name or its id."""

    def texts(value: Any) -> list[str]:  # one level of nesting holds [r, g, b]
        return [
            one for one in (value if isinstance(value, list) else [value]) if isinstance(one, str)
        ]

    if isinstance(item, str) and item.isdecimal() and re.fullmatch(r"\d{0,3}", key or ""):
        return Entry(item, int(key) if key else None)  # a class that a tool has named by number
    if not isinstance(item, dict):
        return entry_of([key or "", *texts(item)], place)
    row = {plain_name(heading): ",".join(texts(value)) for heading, value in item.items()}
    return entry_by_heading(
        ({"id" if key.isdecimal() else "name": key} if key else {}) | row, place
    )


def _legend(entries: list[Entry], place: str) -> Legend:
    names: dict[int, str] = {}
    colours: dict[int, int] = {}
    for kind in ("value", "colour"):
        lacking = [entry.name for entry in entries if getattr(entry, kind) is None]
        if 0 < len(lacking) < len(entries):
            what = "id, so its place in the list stands in" if kind == "value" else "colour"
            log.warning("%s: '%s' has no %s.", place, lacking[0], what)
    for position, entry in enumerate(entries):
        value, name = position if entry.value is None else entry.value, plain_name(entry.name)
        require(any(map(str.isalnum, name)), f"{place}: the class {value} has no name.")
        require(
            value not in names and name not in names.values(),
            f"{place}: '{name}' or its id {value} is given twice.",
        )
        names[value] = name
        if entry.colour is not None:
            colours[value] = entry.colour
    if names.keys() == {0, IGNORE}:
        return Legend((names[0], names[IGNORE]), bright_is_object=True)
    names.pop(IGNORE, None)
    require(bool(names), f"{place} names no class.")
    require(max(names) < IGNORE, f"{place} names more than {IGNORE} classes.")
    if len(names) == 1 and not colours:
        names = {1: names.popitem()[1]}
    names.setdefault(0, "background")
    values = range(max(names) + 1)
    return Legend(
        tuple(names.get(value, f"unused_{value}") for value in values),
        tuple(colours.get(value, -1) for value in values) if colours else (),
    )
